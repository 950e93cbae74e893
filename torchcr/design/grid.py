"""Evenly spaced nodes, and polynomial interpolation between them."""

from typing import NamedTuple

import numpy as np

STENCIL_POINTS = 8  # the weights are pooled once, so a high order costs a gradient nothing and allows a coarse grid


class Grid(NamedTuple):
    low: float
    spacing: float
    size: int

    @classmethod
    def spanning(cls, low: float, high: float, largest_spacing: float) -> "Grid":
        size = max(STENCIL_POINTS, int(np.ceil((high - low) / largest_spacing)) + 1)
        return cls(low, (high - low) / (size - 1), size)

    @property
    def high(self) -> float:
        return self.low + self.spacing * (self.size - 1)

    @property
    def nodes(self) -> np.ndarray:
        return self.low + self.spacing * np.arange(self.size)

    def stencil(self, x: np.ndarray, points: int = STENCIL_POINTS) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around each x and their Lagrange weights, both (..., point)."""
        position, offsets = (x - self.low) / self.spacing, np.arange(points)
        left = (np.floor(position).astype(np.int64) + 1 - points // 2).clip(0, self.size - points)
        # The product over the other nodes is that over those before, times that over those after.
        away, weights = [position - left - k for k in offsets], np.ones((points, *position.shape))
        for order in (offsets, offsets[::-1]):
            product = np.ones(position.shape)
            for j in order:
                weights[j] *= product
                product *= away[j]
        scales = [np.prod(j - np.delete(offsets, j)) for j in offsets]
        return left[..., None] + offsets, np.divide(np.moveaxis(weights, 0, -1), scales, order="C")
