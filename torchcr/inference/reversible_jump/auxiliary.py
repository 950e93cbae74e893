"""A noisy copy of a mixture's components, at which a chain's metric is taken."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcr.inference.reversible_jump.shear import ShearedPosterior
from torchcr.inference.reversible_jump.slots import Slots
from torchcr.inference.target import gradient
from torchcr.model.covariates.groups import LatentGroups
from torchcr.ops.random import normal_like

NUDGE = 1e-5

# The noise in the log weight and in each parameter, that of a flock's mean being in units of its sd. More noise lets
# a move go further, but makes the metric worse, and the sooner the more animals were noticed.
_FLOCK_NOISE, _GROUP_NOISE = (0.18, 0.18, 0.16), (0.22, 0.35)
_MANY_NOTICED, _WIDEST = 50_000, 1.7
_FLOCK_POWER = 1.4  # of that widening, since counts bear on the flocks most
_FURTHEST = 5.0


class AuxiliaryLaw:
    """What of one mixture is copied, and how roughly: (chain, row, slot, 1 + parameter).

    A group's intercept is copied as its logit for a typical animal, which the data know far better than the intercept.
    """

    def __init__(self, slots: Slots, sheared: ShearedPosterior, followed: Tensor, is_followed: Tensor) -> None:
        self.slots, model = slots, sheared.model
        groups = next((t for t in model.traits if isinstance(t, LatentGroups) and t.mixture is slots.mixture), None)
        start = model.space.start
        grad = torch.zeros_like(start[None])
        if groups:
            _, grad = gradient(lambda x: groups.part.by_group(sheared.values(x))[..., 0].logit().sum(1), start[None])
        self._followed, self._slope = followed, grad[0, followed] * is_followed
        widening = min(_WIDEST, (_MANY_NOTICED / float(sheared.noticed.sum(1).max())) ** 0.1)
        noise, power = (_FLOCK_NOISE, _FLOCK_POWER) if slots.is_flocks else (_GROUP_NOISE, 1)
        self.noise = start.new_tensor(noise) * widening**power

    def __call__(self, position: Tensor, reference: Tensor) -> Tensor:
        weight, location, *rest = position[:, self.slots.index].unbind(3)
        location = self.slots.transforms[0](location)
        if not self.slots.is_flocks:
            offset = ((position - reference)[:, self._followed] * self._slope).sum(2, True)
            location = location + (offset if self.slots.shape[0] > 1 else offset.mean(1, True))
        return torch.stack([weight, location, *rest], 3)


class MetricBlock(NamedTuple):
    """Coordinates of the position, (row, coordinate); by chain, which may move and the auxiliary's precision."""

    coordinates: Tensor
    moving: Tensor
    precision: Tensor


class Auxiliary:
    """An auxiliary variable, normal about the components. `free` has it as coordinates of the position."""

    def __init__(self, law: AuxiliaryLaw, position: Tensor, reference: Tensor, generator: torch.Generator) -> None:
        slots, copied = law.slots, law(position, reference)
        self.slots = slots
        self._present, locate = slots.present(position)[..., None], slots.transforms[0]
        spread, noise = law.noise.expand_as(copied).clone(), normal_like(copied, generator)
        if slots.is_flocks:
            spread[..., 1] *= slots.transforms[1]((copied + spread * noise)[..., 2])
        self.held, self.tension = copied + spread * noise, self._present / spread
        location = locate.inv(self.held[..., 1])
        if locate.codomain is not constraints.real:  # the noise may have crossed a bound
            location = location.nan_to_num(-_FURTHEST).clamp(-_FURTHEST, _FURTHEST)
        self.free, self._precision = self.held.clone(), self.tension.square()
        self.free[..., 1] = location
        self._precision[..., 1] *= ((locate(location + NUDGE) - locate(location)) / NUDGE).square()

    def block(self) -> MetricBlock:
        whole = (self.slots.index, self._present.expand_as(self._precision), self._precision)
        return MetricBlock(*(each.flatten(-2) for each in whole))
