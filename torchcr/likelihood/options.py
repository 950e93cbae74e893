"""Sums over the options of each pattern, whose log weights are linear in a vector of table entries."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchcr.design.histories import ranges
from torchcr.ops.sparse import SparseMap


class OptionSums:
    """From a matrix over (option, entry), each pattern's number of options, and how many animals have that pattern."""

    def __init__(
        self, matrix: sparse.csr_array, options: np.ndarray, animals: np.ndarray, tensor: Callable[[Any], Tensor]
    ) -> None:
        self._matrix, self._options, self._tensor, is_uncertain = matrix, options, tensor, options > 1
        self._pooled = tensor((animals * ~is_uncertain).repeat(options) @ matrix)
        self._uncertain = None
        if is_uncertain.any():
            self._uncertain = sparse_map(matrix[is_uncertain.repeat(options)], tensor)
            self._slots, self._count = tensor(slots_of(options[is_uncertain])), tensor(animals[is_uncertain] * 1.0)

    def total(self, entries: Tensor) -> Tensor:
        """Σ_animals log Σ_options, (chain,)."""
        total = entries @ self._pooled
        if self._uncertain:
            total = total + padded(self._uncertain(entries), self._slots).logsumexp(2) @ self._count
        return total

    def by_option(self, entries: Tensor) -> Tensor:
        """(chain, pattern, option), padded with -inf."""
        every, slots = self._every
        return padded(every(entries), slots)

    @cached_property
    def _every(self) -> tuple[SparseMap, Tensor]:
        return sparse_map(self._matrix, self._tensor), self._tensor(slots_of(self._options))


def sparse_map(matrix: sparse.csr_array, tensor: Callable[[Any], Tensor]) -> SparseMap:
    entries = matrix.tocoo()
    return SparseMap(tensor(entries.row).long(), tensor(entries.col).long(), tensor(entries.data), matrix.shape)


def slots_of(counts: np.ndarray) -> np.ndarray:
    """Where each pattern's options lie in a flat list, (pattern, option); padding points past its end."""
    slots = np.full((len(counts), counts.max()), counts.sum())
    slots[ranges(np.zeros_like(counts), counts)] = np.arange(counts.sum())
    return slots


def padded(options: Tensor, slots: Tensor) -> Tensor:
    """(chain, option) as (chain, pattern, option), with -inf in the padding."""
    extended = torch.nn.functional.pad(options, (0, 1), value=-torch.inf)
    return extended.index_select(1, slots.flatten()).unflatten(1, slots.shape)
