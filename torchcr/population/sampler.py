"""A draw of the whole population given the parameters."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.tables import Tables
from torchcr.model.model import JUST_SEEN, UNMARKED
from torchcr.ops.precision import lowered
from torchcr.ops.random import categorical, multinomial_counts
from torchcr.ops.scan import LAGS_AT_ONCE, lingering
from torchcr.population.padded_histories import Roster
from torchcr.population.paths import draw_paths
from torchcr.population.population import Census, Cohort
from torchcr.population.stays import SeenEnds, SeenWalk, UnseenWalk
from torchcr.population.unmeasured_ends import UnmeasuredEnds


class PopulationSampler:
    def __init__(self, likelihood: Likelihood) -> None:
        model, profiles, histories = likelihood.model, likelihood.profiles, likelihood.model.histories
        calendar, tensor = model.calendar, model.calendar.tensor
        self.likelihood, self.model = likelihood, model
        roster = self.roster = Roster(model)
        self._observed = {trait.name: roster.of(trait.observed) for trait in model.traits}
        self._first_option = roster.of((profiles.option_count.cumsum() - profiles.option_count)[profiles.pattern])
        self._is_uncertain = roster.of(np.isin(profiles.pattern, likelihood.uncertain))
        self._uncertain = roster.of(np.searchsorted(likelihood.uncertain, profiles.pattern)) * self._is_uncertain
        self._option_profile = tensor(profiles.option_profile[:, 0])
        self._season_end = tensor(calendar.lengths - 1)[None, :, None]

        # The tables do not hold a response to the last capture.
        searchable = not model.closed and model.table_of_state[JUST_SEEN] != JUST_SEEN
        self._ends = SeenEnds(likelihood, roster) if searchable else None
        ends = np.stack([histories.first_detection, histories.last_detection])
        unmeasured = np.isnan(model.changing[0].measured[ends]).any(0) if model.changing else np.zeros(0, bool)
        self._unmeasured = None
        if searchable and unmeasured.any():
            self._unmeasured = UnmeasuredEnds(likelihood, np.flatnonzero(unmeasured))

        counted = {trait.name: profiles.population_nodes[trait.name] for trait in model.traits if trait.counted}
        columns = np.column_stack([np.zeros(profiles.population), *counted.values()])
        classes, class_of_profile = np.unique(columns, axis=0, return_inverse=True)
        self._class_of_profile, self._classes = tensor(class_of_profile.ravel()), len(classes)
        lag, departure = np.triu_indices(calendar.occasions)
        if model.closed:
            lag = departure = np.arange(calendar.occasions)
        arrival = departure - lag
        self._arrival, self._departure = (tensor(np.tile(x, len(classes)))[None, None] for x in (arrival, departure))
        self._class_traits = {
            name: tensor(column.repeat(len(arrival)))[None, None]
            for name, column in zip(counted, classes.T[1:], strict=True)
        }
        nodes = len(likelihood.tabulator.nodes)
        by_animal = 0 if searchable or model.closed else 10 * roster.animals.shape[1]
        self.numbers_per_chain = (
            calendar.seasons * calendar.occasions * nodes * (24 * profiles.size + 4 * LAGS_AT_ONCE + by_animal)
        )
        self.numbers_per_chain += histories.size * (40 + 2 * int(profiles.option_count.max()))
        self.numbers_per_chain += 4 * calendar.seasons * self._arrival.numel()
        self.numbers_per_chain += self._unmeasured.numbers_per_chain if self._unmeasured else 0

    def __call__(self, values: Values, generator: torch.Generator) -> Census:
        model, roster, tables = self.model, self.roster, self.likelihood.tabulator(values)
        option, traits = self.draw_traits(values, tables, generator)
        walks: list[SeenWalk | UnseenWalk] = []
        # Products with a kernel are most of a walk's cost, and its chances need far fewer digits than a log density.
        dtype = torch.float64 if tables.kernel is None else torch.float32
        if self._ends:
            drawn = self._unmeasured(values, tables, option, generator) if self._unmeasured else None
            walks.append(seen_walk := SeenWalk(self._ends, tables, option, drawn, dtype, generator))
        if model.abundance:
            ending, mass = self._leaving_unseen(tables)
            departing, never_present = self._draw_unseen(values, tables, mass, generator)
            if not model.closed:
                unseen_walk = UnseenWalk(lowered(ending, dtype), self._class_of_profile, departing, mass, generator)
                walks.append(unseen_walk)
        if walks:
            _walk(walks, tables, dtype)

        if model.closed:
            arrival, departure = torch.zeros_like(roster.first), torch.where(roster.lost, roster.last, self._season_end)
        elif self._ends:
            arrival, departure = seen_walk.stays()
        else:
            arrival, departure, _ = draw_paths(self.likelihood.tabulator, values, roster, traits, generator)
        seen = Cohort(roster.real.double(), arrival, departure, traits)
        if not model.abundance:
            return Census.of_seen_alone(seen, len(tables.vanishing))
        counts = (departing if model.closed else unseen_walk.counts()).flatten(2)
        return Census(seen, Cohort(counts, self._arrival, self._departure, self._class_traits), never_present)

    def draw_traits(
        self, values: Values, tables: Tables, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        if not len(self.likelihood.uncertain):
            return self._first_option, self._observed
        weights = self.likelihood.option_log_weights(values, tables)[:, self._uncertain[0]]
        option = self._first_option + categorical(weights, generator) * self._is_uncertain
        profile = self._option_profile[option]
        return option, {
            name: torch.where(observed.isnan(), tables.traits[name].take_along_dim(profile, 2), observed)
            for name, observed in self._observed.items()
        }

    def _leaving_unseen(self, tables: Tables) -> tuple[Tensor, Tensor]:
        """The chance of being missed and leaving, by profile and node; and of leaving never seen, by class."""
        shape, population = tables.vanishing.shape, self.likelihood.profiles.population
        ending = (tables.log_missed[UNMARKED].exp() * tables.leaving).expand(shape)[:, :, :population]
        ending = ending * tables.log_weight[:, :, :population, None, None].exp()
        by_profile = (tables.unmarked[:, :, :population] * ending).sum(4)
        mass = by_profile.new_zeros(*shape[:2], self._classes, shape[3])
        return ending, mass.index_add_(2, self._class_of_profile, by_profile)

    def _draw_unseen(
        self, values: Values, tables: Tables, mass: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Counts by class and departure, shaped as `mass`; and the number present on no occasion, (chain, season)."""
        assert self.model.abundance is not None
        tabulator, absent = self.likelihood.tabulator, mass.new_zeros(*mass.shape[:2], 1)
        if not self.model.arrival.covers_everyone:
            came = tabulator.population_sum(tables, tables.entry.expand(tables.vanishing.shape))
            absent = (1 - came.sum(2, keepdim=True)).clamp(min=0)
        unseen = self.model.abundance.draw_unseen(values, tabulator.ever_seen(tables), generator)
        counts = multinomial_counts(unseen, torch.cat([mass.flatten(2), absent], 2), generator)
        return counts[..., :-1].unflatten(2, mass.shape[2:]), counts[..., -1]


def _walk(walks: list[SeenWalk | UnseenWalk], tables: Tables, dtype: torch.dtype) -> None:
    _, decay, kernel = tables.recurrence.batched(dtype)
    for lag, table in enumerate(lingering(lowered(tables.scanned, dtype), decay, kernel)):
        table = table.reshape(-1, *tables.recurrence.source.shape[1:])
        walks = [walk for walk in walks if walk.advance(lag, table)]
        if not walks:
            break
