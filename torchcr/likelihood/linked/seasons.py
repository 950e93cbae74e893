"""The robust design's way of combining the seasons."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.linked.animals import LinkedAnimals
from torchcr.likelihood.linked.chain import ChainTables
from torchcr.likelihood.options import OptionSums, padded, slots_of, sparse_map
from torchcr.likelihood.tables import Tables, Tabulator
from torchcr.model.covariates.constant import ContinuousTrait
from torchcr.ops.precision import SMALLEST

_Read = tuple[str, np.ndarray, np.ndarray, int]
"""A section; the options that read it; the place of each within a row or kind's part of it; and that part's length."""


class LinkedSeasons:
    """log L_i = log Σ_options mass × first × Π gaps × χ × Π_visits q_s(y), where q is a season's own likelihood.

    The visits that are not coupled are left to that likelihood. A conditional model has 1 / p* in place of `first`.
    """

    factorises = False

    def __init__(self, tabulator: Tabulator, uncertain: np.ndarray) -> None:
        """The visits' patterns that are `uncertain` have several options, whose log weights it will be given."""
        profiles, model, chain = tabulator.profiles, tabulator.model, tabulator.season_chain
        assert chain is not None and profiles.classes is not None and model.between is not None
        self._tabulator, self._model, self._chain, self._classes = tabulator, model, chain, profiles.classes
        self._links, tensor = model.between.links, model.calendar.tensor
        animals = self.animals = LinkedAnimals(profiles)

        coupled = np.flatnonzero(animals.is_coupled[profiles.option_pattern])
        coupled = coupled[np.argsort(animals.group_of_option[coupled], kind="stable")]
        self._groups, sizes = np.unique(animals.group_of_option[coupled], return_counts=True)
        if len(coupled):
            pattern = profiles.option_pattern[coupled]
            slot = coupled - profiles.first_option[pattern]
            self._members = tensor(np.searchsorted(uncertain, pattern) * profiles.option_count.max() + slot)
            self._member_slots = tensor(slots_of(sizes))
        self._measured = [
            trait
            for trait in model.traits
            if trait.name in model.between.lifelong and isinstance(trait, ContinuousTrait) and not trait.conditioned
        ]
        self._rows = tensor(np.arange(self._classes.lifelong) * self._classes.derived * self._classes.seasonal)
        self._states, kinds = model.between.observable, chain.kinds
        cells = self._cells = model.calendar.seasons * self._states
        self._sizes = {"mass": kinds, "first": kinds * cells, "gaps": kinds * chain.lags * cells * self._states}
        self._sizes |= {"last": kinds * cells, "seen": kinds * cells}
        self._sizes |= {f"known {trait.name}": kinds for trait in self._measured} | {"visits": len(self._groups)}
        self.numbers_per_chain = 12 * sum(self._sizes.values()) + 2 * len(animals.option_pattern)
        self._lives = OptionSums(self._matrix(self._reads()), animals.option_count, animals.count, tensor)
        self._divisors = None
        if model.conditional:
            legs, opening = animals.legs, animals.legs.start < 0
            place = legs.end * self._states + legs.end_state
            reads = [self._every("mass"), ("seen", legs.option[opening], place[opening], cells)]
            self._divisors = OptionSums(self._matrix(iter(reads), False), animals.option_count, animals.count, tensor)

    def log_factor(self, values: Values, tables: Tables, by_option: Tensor | None) -> Tensor:
        """All of the log likelihood but the visits that are not coupled, (chain, 1)."""
        entries, abundance = self._entries(values, tables, by_option), self._model.abundance
        if self._divisors:
            return (self._lives.total(entries) - self._divisors.total(entries))[:, None]
        assert abundance is not None
        counted = self.counted(values, tables).flatten(1)[:, None] if abundance.has_counts else None
        return self._lives.total(entries)[:, None] + abundance.log_factor(values, self.ever_seen(tables), counted)

    def ever_seen(self, tables: Tables) -> Tensor:
        """The chance that a recruit is seen in some season, (chain, 1)."""
        between = chain_tables(tables)
        return (between.ever_seen * between.weight).sum(1, keepdim=True)

    def counted(self, values: Values, tables: Tables) -> Tensor:
        """ζ: the share of all recruits that is present, unmarked and counted, (chain, season, occasion)."""
        between = chain_tables(tables)
        chance = (tables.forward * self._model.detection.counted(values, tables.rates.covariates)).sum(4)
        chance = (chance * between.log_seasonal[..., None].exp()).movedim(3, 1)
        by_kind = self._chain.of_kinds(chance.flatten(0, 1))[0].unflatten(0, chance.shape[:2])
        return (by_kind * (between.first * between.weight[..., None, None])[:, None]).sum((2, 4)).mT

    def option_log_weights(self, values: Values, tables: Tables, by_option: Tensor | None) -> Tensor:
        """Unnormalised, for each pattern of the animals: (chain, pattern, option), padded with -inf."""
        return self._lives.by_option(self._entries(values, tables, by_option))

    def by_animal(self, values: Values, tables: Tables, by_option: Tensor | None, by_visit: Tensor) -> Tensor:
        """log P(record) given that the animal was seen, (chain, animal), from each visit's own, (chain, visit)."""
        entries = self._entries(values, tables, by_option)
        lives = self._lives.by_option(entries).logsumexp(2)
        lives = lives - (
            self._divisors.by_option(entries).logsumexp(2) if self._divisors else self.ever_seen(tables).log()
        )
        pattern, free, animal = self._places
        return lives[:, pattern].index_add(1, animal, by_visit[:, free])

    def log_covariates(self, values: Values, tables: Tables) -> Tensor:
        """log P(an animal's known lifelong covariates | it was seen), (chain, animal), without age classes."""
        between, (pattern, _, _) = chain_tables(tables), self._places
        if self._model.conditional:
            return between.weight.new_zeros(len(between.weight), len(pattern))
        ever = between.ever_seen.unflatten(1, (-1, self._classes.origins)).sum(2, keepdim=True)
        ever = ever.expand(-1, -1, self._classes.origins).flatten(1)
        known = [self._known(values, trait.name).expand_as(ever) for trait in self._measured]
        entries = torch.cat([between.log_mass + (ever + SMALLEST).log(), *known], 1)
        by_option, slots = self._of_values
        return padded(by_option(entries), slots).logsumexp(2)[:, pattern] - self.ever_seen(tables).log()

    @cached_property
    def _of_values(self) -> tuple:
        """Each pattern's distinct values, as a map from the entries of `log_covariates`, and their slots."""
        animals, tensor = self.animals, self._model.calendar.tensor
        option = np.unique(np.column_stack([animals.option_pattern, animals.option_value]), axis=0, return_index=True)[
            1
        ]
        matrix, starts = self._matrix(iter([self._every("mass"), *self._known_reads()]), False), self._starts
        sections = ("mass", *(f"known {trait.name}" for trait in self._measured))
        columns = np.concatenate([starts[name] + np.arange(self._chain.kinds) for name in sections])
        slots = slots_of(np.bincount(animals.option_pattern[option]))
        return sparse_map(matrix[option][:, columns], tensor), tensor(slots)

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor, Tensor]:
        free = np.flatnonzero(~self.animals.is_coupled[self._tabulator.profiles.pattern])
        tensor = self._model.calendar.tensor
        return tensor(self.animals.pattern), tensor(free), tensor(self._links.animal[free])

    @property
    def _starts(self) -> dict[str, int]:
        return dict(zip(self._sizes, np.cumsum([0, *self._sizes.values()]).tolist(), strict=False))

    def _known(self, values: Values, name: str) -> Tensor:
        by_row = (
            self._tabulator.profiles.sections(values, [name])[f"known {name}"].flatten(1).index_select(1, self._rows)
        )
        return by_row[..., None].expand(-1, -1, self._classes.origins).flatten(1)

    def _entries(self, values: Values, tables: Tables, by_option: Tensor | None) -> Tensor:
        between = chain_tables(tables)
        chances = torch.cat([each.flatten(1) for each in (between.first, between.gaps, between.last, between.seen)], 1)
        sections = [between.log_mass, (chances + SMALLEST).log()]
        sections += [self._known(values, trait.name).expand_as(between.log_mass) for trait in self._measured]
        if len(self._groups):
            assert by_option is not None
            sections.append(
                padded(by_option.flatten(1).index_select(1, self._members), self._member_slots).logsumexp(2)
            )
        return torch.cat(sections, 1)

    def _every(self, section: str) -> _Read:
        option = np.arange(len(self.animals.option_pattern))
        return section, option, 0 * option, 1

    def _known_reads(self) -> Iterator[_Read]:
        for trait in self._measured:
            option = np.flatnonzero(~np.isnan(trait.observed[self.animals.first_visit[self.animals.option_pattern]]))
            yield f"known {trait.name}", option, 0 * option, 1

    def _reads(self) -> Iterator[_Read]:
        (option, start, end, start_state, end_state), seasons = self.animals.legs, self._model.calendar.seasons
        opening, closing, states, cells = start < 0, end == seasons, self._states, self._cells
        gap, released = ~opening & ~closing, start * states + start_state
        yield self._every("mass")
        yield from self._known_reads()
        if not self._model.conditional:
            yield "first", option[opening], (end * states + end_state)[opening], cells
        place = ((end - start - 1) * cells + released) * states + end_state
        yield "gaps", option[gap], place[gap], self._chain.lags * cells * states
        yield "last", option[closing], released[closing], cells

    def _matrix(self, reads: Iterator[_Read], with_visits: bool = True) -> sparse.csr_array:
        """(option, entry)"""
        animals, classes, starts = self.animals, self._classes, self._starts
        rows, columns, weights = [], [], []
        for section, option, place, length in reads:
            value = animals.option_value[option]
            kind = classes.value_rows[value] * classes.origins + animals.option_origin[option, None]
            rows.append(option.repeat(kind.shape[1]))
            columns.append((starts[section] + kind * length + place[:, None]).ravel())
            weights.append(classes.value_weights[value].ravel())
        if with_visits:
            rows.append(animals.reading_option)
            columns.append(starts["visits"] + np.searchsorted(self._groups, animals.reading_group))
            weights.append(np.ones(len(animals.reading_option)))
        shape = len(animals.option_pattern), sum(self._sizes.values())
        matrix = sparse.csr_array((np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))), shape)
        matrix.eliminate_zeros()
        return matrix


def chain_tables(tables: Tables) -> ChainTables:
    assert tables.between is not None
    return tables.between
