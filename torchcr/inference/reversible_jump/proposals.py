"""Ways in which one component, the parent, becomes two children, and they become one again."""

import math

import torch
from torch import Tensor

from torchcr.inference.reversible_jump.slots import Components, Slots
from torchcr.ops.gaussian import LOG_ROOT_TWO_PI
from torchcr.ops.random import normal_like, uniform_like


class Splitting:
    """A parent's share is (chain, row, 1) and the children's (chain, row, try, 2); parameters have one more axis.

    `number` is that of the components when the two are one, (chain, row, 1).
    """

    def __init__(self, slots: Slots) -> None:
        self.slots = slots

    def affinity(self, one: Tensor, other: Tensor) -> Tensor:
        """How readily a component picks another to merge with, from their parameters on the last axis."""
        return torch.ones_like((one - other)[..., 0])

    def divide(self, parent: Components, number: Tensor, tries: int, generator: torch.Generator) -> Components:
        raise NotImplementedError

    def merge(self, children: Components) -> Components:
        raise NotImplementedError

    def log_density(self, children: Components, parent: Components, number: Tensor) -> Tensor:
        """Of the children as `divide` draws them, Jacobian included: (chain, row, try)."""
        raise NotImplementedError

    def _with_newcomer(self, parent: Components, kept: Tensor, given: Tensor, generator: torch.Generator) -> Components:
        newcomer = self.slots.draw(len(given), given.shape[2], generator)
        parameters = torch.stack([parent.parameters.expand_as(newcomer), newcomer], 3)
        return Components(torch.stack([kept, given], 3), parameters)


class PartialBirth(Splitting):
    """The birth of Matechou et al. (2016): a newcomer from the prior takes a uniform part of one component's share."""

    def divide(self, parent: Components, number: Tensor, tries: int, generator: torch.Generator) -> Components:
        given = parent.share * uniform_like(parent.share.expand(-1, -1, tries), generator)
        return self._with_newcomer(parent, parent.share - given, given, generator)

    def merge(self, children: Components) -> Components:
        return Components(children.share.sum(3), children.parameters[:, :, :, 0])

    def log_density(self, children: Components, parent: Components, number: Tensor) -> Tensor:
        return self.slots.log_prior(children.parameters[:, :, :, 1]) - parent.share.log()


class Birth(Splitting):
    """A newcomer from the prior takes from all alike. Its share is often tiny, which even rich data will bear."""

    _THRIFT = (1.0, 6.0, 36.0)  # the share is Beta(1, thrift × number), with one of these at random

    def __init__(self, slots: Slots) -> None:
        super().__init__(slots)
        self._thrift = slots.log_number.new_tensor(self._THRIFT)

    def divide(self, parent: Components, number: Tensor, tries: int, generator: torch.Generator) -> Components:
        pick, level = uniform_like(parent.share.expand(2, -1, -1, tries), generator)
        left = level ** (1 / (self._thrift[(pick * len(self._THRIFT)).long()] * number))
        return self._with_newcomer(parent, parent.share * left, 1 - left, generator)

    def merge(self, children: Components) -> Components:
        kept, given = children.share.unbind(3)
        return Components(kept / (1 - given), children.parameters[:, :, :, 0])

    def log_density(self, children: Components, parent: Components, number: Tensor) -> Tensor:
        log_left, thrift = (-children.share[..., 1]).log1p(), self._thrift * number[..., None]
        log_share = (thrift.log() + (thrift - 1) * log_left[..., None]).logsumexp(3) - math.log(len(self._THRIFT))
        return self.slots.log_prior(children.parameters[:, :, :, 1]) + log_share - (number - 1) * log_left


class Split(Splitting):
    """Two intercepts a normal distance apart, which keep the parent's share and mean."""

    def __init__(self, slots: Slots, distance: float) -> None:
        super().__init__(slots)
        self._distance = distance

    def affinity(self, one: Tensor, other: Tensor) -> Tensor:
        return 1 / ((one - other)[..., 0].square() + self._distance**2)

    def divide(self, parent: Components, number: Tensor, tries: int, generator: torch.Generator) -> Components:
        part = uniform_like(parent.share.expand(-1, -1, tries), generator)
        location = _apart(parent, part, self._distance * normal_like(part, generator))
        return Components(parent.share[..., None] * torch.stack([part, 1 - part], 3), location[..., None])

    def merge(self, children: Components) -> Components:
        share = children.share.sum(3)
        return Components(share, (children.parameters * children.share[..., None]).sum(3) / share[..., None])

    def log_density(self, children: Components, parent: Components, number: Tensor) -> Tensor:
        return _log_normal(children.parameters[..., 0].diff()[..., 0], self._distance) - parent.share.log()


class FlockSplit(Split):
    """Two normals that keep the parent's share, mean and variance, and so nearly its arrivals.

    With shares in the ratio u : 1 − u, their means lie v σ / √(u (1 − u)) apart for v uniform on (−1, 1), and the log
    of the ratio of their standard deviations is normal.
    """

    _LOG_RATIO_SD = 0.7

    def affinity(self, one: Tensor, other: Tensor) -> Tensor:
        """High where the two overlap, once blurred by the interval between occasions, the `distance`."""
        first, second = (flock[..., 1].square() + self._distance**2 / 8 for flock in (one, other))
        both = first + second
        apart = (one - other)[..., 0].square() / both + (both.square() / (4 * first * second)).log()
        return (apart + 0.3) ** -2

    def divide(self, parent: Components, number: Tensor, tries: int, generator: torch.Generator) -> Components:
        part, level = uniform_like(parent.share.expand(2, -1, -1, tries), generator)
        between, sd, rest = 2 * level - 1, parent.parameters[..., 1], 1 - part
        ratio = (self._LOG_RATIO_SD * normal_like(part, generator)).exp()
        first = sd * ((1 - between.square()) / (part + rest * ratio.square())).sqrt()
        mean = _apart(parent, part, between * sd / (part * rest).sqrt())
        parameters = torch.stack([mean, torch.stack([first, first * ratio], 3)], 4)
        return Components(parent.share[..., None] * torch.stack([part, rest], 3), parameters)

    def merge(self, children: Components) -> Components:
        share, (mean, sd) = children.share.sum(3), children.parameters.unbind(4)
        parts = children.share / share[..., None]
        centre = (parts * mean).sum(3)
        variance = (parts * (sd.square() + (mean - centre[..., None]).square())).sum(3)
        return Components(share, torch.stack([centre, variance.sqrt()], 3))

    def log_density(self, children: Components, parent: Components, number: Tensor) -> Tensor:
        parts, sd = children.share / parent.share[..., None], children.parameters[..., 1]
        within = (parts * sd.square()).sum(3) / parent.parameters[..., 1].square()  # 1 − v²
        jacobian = parent.share * sd.prod(3) / (parts.prod(3).sqrt() * within)
        return _log_normal(sd.log().diff()[..., 0], self._LOG_RATIO_SD) - (2 * jacobian).log()


def _apart(parent: Components, part: Tensor, distance: Tensor) -> Tensor:
    """Two locations, (chain, row, try, 2), whose mean by share is the parent's."""
    return parent.parameters[..., :1] + distance[..., None] * torch.stack([part - 1, part], 3)


def _log_normal(x: Tensor, sd: float) -> Tensor:
    return -0.5 * (x / sd).square() - (math.log(sd) + LOG_ROOT_TWO_PI)
