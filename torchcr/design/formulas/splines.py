"""Low-rank thin-plate splines."""

import numpy as np
import torch
from torch import Tensor

from torchcr.errors import InputError
from torchcr.ops.constant import Constant

_KNOTS_FOR_ANIMALS = 8


class ThinPlateSpline:
    """Z = |x − κ|³ |Ω|^(−1/2) with Ω = |κ − κ'|³, on x scaled to [0, 1], so that its unit does not matter.

    With `linear`, the straight line through each column is removed, since the formula has that as a term of its own.
    """

    def __init__(self, name: str, sample: np.ndarray, knots: int | None, linear: bool, individual: bool) -> None:
        distinct = np.unique(sample)
        if len(distinct) < 4:
            raise InputError(f"s({name}) needs at least 4 distinct values, and there are {len(distinct)}.")
        by_rule = _KNOTS_FOR_ANIMALS if individual else max(20, min(150, len(distinct) // 4))
        count = min(knots or by_rule, len(distinct) - 2)
        self.low, self.span = float(distinct[0]), float(distinct[-1] - distinct[0])
        x = (distinct - self.low) / self.span
        self.knots = np.quantile(x, np.arange(1, count + 1) / (count + 1))
        eigenvalues, eigenvectors = np.linalg.eigh(np.abs(self.knots[:, None] - self.knots) ** 3)
        # Ω is indefinite. Signs are fixed so that coefficients mean the same on every machine.
        eigenvectors *= np.where(np.arange(1, count + 1) ** 2 @ eigenvectors < 0, -1, 1)
        root = eigenvectors / np.sqrt(np.abs(eigenvalues))
        line = np.polynomial.polynomial.polyfit(x, np.abs(x[:, None] - self.knots) ** 3 @ root, 1)
        self.weights = np.vstack([root, -line * linear])
        self._knots, self._weights = Constant(self.knots), Constant(self.weights)

    def __call__(self, x: Tensor) -> Tensor:
        """(...) -> (..., knot)"""
        x = ((x - self.low) / self.span)[..., None]
        radial = (x - self._knots.beside(x)).abs() ** 3
        return torch.cat([radial, torch.ones_like(x), x], -1) @ self._weights.beside(x)
