"""Evenly spaced nodes, and cubic interpolation between them."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    low: float
    spacing: float
    size: int

    @classmethod
    def spanning(cls, low: float, high: float, largest_spacing: float) -> "Grid":
        size = max(4, int(np.ceil((high - low) / largest_spacing)) + 1)
        return cls(low, (high - low) / (size - 1), size)

    @property
    def high(self) -> float:
        return self.low + self.spacing * (self.size - 1)

    @property
    def nodes(self) -> np.ndarray:
        return self.low + self.spacing * np.arange(self.size)

    def stencil(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four nodes around each x and their Lagrange weights, both (..., 4)."""
        position = (x - self.low) / self.spacing
        left = (np.floor(position).astype(np.int64) - 1).clip(0, self.size - 4)
        a, b, c, d = (position - left - k for k in range(4))
        weights = np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)
        return left[..., None] + np.arange(4), weights
