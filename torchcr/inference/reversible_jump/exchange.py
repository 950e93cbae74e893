"""A flock is born, dies or changes shape while the others' weights make up for it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.inference.reversible_jump.multiple_try import chosen
from torchcr.inference.reversible_jump.slots import Components, Slots, log_density_within
from torchcr.inference.reversible_jump.surrogate import FlockSurrogate
from torchcr.ops.random import categorical, exponential_like, normal_like, uniform_like

_WEIGHT_PRECISION = 0.5  # how reluctantly the others' Gamma(1) weights give way
_NEAR = 0.6  # a new shape's distance, in the flock's sd and in its logarithm


def exchange(
    source: "Shapes",
    surrogate: FlockSurrogate,
    current: Components,
    tries: int,
    nearby: bool,
    generator: torch.Generator,
) -> Components:
    """Counts fix the arrivals so well that a flock can only come or go if others take its place.

    A newcomer of weight w takes w c from the others, where c is the ridge regression of its rates on theirs. That is
    a shear of the weights, since c depends on the shapes alone. The newcomer's shape is from the prior or, if
    `nearby`, close to that of the flock which it replaces. Its weight is drawn near the best for that shape.
    """
    present, log_number = current.share > 0, source.slots.log_number
    merging = (uniform_like(current.share[..., :1], generator) < 0.5) | nearby
    slot = categorical((present == merging).double().log(), generator)[..., None]
    others = present.scatter(2, slot, False)
    number = present.sum(2, True) - merging.long()
    possible = (number > 0) & (number < present.shape[2])
    weights = current.share * (exponential_like(current.share, generator) * present).sum(2, True)
    held_weight, held_shape = weights.gather(2, slot), current.parameters.take_along_dim(slot[..., None], 2)
    shapes = source.near(held_shape, tries, generator) if nearby else source.anywhere(len(weights), tries, generator)
    is_held = merging & (torch.arange(tries, device=slot.device) == 0)
    shapes = held_shape.where(is_held[..., None], shapes)

    theirs, own = surrogate.rates(torch.cat([current.parameters, shapes], 2)).split([present.shape[2], tries], 2)
    theirs = theirs * others[..., None]
    taken = _regression(theirs, own, surrogate)
    unexplained = own - taken @ theirs
    base = (weights * others + held_weight * taken[:, :, 0])[:, :, None]
    base_rates = base @ theirs

    scale = surrogate.animals[..., None] / base_rates.sum(3, True).abs()
    pull = unexplained * scale * surrogate.precision[:, None]
    precision = (pull * unexplained * scale).sum(3) + 1
    best = (pull * (surrogate.counts[:, None] - scale * base_rates)).sum(3) / precision
    limit = base / taken
    least = limit.where(taken < 0, 0.0).amax(3).clamp(min=0)
    most = limit.where(taken > 0, torch.inf).amin(3)
    weight, log_density = _cut_logistic(best, 0.7 * precision.rsqrt(), least, most, held_weight, is_held, generator)

    weight = torch.nn.functional.pad(weight, (1, 0))
    left = base - weight[..., None] * torch.nn.functional.pad(taken, (0, 0, 1, 0))
    rates = torch.addcmul(base_rates, weight[..., None], torch.nn.functional.pad(unexplained, (0, 0, 1, 0)))
    if nearby:
        without, within = weight[..., :1] - torch.inf, source.log_weight_near(shapes)
    else:
        without, within = log_number[number], log_number[number + 1] + source.log_weight_anywhere(shapes)
    log_weight = torch.cat([without, within - log_density], 2) - left.sum(3) - weight + surrogate.log_likelihood(rates)
    allowed = ((left > 0) == others[:, :, None]).all(3)
    option = chosen(log_weight.where(allowed, -torch.inf), merging[..., 0], generator)[..., None]

    share = left.take_along_dim(option[..., None], 2)[:, :, 0].scatter(2, slot, weight.gather(2, option))
    shape = shapes.take_along_dim((option - 1).clamp(min=0)[..., None], 2)
    parameters = current.parameters.scatter(2, slot[..., None].expand_as(shape), shape)
    return Components(share / share.sum(2, True), parameters).where(possible[..., 0], current)


class Shapes:
    """Means and sds to try, (chain, season, try, 2), and the log of their prior over their proposal density."""

    def __init__(self, slots: Slots, interval: float) -> None:
        self.slots, self._interval = slots, interval

    def anywhere(self, chains: int, tries: int, generator: torch.Generator) -> Tensor:
        """From the prior, but half are made narrow: those must hit the right occasion, and so need more tries."""
        mean, sd = self.slots.draw(chains, tries, generator).unbind(3)
        coin, level = uniform_like(sd.expand(2, -1, -1, -1), generator)
        return torch.stack([mean, sd.where(coin < 0.5, -self._interval * level.log())], 3)

    def log_weight_anywhere(self, shapes: Tensor) -> Tensor:
        sd = shapes[..., 1]
        log_prior = log_density_within(self.slots.priors[1], sd)
        return logsigmoid(log_prior + sd / self._interval + math.log(self._interval)) + math.log(2)

    def near(self, shape: Tensor, tries: int, generator: torch.Generator) -> Tensor:
        """About a centre that is itself drawn about this shape, so that none of them is special."""
        mean, sd = shape.unbind(3)
        along, wider = _NEAR * normal_like(mean.expand(2, -1, -1, tries + 1), generator)
        centre_sd = sd * wider[..., :1].exp()
        means = mean + (centre_sd + self._interval) * (along[..., :1] + along[..., 1:])
        return torch.stack([means, centre_sd * wider[..., 1:].exp()], 3)

    def log_weight_near(self, shapes: Tensor) -> Tensor:
        return self.slots.log_prior(shapes) + shapes[..., 1].log()


def _regression(theirs: Tensor, own: Tensor, surrogate: FlockSurrogate) -> Tensor:
    """(chain, season, try, slot). The penalty is on the scale that rates would have if all the weights were one."""
    weighted = theirs * surrogate.precision[:, None]
    penalty = _WEIGHT_PRECISION * (theirs.sum((2, 3), True) / surrogate.animals[..., None]).square() + 1e-200
    identity = torch.eye(theirs.shape[2], dtype=own.dtype, device=own.device)
    root = torch.linalg.cholesky_ex(torch.addcmul(weighted @ theirs.mT, penalty, identity)).L
    if root.is_cuda:  # where a batched cholesky_solve may go through MAGMA, which cannot be captured
        half = torch.linalg.solve_triangular(root, weighted @ own.mT, upper=False)
        return torch.linalg.solve_triangular(root.mT, half, upper=True).mT
    return torch.cholesky_solve(weighted @ own.mT, root).mT


def _cut_logistic(
    centre: Tensor,
    scale: Tensor,
    least: Tensor,
    most: Tensor,
    held: Tensor,
    is_held: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Draws between two bounds, or else the `held` value, and their log density. It is NaN where there is no room."""
    centre = centre.clamp(least - 20 * scale, most + 20 * scale)
    low, high, level = (least - centre) / scale, (most - centre) / scale, uniform_like(centre, generator)
    below, above = low.sigmoid().lerp(high.sigmoid(), level), (-low).sigmoid().lerp((-high).sigmoid(), level)
    score = ((held - centre) / scale).where(is_held, (below / above).log())
    log_mass = logsigmoid(high) + logsigmoid(-low) + (-(low - high).expm1()).log()
    return held.where(is_held, centre + scale * score), 2 * logsigmoid(score) - score - scale.log() - log_mass
