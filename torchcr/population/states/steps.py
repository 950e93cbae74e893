"""The chances of an animal's next step while it goes unseen, from the likelihood's forward and backward tables."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcr.likelihood.tables import Tables
from torchcr.model.model import JUST_SEEN, MARKED, UNMARKED, Model
from torchcr.ops.precision import SMALLEST


class Steps:
    """Its tables have a row for each cell of (chain, season, profile, occasion), which is then by state.

    In a table of steps, (cell × state, state), what a row leaves of 1 is the chance that the stay ends there.
    """

    def __init__(self, model: Model, tables: Tables) -> None:
        assert tables.kernel is not None
        self.tables, self.shape, self._table_of = tables, tables.backward.shape, model.table_of_state
        self.states, self.occasions = self.shape[4], self.shape[3]
        kind = tables.kernel.kind
        kind = kind.reshape(*kind.shape[:3], -1).movedim(0, 3)
        self._kind = kind if kind.shape[3] == 1 else torch.cat([kind, kind[..., :1]], 3)
        self._kernels = tables.kernel.distinct

    def by_cell(self, table: Tensor) -> Tensor:
        return table.expand(self.shape).reshape(-1, self.states)

    def kernels(self, cell: Tensor) -> Tensor:
        """ψ after these cells, (..., from, to)."""
        return self._kernels[self._kind_of_cell[cell]]

    @property
    def only_kernel(self) -> Tensor | None:
        """(chain, from, to), where each chain has just one."""
        return self._kernels if len(self._kernels) == self.shape[0] else None

    @cached_property
    def earlier(self) -> Tensor:
        """For an animal never caught so far: λ_{t−1}(i) (1 − p) s ψ(i, j) / λ_t(j), by j and then i."""
        tables = self.tables
        leaving = tables.forward * tables.log_missed[UNMARKED].exp() * tables.survival
        flow = pad((leaving[..., None] * self._kernels[self._kind]).mT, (0, 0, 0, 0, 1, -1))
        return (flow / (tables.forward[..., None] + SMALLEST)).flatten(0, 4)

    @cached_property
    def later(self) -> Tensor:
        """For one never seen again: s_t(i) ψ(i, j) (1 − p) χ_{t+1}(j) / χ_t(i)."""
        return self._later(MARKED, self._unseen_from_now)

    @cached_property
    def after_detection(self) -> Tensor:
        """The same on the occasion of its last detection."""
        return self.later if self._table_of[JUST_SEEN] != JUST_SEEN else self._later(JUST_SEEN, self.tables.backward)

    def _later(self, detection: int, unseen: Tensor) -> Tensor:
        missed = self.tables.log_missed[self._table_of[detection]].exp() * self._unseen_from_now
        flow = self._kernels[self._kind] * pad(missed, (0, 0, -1, 1))[..., None, :]
        return (flow * (self.tables.survival / (unseen + SMALLEST))[..., None]).flatten(0, 4)

    @cached_property
    def _unseen_from_now(self) -> Tensor:
        """χ of an animal that was missed on the occasion."""
        tables = self.tables
        later = tables.scanned.view(tables.recurrence.source.shape)[:, 1].movedim(0, 3).flip(3)
        return torch.addcmul(tables.leaving, tables.survival, later)

    @cached_property
    def _kind_of_cell(self) -> Tensor:
        return self._kind.expand(self.shape[:4]).flatten()


def read(table: Tensor, row: Tensor, weight: Tensor | None) -> Tensor:
    """Rows of a table. Each is interpolated between some corners, (..., corner), unless there are no weights."""
    if weight is None:
        return table.index_select(0, row.flatten()).unflatten(0, row.shape[:-1])
    return (table[row] * weight[..., None]).sum(-2).clamp_(min=0)
