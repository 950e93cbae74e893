"""The prior of a gamma process's atoms: how heavy each is, and where it lies.

A Gamma(α, 1) process has the jumps V exp(−Γ), with V standard exponential and Γ the points of a Poisson process of
rate α (Bondesson's series). The first J are kept. Given the next point, the depth L ~ Gamma(J + 1, α), they are
independent, and what is left out is exactly exp(−L) times an independent copy of the whole process.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy.stats import t as student
from torch import Tensor
from torch.distributions import constraints

from torchcr.design.calendar import Calendar

_WITHIN_THE_STUDY = 0.95
# A wave's time scale is one interval, as in the paper, for studies of this many intervals.
_FEWEST_INTERVALS, _MOST_INTERVALS = 4, 21


class BaseMeasure(NamedTuple):
    """1/σ² ~ Gamma(shape, unit²) and μ ~ Normal(centre, σ² / kappa). Arrays are (season,)."""

    centre: np.ndarray
    unit: np.ndarray
    kappa: np.ndarray
    shape: float

    @classmethod
    def for_study(
        cls, calendar: Calendar, centre: float | None, kappa: float | None, shape: float, rate: float | None
    ) -> "BaseMeasure":
        """What is not given follows from each season's own times, so that 95% of arrivals fall within it."""
        interval = calendar.interval_before[:, 0]
        span = np.maximum(calendar.times[np.arange(calendar.seasons), calendar.lengths - 1], interval)
        unit = interval.clip(span / _MOST_INTERVALS, span / _FEWEST_INTERVALS) if rate is None else rate**0.5 + 0 * span
        # An arrival time is Student's t with 2 × shape degrees of freedom and this scale, times √(1 + 1/kappa).
        reach = student.ppf((1 + _WITHIN_THE_STUDY) / 2, 2 * shape) * unit / np.sqrt(shape)
        derived = 1 / np.maximum((span / 2 / reach) ** 2 - 1, 1.0)
        return cls(span / 2 if centre is None else centre + 0 * span, unit, (kappa or derived) + 0 * span, shape)


class LogJump(dist.TorchDistribution):
    """The law of log V − L U, with V standard exponential and U uniform: the log weight of an atom, given the depth."""

    arg_constraints: ClassVar = {"depth": constraints.positive}
    support = constraints.real

    def __init__(self, depth: Tensor) -> None:
        self.depth = depth
        super().__init__(self.depth.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return log_jump_density(value, self.depth)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        depth = self.depth.expand(self._extended_shape(torch.Size(sample_shape)))
        return (-torch.rand_like(depth).log()).log() - depth * torch.rand_like(depth)


def log_jump_density(log_weight: Tensor, depth: Tensor) -> Tensor:
    """log of [exp(−w) − exp(−w e^L)] / L."""
    gap = (log_weight + (depth + (-(-depth).expm1()).log())).clamp(-700, 10).exp()
    return (-(-gap).expm1() / depth).log() - log_weight.exp()
