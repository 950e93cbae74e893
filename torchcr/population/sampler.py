"""A draw of the whole population given the parameters."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.tables import Tables
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.model import JUST_SEEN, UNMARKED
from torchcr.ops.precision import lowered
from torchcr.ops.random import categorical, multinomial_counts
from torchcr.ops.replay import Replayed
from torchcr.ops.scan import LAGS_AT_ONCE, forward_by_lag
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.paths import draw_paths
from torchcr.population.population import AnimalRows, Population
from torchcr.population.states.sampler import StateSampler, Unseen
from torchcr.population.stay_search import StaySearch
from torchcr.population.stays import SeenEnds, SeenWalk, UnseenWalk
from torchcr.population.unmeasured_ends import UnmeasuredEnds

_CELLS_PER_ANIMAL = 2  # that cost as much to draw
_UNSEEN_PER_SEEN = 10  # as a rule, for the estimate of memory

_Drawn = tuple[tuple[Tensor, Tensor] | None, AnimalRows | None]
"""Arrivals and departures of the seen, unless each needs its own pass; and the unseen, where the model has them."""


class PopulationSampler:
    """Draws each seen animal's unknown traits, the number never seen, and then everyone's stay.

    Given each profile's `stratum`, (profile,), the numbers of the unseen come by stratum: (chain, season, stratum).
    """

    def __init__(self, likelihood: Likelihood, stratum: np.ndarray | None = None) -> None:
        model, profiles, histories = likelihood.model, likelihood.profiles, likelihood.model.histories
        calendar, tensor = model.calendar, model.calendar.tensor
        self.likelihood, self.model = likelihood, model
        self._tables = Replayed(likelihood.tabulator, "The tables for the population")
        padded = self.padded = PaddedHistories(model)
        self._option_traits = {name: tensor(x) for name, x in profiles.option_traits.items()}
        self._first_option = padded.of(profiles.first_option[profiles.pattern])
        self._is_uncertain = padded.of(np.isin(profiles.pattern, likelihood.uncertain))
        self._uncertain = padded.of(np.searchsorted(likelihood.uncertain, profiles.pattern)) * self._is_uncertain
        self._option_profile, self._option_weight = tensor(profiles.option_profile), tensor(profiles.option_weight)
        self._season_end = tensor(calendar.lengths - 1)[None, :, None]

        # The tables do not tell apart the occasion after a capture, so a response to it needs each animal's own pass.
        self._from_tables = not model.closed and model.table_of_state[JUST_SEEN] != JUST_SEEN
        self._ends = SeenEnds(likelihood, padded) if self._from_tables and model.changing else None
        ends = np.stack([histories.first_detection, histories.last_detection])
        unmeasured = np.isnan(model.latent.measured[ends]).any(0) if model.changing else np.zeros(0, bool)
        self._unmeasured = None
        if self._ends and unmeasured.any():
            self._unmeasured = UnmeasuredEnds(likelihood, np.flatnonzero(unmeasured))

        counted = {trait.name: profiles.population_nodes[trait.name] for trait in model.traits if trait.counted}
        columns = np.column_stack([np.zeros(profiles.population) if stratum is None else stratum, *counted.values()])
        classes, class_of_profile = np.unique(columns, axis=0, return_inverse=True)
        self._class_of_profile, self._classes = tensor(class_of_profile.ravel()), len(classes)
        self._class_traits = {name: tensor(column) for name, column in zip(counted, classes.T[1:], strict=True)}
        self._own_arrival = (
            tensor(profiles.population_nodes[ARRIVAL]).long() if model.individuals.arrival_occasion else None
        )
        kinds = profiles.population if self._own_arrival is None else len(classes)
        self._stay_cells = kinds * calendar.occasions * (calendar.occasions + 1) // 2
        nodes = len(likelihood.tabulator.nodes)
        by_animal = 0 if self._from_tables or model.closed else 10 * padded.animals.shape[1]
        self.numbers_per_chain = (
            calendar.seasons
            * calendar.occasions
            * nodes
            * ((24 + 3 * LAGS_AT_ONCE * (nodes > 1)) * profiles.size + nodes + by_animal)
        )
        self.numbers_per_chain += histories.size * (40 + 2 * int(profiles.option_count.max()))
        self.numbers_per_chain += 4 * min(calendar.seasons * self._stay_cells, _UNSEEN_PER_SEEN * histories.size)
        self.numbers_per_chain += self._unmeasured.numbers_per_chain if self._unmeasured else 0
        self._states = StateSampler(likelihood, padded) if model.chain else None
        self.numbers_per_chain += self._states.numbers_per_chain if self._states else 0

    def __call__(self, values: Values, generator: torch.Generator, paths: bool = False) -> Population:
        """With `paths`, the animals seen in a multistate model have their state on each occasion."""
        tables = self._tables(values)
        option, traits = self.draw_traits(values, tables, generator)
        total, never_present = self._draw_numbers(values, tables, generator) if self.model.abundance else (None, None)
        return self.within_seasons(values, tables, option, traits, total, never_present, generator, paths)

    def within_seasons(
        self,
        values: Values,
        tables: Tables,
        option: Tensor,
        traits: dict[str, Tensor],
        total: Tensor | None,
        never_present: Tensor | None,
        generator: torch.Generator,
        paths: bool,
    ) -> Population:
        """The stays of the animals seen, which have these options and traits, and of `total` unseen ones."""
        model, padded = self.model, self.padded
        if self._states:
            of_profile = {name: column[self._class_of_profile] for name, column in self._class_traits.items()}
            wanted = None if total is None else Unseen(total, self._leaving_unseen(tables)[0], of_profile)
            seen, unseen = self._states(tables, option, traits, wanted, generator, paths)
            return _population(seen, unseen, never_present, len(tables.backward))
        if model.closed:
            stays, unseen = self._closed(tables, total, generator)
        elif model.changing:
            stays, unseen = self._by_walking(values, tables, option, total, generator)
        else:
            stays, unseen = self._by_searching(tables, option, total, generator)
        arrival, departure = stays or draw_paths(self.likelihood.tabulator, values, padded, traits, generator)[:2]
        seen = AnimalRows(padded.real.double(), arrival, departure, traits)
        return _population(seen, unseen, never_present, len(tables.backward))

    def draw_traits(
        self, values: Values, tables: Tables, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        option, weights = self._first_option, self.likelihood.option_log_weights(values, tables)
        if weights is not None:
            option = option + categorical(weights[:, self._uncertain[0]], generator) * self._is_uncertain
        return option, {name: x[option] for name, x in self._option_traits.items()}

    def _leaving_unseen(self, tables: Tables) -> tuple[Tensor, Tensor]:
        """The chance of being missed and leaving, by profile and node; and of leaving never seen, by class."""
        shape, population = tables.backward.shape, self.likelihood.profiles.population
        ending = (tables.log_missed[UNMARKED].exp() * tables.leaving).expand(shape)[:, :, :population]
        ending = ending * tables.log_weight[:, :, :population, None, None].exp()
        by_profile = (tables.forward[:, :, :population] * ending).sum(4)
        mass = by_profile.new_zeros(*shape[:2], self._classes, shape[3])
        return ending, mass.index_add_(2, self._class_of_profile, by_profile)

    def _draw_numbers(self, values: Values, tables: Tables, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Of the animals never seen, how many were present on some occasion and how many on none: (chain, season)."""
        assert self.model.abundance is not None
        tabulator = self.likelihood.tabulator
        ever_seen = tabulator.ever_seen(tables)
        unseen = self.model.abundance.draw_unseen(values, ever_seen, generator)
        if self.model.arrival.covers_everyone:
            return unseen, torch.zeros_like(unseen)
        came = tabulator.population_sum(tables, tables.entry.expand(tables.backward.shape)).sum(2)
        shares = torch.stack([came - ever_seen, 1 - came], 2).clamp(min=0)
        present, absent = multinomial_counts(unseen, shares, generator).unbind(2)
        return present, absent

    def _closed(self, tables: Tables, total: Tensor | None, generator: torch.Generator) -> _Drawn:
        padded = self.padded
        stays = torch.zeros_like(padded.first), torch.where(padded.lost, padded.last, self._season_end)
        if total is None:
            return stays, None
        mass = self._leaving_unseen(tables)[1]
        counts = multinomial_counts(total, mass.sum(3).view(*total.shape, -1), generator).flatten(2)
        first = padded.first.new_zeros(1, 1, 1)
        traits = {name: column[None, None] for name, column in self._class_traits.items()}
        return stays, AnimalRows(counts, first, self._season_end, traits)

    def _by_searching(self, tables: Tables, option: Tensor, total: Tensor | None, generator: torch.Generator) -> _Drawn:
        """The unseen are drawn one by one, or as counts of each stay where they outnumber those."""
        padded, search = self.padded, StaySearch(self.model, tables, self.likelihood.profiles.population)
        stays = None
        if self._from_tables:
            reading = self._option_profile[option], self._option_weight[option]
            arrival = search.arrival(padded.first, *reading, generator)
            end = torch.where(padded.lost, padded.last, self._season_end)
            departure = search.departure(padded.last, end, *reading, generator)
            stays = arrival, departure
        if total is None:
            return stays, None
        if total.max() * total[0, 0].numel() > self._stay_cells / _CELLS_PER_ANIMAL:
            counts = search.unseen_by_stay(total, self._class_of_profile, self._classes, self._own_arrival, generator)
            return stays, self._by_stay(counts)
        count, profile, arrival, departure = search.unseen_one_by_one(total, generator)
        traits = {name: column[self._class_of_profile[profile]] for name, column in self._class_traits.items()}
        return stays, AnimalRows(count, arrival, departure, traits)

    def _by_walking(
        self, values: Values, tables: Tables, option: Tensor, total: Tensor | None, generator: torch.Generator
    ) -> _Drawn:
        # Products with a kernel are most of a walk's cost, and its chances need far fewer digits than a log density.
        seen, unseen, dtype = None, None, torch.float32
        if self._ends:
            drawn = self._unmeasured(values, tables, option, generator) if self._unmeasured else None
            seen = SeenWalk(self._ends, tables, option, drawn, dtype, generator)
        if total is not None:
            ending, mass = self._leaving_unseen(tables)
            departing = multinomial_counts(total, mass.view(*total.shape, -1), generator).view_as(mass)
            ending = ending * tables.tilts.after[:, :, : ending.shape[2]] if tables.tilts else ending
            unseen = UnseenWalk(lowered(ending, dtype), self._class_of_profile, departing, mass, generator)
        _walk([walk for walk in (seen, unseen) if walk], tables, dtype)
        return seen.stays() if seen else None, self._by_stay(unseen.counts()) if unseen else None

    def _by_stay(self, counts: Tensor) -> AnimalRows:
        """From (chain, season, class, stay), ordered by length and then by arrival, as far as the longest drawn."""
        occasions, stays = self.model.calendar.occasions, counts.shape[3]
        lag, departure = torch.triu_indices(min(occasions, 2 * stays // occasions + 1), occasions, device=counts.device)
        arrival, departure = (x[:stays].repeat(self._classes)[None, None] for x in (departure - lag, departure))
        traits = {name: column.repeat_interleave(stays)[None, None] for name, column in self._class_traits.items()}
        return AnimalRows(counts.flatten(2), arrival, departure, traits)


def _population(seen: AnimalRows, unseen: AnimalRows | None, never_present: Tensor | None, chains: int) -> Population:
    if unseen is None or never_present is None:
        return Population.of_seen_alone(seen, chains)
    return Population(seen, unseen, never_present)


def _walk(walks: list[SeenWalk | UnseenWalk], tables: Tables, dtype: torch.dtype) -> None:
    _, decay, kernel = tables.recurrence.batched(dtype)
    assert kernel is not None
    _, chains, seasons, profiles, nodes = tables.recurrence.source.shape[1:]
    for first, block in forward_by_lag(lowered(tables.scanned, dtype), decay, kernel):
        block = block.view(*block.shape[:2], 2, chains, seasons, profiles, nodes)
        any_left = [walk.advance(first, block) for walk in walks]
        if block.is_cuda and any_left[0] is True:  # the next block is needed, so the host need not wait to ask more
            continue
        walks = [walk for walk, goes_on in zip(walks, any_left, strict=True) if goes_on]
        if not walks:
            break
