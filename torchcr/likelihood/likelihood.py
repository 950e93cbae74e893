"""The one likelihood, with stays, covariate paths, latent traits and N summed out."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.bridges import Bridges
from torchcr.likelihood.huggins import Huggins
from torchcr.likelihood.linked.seasons import LinkedSeasons
from torchcr.likelihood.options import padded, slots_of, sparse_map
from torchcr.likelihood.profiles import Profiles
from torchcr.likelihood.resolution import Resolution
from torchcr.likelihood.seasons import IndependentSeasons
from torchcr.likelihood.stretches import Stretches
from torchcr.likelihood.sufficient_statistics import Contributions, HistoryStatistics, SufficientStatistics
from torchcr.likelihood.tables import Tables, Tabulator
from torchcr.model.model import Model
from torchcr.ops.precision import SMALLEST
from torchcr.ops.sparse import SparseMap


class Likelihood:
    """log L = Σ_animals log Σ_options exp <weights, log tables> + the factor for N.

    Animals with one option are pooled into one vector of weights, so their number does not affect the cost.
    Given `occasions`, its tables stop after so many, which changes nothing if no later one was sampled.
    """

    def __init__(
        self, model: Model, resolution: Resolution, occasions: int | None = None, dtype: torch.dtype = torch.float64
    ) -> None:
        self.model, self.resolution = model, resolution
        profiles = self.profiles = Profiles(model, resolution.level)
        self.tabulator = Tabulator(model, profiles, resolution.grid, occasions or model.calendar.occasions, dtype)
        self._contributions, tensor = Contributions.of(profiles), model.calendar.tensor
        values = model.values_at(model.space.start[None])
        tables = self.tabulator(values)
        bridges: Bridges | Stretches | None = None
        if resolution.grid:
            bridges = Bridges(model, self.tabulator, self._contributions, tables)
        elif model.chain:
            bridges = Stretches(model, self.tabulator, self._contributions)
        self._bridges = bridges if bridges and not bridges.empty else None
        self._shapes = {name: tuple(table.shape[1:]) for name, table in self._sections(values, tables).items()}
        sizes = [int(np.prod(shape)) for shape in self._shapes.values()]
        self._offsets, self._size = dict(zip(self._shapes, np.cumsum([0, *sizes]), strict=False)), sum(sizes)
        self.numbers_per_chain = self._size + 8 * tables.backward.numel() + len(profiles.option_pattern)
        if tables.kernel is not None:
            self.numbers_per_chain += 2 * tables.kernel.kind.numel() * tables.kernel.distinct[0].numel() + (
                self._bridges.numbers if self._bridges else 0
            )

        self.uncertain = np.flatnonzero(profiles.option_count > 1)  # patterns with an unknown trait
        is_uncertain = profiles.option_count[profiles.option_pattern] > 1
        multiplier = np.where(is_uncertain, 1, profiles.count[profiles.option_pattern])
        weights = self._weights(is_uncertain * is_uncertain.cumsum(), multiplier)
        self._pooled = tensor(weights[[0]].toarray()[0])
        self.seasons: IndependentSeasons | LinkedSeasons | None = None
        self.pattern, count = profiles.pattern, profiles.count * 1.0  # animals that share a pattern are alike
        if model.between:
            linked = self.seasons = LinkedSeasons(self.tabulator, self.uncertain)
            self.pattern, count = linked.animals.identical, count * ~linked.animals.is_coupled
            self.numbers_per_chain += linked.numbers_per_chain
        elif model.abundance:
            self.seasons = IndependentSeasons(model.abundance, self.tabulator)
        self.example = np.unique(self.pattern, return_index=True)[1]
        if len(self.uncertain):
            self._uncertain_options = sparse_map(weights[1:], tensor)
            self._uncertain_slots = tensor(slots_of(profiles.option_count[self.uncertain]))
            self._uncertain_count = tensor(count[self.uncertain])
        self._huggins = Huggins(profiles) if model.conditional and not model.between else None

    def __call__(self, values: Values, tables: Tables | None = None) -> Tensor:
        """(chain,), from completed values."""
        model, tables = self.model, tables or self.tabulator(values)
        entries = self._entries(values, tables)
        total, by_option = entries @ self._pooled, self._by_option(entries)
        if by_option is not None:
            total = total + by_option.logsumexp(2) @ self._uncertain_count
        if self._huggins:
            total = total - self._huggins.total(values)
        if self.seasons:
            total = total + self.seasons.log_factor(values, tables, by_option).sum(1)
        return total + model.marked_share.log_likelihood(values) if model.marked_share else total

    def log_posterior(self, position: Tensor) -> Tensor:
        """(chain, dimension) -> (chain,), not normalised."""
        log_prior, values = self.model.space.log_prior(position)
        return log_prior + self(self.model.complete(values))

    def option_log_weights(self, values: Values, tables: Tables) -> Tensor | None:
        """Unnormalised, for the `uncertain` patterns if there are any: (chain, pattern, option), padded with -inf."""
        return self._by_option(self._entries(values, tables)) if len(self.uncertain) else None

    def life_log_weights(self, values: Values, tables: Tables) -> Tensor:
        """In a robust design, those of each pattern of whole lives."""
        assert isinstance(self.seasons, LinkedSeasons)
        return self.seasons.option_log_weights(values, tables, self.option_log_weights(values, tables))

    def by_animal(self, values: Values, tables: Tables | None = None) -> Tensor:
        """log P(history and covariates) of each animal, (chain, n), given that it was seen.

        In a robust design an animal is its whole record; otherwise it is one animal in each season.
        """
        model, tables = self.model, tables or self.tabulator(values)
        entries, (slots, pattern, season) = self._entries(values, tables), self._animal_places
        total = padded(self._every_option(entries), slots).logsumexp(2)[:, pattern]
        if isinstance(self.seasons, LinkedSeasons):
            return self.seasons.by_animal(values, tables, self._by_option(entries), total)
        if self._huggins:
            return total - self._huggins.by_animal(values)
        return total - self.tabulator.ever_seen(tables).log()[:, season] if model.abundance else total

    def by_season(self, values: Values) -> Tensor:
        """(chain, season), for a model with N; exact but for terms that neither arrivals nor N enter."""
        model = self.model
        if model.calendar.seasons == 1:
            return self(values)[:, None]
        assert model.abundance and self.seasons and self.seasons.factorises
        entries, (pooled, season) = self._entries(values, tables := self.tabulator(values)), self._season_places
        total = pooled(entries) + self.seasons.log_factor(values, tables, None)
        if (by_option := self._by_option(entries)) is None:
            return total
        return total.index_add(1, season, by_option.logsumexp(2) * self._uncertain_count)

    @cached_property
    def _season_places(self) -> tuple[SparseMap, Tensor]:
        """The pooled weights of each season, and the season of each `uncertain` pattern."""
        profiles, calendar = self.profiles, self.model.calendar
        season, count = self.model.histories.season[profiles.example], profiles.count * (profiles.option_count == 1)
        weights = self._weights(season[profiles.option_pattern], count[profiles.option_pattern])
        weights.resize(calendar.seasons, self._size)
        return sparse_map(weights, calendar.tensor), calendar.tensor(season[self.uncertain])

    @cached_property
    def _animal_places(self) -> tuple[Tensor, ...]:
        """The slots of each pattern's options, and each animal's pattern and season."""
        profiles, model = self.profiles, self.model
        return tuple(
            map(model.calendar.tensor, (slots_of(profiles.option_count), profiles.pattern, model.histories.season))
        )

    @cached_property
    def _every_option(self) -> SparseMap:
        options = len(self.profiles.option_pattern)
        return sparse_map(self._weights(np.arange(options), np.ones(options)), self.model.calendar.tensor)

    def _by_option(self, entries: Tensor) -> Tensor | None:
        return padded(self._uncertain_options(entries), self._uncertain_slots) if len(self.uncertain) else None

    def _sections(self, values: Values, tables: Tables) -> dict[str, Tensor]:
        chain = self.tabulator.season_chain  # which counts the traits that outlast a season, once for each animal
        sections = {
            "weight": (tables.between.log_seasonal if tables.between else tables.log_weight)[..., None, None],
            "first": tables.log_first,
            "last": (tables.backward + SMALLEST).log(),
            "stay": tables.rates.log_survival,
            **self.profiles.sections(values, chain.seasonal if chain else None),
        }
        for state in tables.log_caught:
            sections |= {f"caught {state}": tables.log_caught[state], f"missed {state}": tables.log_missed[state]}
        return sections | (self._bridges.sections(values, tables) if self._bridges else {})

    def _entries(self, values: Values, tables: Tables) -> Tensor:
        chains = len(tables.backward)
        return torch.cat([table.flatten(1).expand(chains, -1) for table in self._sections(values, tables).values()], 1)

    def _statistics(self) -> Iterator[SufficientStatistics]:
        yield from HistoryStatistics(self.model, self._shapes, self.resolution.grid)(self._contributions)
        if self._bridges:
            yield from self._bridges.statistics()

    def _weights(self, row: np.ndarray, multiplier: np.ndarray) -> sparse.csr_array:
        """Each option's reads, multiplied and added into its row."""
        total = sparse.csc_array((row.max() + 1, self._size))
        for section, option, index, weight in self._statistics():
            weight, column = weight * multiplier[option], index + self._offsets[section]
            if total.shape[0] == 1:  # no sorting is then needed
                total += sparse.csc_array(np.bincount(column, weight, self._size)[None])
            else:
                total += sparse.csc_array((weight, (row[option], column)), total.shape)
        return total.tocsr()
