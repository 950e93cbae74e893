"""Coordinates for the mean and variance of a changing covariate, which follow its rate."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import ExpTransform

from torchcr.design.sites import ParameterSpace, Values
from torchcr.model.covariates.changing import ChangingCovariate
from torchcr.ops.gaussian import ou_step

_CLASSES = 6  # of the time between two measurements, and of that before a first one
_PARAMETERS = ("mean", "rate", "variance", "initial_mean", "initial_variance")


class GivenRate:
    """The data show how far the covariate moves between measurements, and few pairs of them leave the rate τ vague.

    The variance then lies on a bent ridge, flat where τ is small and proportional to it where it is large, and the
    mean in a funnel that widens as τ nears 0. So log σ² is measured from its ridge, and the mean in standard errors
    from its estimate by weighted least squares. Both are worked out from the steps between measurements, in a few
    classes of their length. The map is the identity at the point where it is fitted.

    Tensors are (chain, season, class).
    """

    def __init__(self, covariate: ChangingCovariate, space: ParameterSpace) -> None:
        self._covariate, self._space = covariate, space
        self._mean, self._variance = (space.slices[f"{covariate.label}[{name}]"] for name in ("mean", "variance"))
        self._unit = space.sites[f"{covariate.label}[mean]"].unit
        sums, self._is_first = _steps(covariate), covariate.calendar.tensor(np.repeat([0.0, 1.0], _CLASSES))
        self._count = covariate.calendar.tensor(sums[0])
        self._elapsed, self._before, self._after = covariate.calendar.tensor(sums[1:] / sums[0].clip(1))
        self._elapsed = self._elapsed.where(self._count > 0, 1.0)

    @staticmethod
    def suits(covariate: ChangingCovariate, space: ParameterSpace) -> bool:
        """Not where a prior bounds the mean or the variance, or a parameter is fixed."""
        names = [f"{covariate.label}[{name}]" for name in _PARAMETERS]
        if not all(name in space.sites for name in names):
            return False
        return space.transforms[names[0]] is None and isinstance(space.transforms[names[2]], ExpTransform)

    def uninformed(self) -> dict[str, Tensor]:
        """Constants with which it is the identity everywhere."""
        zero = torch.zeros_like(self._count[:, 0])
        return {"count": 0 * self._count, "share": 0 * self._count, "ridge": zero, "centre": zero, "width": zero + 1}

    def fitted(self, values: Values) -> dict[str, Tensor]:
        """At one chain's values."""
        _, added, spread = self._moments(values, self._covariate.parameter(values, "variance"))
        information = self._count * (added / spread)[0].square()
        constants = self.uninformed() | {
            "count": self._count,
            "share": information / information.sum(1, keepdim=True).clamp(min=1),
        }
        centre, width = self._estimate(values, self._covariate.parameter(values, "variance"), constants)
        return constants | {"ridge": self._ridge(values, constants)[0], "centre": centre[0], "width": width[0]}

    def __call__(self, point: Tensor, values: Values, constants: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The model's position and the log Jacobian. Of the `values`, the mean and the variance are not read."""
        log_variance = point[:, self._variance] + self._ridge(values, constants) - constants["ridge"]
        centre, width = self._estimate(values, log_variance.exp()[..., None], constants)
        ratio = width / constants["width"]
        mean = centre + (point[:, self._mean] - constants["centre"]) * ratio
        for at, own in ((self._variance, log_variance), (self._mean, mean)):
            point = torch.cat([point[:, : at.start], own, point[:, at.stop :]], 1)
        return point, ratio.log().sum(1)

    def _moments(self, values: Values, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The share of its start that a step keeps, the variance that it adds, and the variance at its end."""
        one, rate = torch.ones_like(variance), self._covariate.parameter(values, "rate")
        kept, added = ou_step(one, self._elapsed, 0 * one, rate, variance)
        initial = self._covariate.parameter(values, "initial_variance") * self._is_first
        return kept, added, torch.addcmul(added, kept.square(), initial)

    def _ridge(self, values: Values, constants: dict[str, Tensor]) -> Tensor:
        added = self._moments(values, torch.ones_like(self._covariate.parameter(values, "rate")))[1]
        return -(constants["share"] * added.log()).sum(2)

    def _estimate(self, values: Values, variance: Tensor, constants: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Of the mean and its standard error, in the position's unit, under a normal prior as wide as the default."""
        kept, _, spread = self._moments(values, variance)
        start = torch.addcmul(self._before, self._is_first, self._covariate.parameter(values, "initial_mean"))
        usual, is_informed = self._space.start[self._mean], constants["count"].sum(1).clamp(max=1)
        weight = constants["count"] * (1 - kept) / spread * (2.5 * self._unit) ** 2
        precision = 1 + (weight * (1 - kept)).sum(2)
        pull = (weight * (self._after - kept * start)).sum(2) / self._unit
        return (usual * is_informed + pull) / precision, precision.rsqrt()


def _steps(covariate: ChangingCovariate) -> np.ndarray:
    """Their number, and the sums of their lengths, starts and ends: (4, season or 1, class).

    The later classes are of the steps to each animal's first measurement, from the process's own start.
    """
    histories, calendar = covariate.study.histories, covariate.calendar
    known = np.flatnonzero(~np.isnan(covariate.residuals))
    animal, x = histories.animal[known], covariate.residuals[known]
    season, is_first = histories.season[animal], np.diff(animal, prepend=-1) != 0
    time = calendar.times[season, histories.occasion[known]]
    elapsed = np.where(is_first, time * (not covariate.starts_on_arrival), np.diff(time, prepend=0))
    sums = np.zeros((4, calendar.seasons if covariate.season_axes else 1, 2 * _CLASSES))
    for first in (False, True):
        own = np.flatnonzero((is_first == first) & (elapsed > 0))
        rank = elapsed[own].argsort(kind="stable").argsort()
        place = season[own] * bool(covariate.season_axes), first * _CLASSES + rank * _CLASSES // max(1, len(own))
        each = np.stack([np.ones(len(own)), elapsed[own], x[own - 1] * (not first), x[own]])
        np.add.at(sums.transpose(1, 2, 0), place, each.T)
    return sums
