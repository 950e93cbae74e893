"""Some of a position's coordinates, and their conditional density while the others are held fixed."""

from functools import cached_property

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.target import Target


class Subspace:
    """The sites of a space that lie within a `mask`, (dimension,). `space` is theirs alone."""

    def __init__(self, whole: ParameterSpace, mask: Tensor) -> None:
        self.index, self.is_whole = mask.nonzero()[:, 0], bool(mask.all())
        self._whole, self._mask = whole, mask

    @cached_property
    def space(self) -> ParameterSpace:
        whole = self._whole
        return whole if self.is_whole else ParameterSpace(whole.sites_in(self._mask), whole.device)

    def take(self, position: Tensor) -> Tensor:
        return position if self.is_whole else position.index_select(-1, self.index)

    def put(self, position: Tensor, own: Tensor) -> Tensor:
        """`position` has a row for each chain, or one for all."""
        return own if self.is_whole else torch.index_copy(position.expand(len(own), -1), 1, self.index, own)

    def merged(self, position: Tensor, other: Tensor) -> Tensor:
        """`position` with these coordinates from `other`, which is as wide."""
        return self.put(position, self.take(other))

    def conditional(self, target: Target, position: Tensor) -> Target:
        """The density of these coordinates, given the others' values in `position`."""
        return target if self.is_whole else target.restricted(self.put, position)
