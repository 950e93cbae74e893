"""The prior of a gamma process's atoms: how heavy each is, and where it lies.

A Gamma(α, 1) process has the jumps V exp(−Γ), with V standard exponential and Γ the points of a Poisson process of
rate α (Bondesson's series). The first J are kept. Given the next point, the depth L ~ Gamma(J + 1, α), they are
independent, and what is left out weighs exactly exp(−L) × Gamma(α + 1, 1), against Gamma(α, 1) for the whole.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcr.design.calendar import Calendar
from torchcr.design.priors import refuse_negative
from torchcr.model.part import Study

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
        span = np.maximum(calendar.span, interval)
        unit = interval.clip(span / _MOST_INTERVALS, span / _FEWEST_INTERVALS) if rate is None else rate**0.5 + 0 * span
        # An arrival time is Student's t with 2 × shape degrees of freedom and this scale, times √(1 + 1/kappa).
        reach = stdtrit(2 * shape, (1 + _WITHIN_THE_STUDY) / 2) * unit / np.sqrt(shape)
        derived = 1 / np.maximum((span / 2 / reach) ** 2 - 1, 1.0)
        return cls(span / 2 if centre is None else centre + 0 * span, unit, (kappa or derived) + 0 * span, shape)


class ShiftedGamma(dist.TorchDistribution):
    """The law of `shift` plus a Gamma(concentration, rate)."""

    arg_constraints: ClassVar = dict.fromkeys(("shift", "concentration", "rate"), constraints.positive)

    def __init__(self, shift: Tensor, concentration: Tensor, rate: Tensor) -> None:
        self.shift, self.concentration, self.rate = shift, concentration, rate
        self._excess = dist.Gamma(concentration, rate, validate_args=False)
        super().__init__(shift.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.shift)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._excess.log_prob(value - self.shift)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.shift + self._excess.sample(sample_shape)


def concentration_prior(name: str, study: Study) -> Distribution:
    """By default α > 2. One atom that no occasion could see may hold nearly all of N, whose tail then falls as N^−α."""
    prior = study.priors.override(name)
    if prior is None:
        study.priors.described[name] = "2 + Gamma(2, 0.75)"
        return ShiftedGamma(*map(study.calendar.tensor, (2.0, 2.0, 0.75)))
    refuse_negative(name, prior)
    return prior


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
