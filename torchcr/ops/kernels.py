"""Transition matrices for each step of a scan, of which only a few are distinct."""

from typing import NamedTuple

import torch
from torch import Tensor


class Kernels(NamedTuple):
    """Gathered a step at a time they stay in the cache, where all the steps' together would not."""

    distinct: Tensor  # (kind, node, node)
    kind: Tensor  # (step or 1, ...): which kind serves each place of a batch

    @property
    def is_constant(self) -> bool:
        return len(self.kind) == 1

    def at(self, step: int) -> Tensor:
        """(..., node, node)"""
        index = self.kind[0 if self.is_constant else step]
        return self.distinct.index_select(0, index.flatten()).unflatten(0, index.shape)

    def both_ways(self) -> "Kernels":
        """Beside the same steps taken backwards, on a new first axis of the batch."""
        backwards = self.kind.flip(0) + len(self.distinct)
        return Kernels(torch.cat([self.distinct, self.distinct.mT]), torch.stack([self.kind, backwards], 1))
