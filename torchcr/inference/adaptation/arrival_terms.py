"""Coordinates for the fixed terms of arrival, which follow the scale of its random effects."""

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.adaptation.effect_maps import SquareRootShares
from torchcr.inference.target import LogDensity
from torchcr.model.model import Model

_STEP = 0.01
_INFLATION = 2.0  # of a variance, as a rule, when the other parameters are free too
_LEAST_CURVATURE = 1e-6


class GivenScale:
    """A coefficient that few occasions inform, such as `first`, is known only as well as their effects allow.

    Its likelihood has variance v + σ² / Σ x², where v is that without effects and x is its column, centred in each
    season. That makes a funnel in σ, so the coefficient is measured from its mode in standard deviations given σ.
    """

    def __init__(self, shares: SquareRootShares, model: Model) -> None:
        self._shares, self._space, self._scale = shares, model.space, str(shares.site.scale_site)
        slices = [self._space.slices[name] for name in self.terms(model)]
        self._index = model.calendar.tensor([j for at in slices for j in range(at.start, at.stop)])

    @staticmethod
    def terms(model: Model) -> list[str]:
        """The names of their sites."""
        names = model.predictors["arrival"].coefficients.site_names
        return [name for name in names if not model.space.sites[name].scale_site]

    def uninformed(self) -> dict[str, Tensor]:
        """Constants with which it is the identity everywhere. `growth`, (scale, term), multiplies σ²."""
        zero, scales = 0 * self._space.start[self._index], len(self._space.sites[self._scale].start)
        return {"centre": zero, "variance": zero + 1, "growth": zero.repeat(scales, 1)}

    def fitted(self, log_likelihood: LogDensity, position: Tensor) -> dict[str, Tensor]:
        """By differences about one of the model's positions, (dimension,), whose effects are zero."""
        steps = position.new_zeros(len(self._index), len(position)).scatter(1, self._index[:, None], _STEP)
        probes, within = torch.cat([position + steps, position - steps]), self._shares.within
        up, down = (log_likelihood(probes) - log_likelihood(position[None])).chunk(2)
        curvature = (-(up + down) / _STEP**2).nan_to_num(0.0).clamp(min=_LEAST_CURVATURE)
        up, down = self._shares.log_shares(self._space.constrain(probes)).chunk(2)
        columns = (up - down) * within / (2 * _STEP)
        squares = ((columns - columns.sum(2, True) / within.sum(1, True)) * within).square().sum(2).T
        growth = squares / (squares.sum(0) + _LEAST_CURVATURE).square()
        growth = growth if len(self._space.sites[self._scale].start) > 1 else growth.sum(0, True)
        return {"centre": position[self._index], "variance": _INFLATION / curvature, "growth": growth}

    def __call__(self, point: Tensor, values: Values, constants: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The model's position and the log Jacobian. Of the `values`, only σ is read."""
        centre, variance, prior = constants["centre"], constants["variance"], self._space.precision[self._index]
        precision = prior + 1 / (variance + values[self._scale].square() @ constants["growth"])
        ratio = ((prior + 1 / variance) / precision).sqrt()
        terms = torch.addcmul(centre, point.index_select(1, self._index) - centre, ratio)
        return point.index_copy(1, self._index, terms), ratio.log().sum(1)
