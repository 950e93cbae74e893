"""The probability of each stretch of a history from one recorded state to the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.segments import cut_segments
from torchcr.likelihood.sufficient_statistics import Contributions, SufficientStatistics, detection_state
from torchcr.likelihood.tables import Tables, Tabulator
from torchcr.model.model import Model
from torchcr.ops.precision import SMALLEST

_PROBES, _PROBE_SD, _DIGITS = 2, 0.2, 11


class _Step(NamedTuple):
    """For each row at one depth of the tree."""

    parent: Tensor  # its row at the depth before
    factor: Tensor  # its place among the factors
    kernel: Tensor | None  # its place among the kernels, where they differ


class Stretches:
    """A stretch starts from its recorded state, or from λ, and steps v ← (v ⊙ s ⊙ chance of what was detected) @ ψ.

    Stretches that start alike and take like steps share rows, as branches of a tree. With every state recorded those
    rows are the multistate m-array's, and a model that is constant in time has only one for each state and lag. Which
    steps are alike is read off the tables at a few random values of the parameters.

    As for a changing covariate, `HistoryStatistics` has whatever is at a recorded state, or is the same in all states.
    """

    def __init__(self, model: Model, tabulator: Tabulator, contributions: Contributions) -> None:
        assert model.chain is not None
        self.model, self._states, space = model, len(model.chain.levels), model.space
        segments = self._segments = cut_segments(model, contributions, model.chain.recorded)
        self.empty, self.numbers = segments.empty or self._states == 1, 0
        if self.empty:
            return
        nudges = np.random.default_rng(0).normal(0, _PROBE_SD, (_PROBES, space.size))
        probes = tabulator(model.values_at(space.start + model.calendar.tensor(nudges)))
        self._shape = tuple(probes.backward.shape[1:4])
        self._tables = [table for table, chances in probes.log_missed.items() if chances.shape[-1] > 1]
        self._uses_survival = probes.survival.shape[-1] > 1
        self._lay_out(segments, probes)

    def sections(self, values: Values, tables: Tables) -> dict[str, Tensor]:
        """Log chances of reaching each recorded state that is read, and of each stretch that ends unrecorded."""
        assert tables.kernel is not None
        chains, size = len(tables.backward), self._states
        events = self._events(tables)
        factors = self._factors(tables, events).index_select(1, self._factor_places)
        kernels = tables.kernel.distinct.view(chains, -1, size, size)
        openings = [self._identity.expand(chains, -1, -1), self._flat(tables.forward).index_select(1, self._opening)]
        rows = [torch.cat(openings, 1)]
        for step in self._steps:
            leaving = rows[-1].index_select(1, step.parent) * factors.index_select(1, step.factor)
            if step.kernel is None:
                rows.append(leaving @ kernels[:, self._only_kernel])
            else:
                rows.append((leaving[:, :, None] @ kernels.index_select(1, step.kernel))[:, :, 0])
        every = torch.cat(rows, 1)
        sections = {}
        if len(self._reads):
            sections["stretch"] = (every.flatten(1).index_select(1, self._reads) + SMALLEST).log()
        if len(self._end_row):
            after = torch.where(self._end_lost, 1.0, self._flat(tables.backward).index_select(1, self._end_cell))
            after = after * torch.cat([self._flat(event) for event in events], 1).index_select(1, self._end_event)
            sections["stretch end"] = ((every.index_select(1, self._end_row) * after).sum(2) + SMALLEST).log()
        return sections

    def statistics(self) -> Iterator[SufficientStatistics]:
        segments = self._segments
        recorded = segments["end_x"].notna().to_numpy()
        option, weight = segments["option"].to_numpy(), segments["weight"].to_numpy()
        for section, which, place in (("stretch", recorded, self._read_of), ("stretch end", ~recorded, self._end_of)):
            if which.any():
                yield SufficientStatistics(section, option[which], place, weight[which])

    def _flat(self, table: Tensor) -> Tensor:
        """(chain, season × profile × occasion, state)"""
        return table.expand(-1, *self._shape, self._states).flatten(1, 3)

    def _events(self, tables: Tables) -> list[Tensor]:
        """Certainty, and then the chances missed and caught of each table that depends on the state."""
        chances = [log[table].exp() for table in self._tables for log in (tables.log_missed, tables.log_caught)]
        return [torch.ones_like(tables.backward[:, :1, :1, :1, :1]), *chances]

    def _factors(self, tables: Tables, events: list[Tensor]) -> Tensor:
        """What a step may multiply by: (chain, event × cell + 1, state). The last is for leaving a recorded state."""
        factors = [self._flat(event * tables.survival if self._uses_survival else event) for event in events]
        return torch.cat([*factors, torch.ones_like(factors[0][:, :1])], 1)

    def _event(self, animal: np.ndarray, occasion: np.ndarray) -> np.ndarray:
        slot = np.array([1 + 2 * self._tables.index(table) if table in self._tables else 0 for table in range(3)])
        missed = slot[detection_state(self.model, animal, occasion)]
        return missed + (missed > 0) * (self.model.histories.detection(animal, occasion) >= 0)

    def _lay_out(self, segments: pd.DataFrame, probes: Tables) -> None:
        tensor, size, cells = self.model.calendar.tensor, self._states, int(np.prod(self._shape))
        animal, season, profile, entry, last, start_x, end_x = (
            segments[name].to_numpy() for name in ("animal", "season", "profile", "entry", "exit", "start_x", "end_x")
        )
        from_record = ~np.isnan(start_x)
        first, origin = entry - from_record, (season * self._shape[1] + profile) * self._shape[2]
        factor_of = _first_alike(self._factors(probes, self._events(probes)))
        kernel_of = self._kernel_of_cell(probes)

        opening, row = np.unique((origin + first)[~from_record], return_inverse=True)
        row = _merged(from_record, start_x[from_record], size + row)
        rows, place, steps = size + len(opening), row.copy(), []
        for depth in range((last - first).max()):
            going = np.flatnonzero(last - first > depth)
            occasion = first[going] + depth
            cell = origin[going] + occasion
            factor = np.where(
                from_record[going] & (depth == 0), -1, self._event(animal[going], occasion) * cells + cell
            )
            distinct, row[going] = _distinct(row[going], factor_of[factor], kernel_of[cell])
            place[going], rows = rows + row[going], rows + len(distinct[0])
            steps.append(distinct)

        nothing = np.zeros(0, dtype=int)
        used, kernels = (np.unique(np.concatenate([nothing, *(step[j] for step in steps)])) for j in (1, 2))
        self._steps = [
            _Step(tensor(parent), tensor(np.searchsorted(used, factor)), tensor(kernel) if len(kernels) > 1 else None)
            for parent, factor, kernel in steps
        ]
        self._factor_places, self._only_kernel = tensor(used), int(kernels.max(initial=0))
        self._identity, self._opening = tensor(np.eye(size))[None], tensor(opening)
        self.numbers = rows * size * (5 + 2 * size * (len(kernels) > 1)) + 2 * len(factor_of) * size

        recorded = ~np.isnan(end_x)
        reads, self._read_of = np.unique(place[recorded] * size + end_x[recorded].astype(int), return_inverse=True)
        animal, cell = animal[~recorded], (origin + last)[~recorded]
        event = self._event(animal, last[~recorded]) * cells + cell
        (row, cell, event, lost), self._end_of = _distinct(
            place[~recorded], cell, event, self.model.histories.lost[animal]
        )
        self._reads, self._end_row, self._end_cell, self._end_event = map(tensor, (reads, row, cell, event))
        self._end_lost = tensor(lost)[:, None]

    def _kernel_of_cell(self, probes: Tables) -> np.ndarray:
        """The place among a chain's kernels of the one that follows each (season, profile, occasion)."""
        assert probes.kernel is not None
        kind = probes.kernel.kind[:, 0].cpu().numpy()
        kind = np.moveaxis(kind.reshape(*kind.shape[:2], -1), 0, 2)
        kind = kind[:, :, np.arange(self._shape[2]).clip(max=kind.shape[2] - 1)]
        alike = _first_alike(probes.kernel.distinct.view(_PROBES, -1, self._states**2))
        return alike[np.broadcast_to(kind, self._shape).ravel()]


def _first_alike(chances: Tensor) -> np.ndarray:
    """For each row of (probe, row, entry), the first that equals it in every probe."""
    logs = (chances + SMALLEST).log().transpose(0, 1).flatten(1).cpu().numpy().round(_DIGITS) + 0.0
    _, first, kind = np.unique(logs, axis=0, return_index=True, return_inverse=True)
    return first[kind.ravel()]


def _distinct(*columns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct rows of these columns of whole numbers, and each row's place among them."""
    code = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        _, first, code = np.unique(code * (int(column.max(initial=0)) + 1) + column, True, True)
    return [column[first] for column in columns], code


def _merged(which: np.ndarray, where_true: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
    merged = np.zeros(len(which), dtype=np.int64)
    merged[which], merged[~which] = where_true, elsewhere
    return merged
