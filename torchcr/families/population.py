"""A draw of the whole population given the parameters."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.families.likelihood import Likelihood
from torchcr.families.model import JUST_SEEN, UNMARKED
from torchcr.families.paths import Paths, draw_paths
from torchcr.families.roster import Roster
from torchcr.families.stay_search import StaySearch
from torchcr.families.tables import Recurrence, Tables
from torchcr.ops.random import categorical, multinomial_counts
from torchcr.ops.scan import cumulative_scan
from torchcr.parts.census import Census, Cohort


class PopulationSampler:
    """The animals never seen are exchangeable, so they are drawn as counts and cost nothing however many they are."""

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

        # Tables of stays pay unless they outnumber the animals; a trap response or an unmeasured end rules them out.
        worth_tables = profiles.size * calendar.occasions <= 4 * histories.seen.max()
        searchable = worth_tables and not model.closed and model.table_of_state[JUST_SEEN] != JUST_SEEN
        self._search = StaySearch(likelihood, roster) if searchable else None
        ends = np.stack([histories.first_detection, histories.last_detection])
        unmeasured = np.isnan(model.changing[0].measured[ends]).any(0) if model.changing else np.zeros(0, bool)
        self._unmeasured = Roster(model, np.flatnonzero(unmeasured)) if searchable and unmeasured.any() else None

        counted = {trait.name: profiles.population_nodes[trait.name] for trait in model.traits if trait.counted}
        columns = np.column_stack([np.zeros(profiles.population), *counted.values()])
        classes, class_of_profile = np.unique(columns, axis=0, return_inverse=True)
        self._class_of_profile, self._classes = tensor(class_of_profile.ravel()), len(classes)
        arrival, departure = np.triu_indices(calendar.occasions)
        if model.closed:
            departure = np.unique(calendar.lengths - 1)
            arrival = np.zeros_like(departure)
        self._stay_cell = tensor(departure * calendar.occasions + arrival)
        self._arrival, self._departure = (tensor(np.tile(x, len(classes)))[None, None] for x in (arrival, departure))
        self._class_traits = {
            name: tensor(column.repeat(len(arrival)))[None, None]
            for name, column in zip(counted, classes.T[1:], strict=True)
        }
        nodes = len(likelihood.tabulator.nodes)
        by_table = calendar.occasions * (2 * profiles.size if searchable else profiles.population)
        filtered = self._unmeasured if searchable or model.closed else roster
        by_animal = 10 * filtered.animals.shape[1] if filtered else 0
        self.numbers_per_chain = calendar.seasons * calendar.occasions * nodes * (2 * by_table + by_animal)
        self.numbers_per_chain += histories.size * (40 + 2 * int(profiles.option_count.max()))

    def __call__(self, values: Values, generator: torch.Generator) -> Census:
        model, roster, tables = self.model, self.roster, self.likelihood.tabulator(values)
        option, traits = self._draw_traits(values, tables, generator)
        cumulative = None
        if model.closed:
            arrival, departure = torch.zeros_like(roster.first), torch.where(roster.lost, roster.last, self._season_end)
        elif self._search:
            cumulative = _cumulative(tables.recurrence)
            arrival, departure = self._search(tables, cumulative, option, generator)
            if some := self._unmeasured:
                theirs = {name: value.take_along_dim(some.place, 2) for name, value in traits.items()}
                paths = draw_paths(self.likelihood.tabulator, values, some, theirs, generator)
                arrival, departure = _placed(arrival, paths.arrival, some), _placed(departure, paths.departure, some)
        else:
            arrival, departure, _ = draw_paths(self.likelihood.tabulator, values, roster, traits, generator)
        seen = Cohort(roster.real.double(), arrival, departure, traits)
        if not model.abundance:
            nobody = seen.count.new_zeros(len(tables.vanishing), model.calendar.seasons, 1)
            return Census(seen, Cohort(nobody, nobody.long(), nobody.long()), nobody[..., 0])
        counts = self._draw_unseen(values, tables, cumulative, generator)
        unseen = Cohort(counts[..., :-1], self._arrival, self._departure, self._class_traits)
        return Census(seen, unseen, counts[..., -1])

    def paths(self, values: Values, generator: torch.Generator) -> tuple[dict[str, Tensor], Paths]:
        """Traits, stays and covariate paths of every animal seen. This costs a pass over animal × occasion × node."""
        tabulator = self.likelihood.tabulator
        _, traits = self._draw_traits(values, tabulator(values), generator)
        return traits, draw_paths(tabulator, values, self.roster, traits, generator)

    def _draw_traits(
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

    def _draw_unseen(
        self, values: Values, tables: Tables, cumulative: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """Counts by class and stay, and last the animals present on no occasion: (chain, season, cell)."""
        assert self.model.abundance is not None
        tabulator, population = self.likelihood.tabulator, self.likelihood.profiles.population
        if cumulative is None:
            source, decay, kernel = tables.recurrence
            forward = (x[:, :1, :, :, :population] for x in (source, decay))
            cumulative = _cumulative(Recurrence(*forward, None if kernel is None else kernel[:, :1]))
        shape = tables.vanishing.shape
        ending = (tables.log_missed[UNMARKED].exp() * tables.leaving).expand(shape)[:, :, :population]
        ending = ending * tables.log_weight[:, :, :population, None, None].exp()
        arrived_by = torch.einsum("dcskbg,cskdg->cskdb", cumulative[:, 0, :, :, :population], ending)
        stays = arrived_by.diff(dim=4, prepend=torch.zeros_like(arrived_by[..., :1])).clamp_(min=0)
        stays.diagonal(dim1=3, dim2=4).copy_((tables.entry[:, :, :population] * ending).sum(4))
        stays = stays.flatten(3).index_select(3, self._stay_cell)
        cells = stays.new_zeros(*shape[:2], self._classes, stays.shape[3]).index_add_(2, self._class_of_profile, stays)
        absent = stays.new_zeros(*shape[:2], 1)
        if not self.model.arrival.covers_everyone:
            absent = (1 - tabulator.population_sum(tables, tables.entry.expand(shape)).sum(2, keepdim=True)).clamp(
                min=0
            )
        unseen = self.model.abundance.draw_unseen(values, tabulator.ever_seen(tables), generator)
        return multinomial_counts(unseen, torch.cat([cells.flatten(2), absent], 2), generator)


def _cumulative(recurrence: Recurrence) -> Tensor:
    steps, *batch, nodes = recurrence.source.shape
    return cumulative_scan(*recurrence.batched()).view(steps, *batch, steps, nodes)


def _placed(everyone: Tensor, theirs: Tensor, some: Roster) -> Tensor:
    """`everyone` with the entries of some animals replaced. Padding lands in a spare last place."""
    place = torch.where(some.real, some.place, everyone.shape[2]).expand_as(theirs)
    return torch.nn.functional.pad(everyone, (0, 1)).scatter(2, place, theirs)[..., :-1]
