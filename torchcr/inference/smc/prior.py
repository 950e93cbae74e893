"""Where particles begin."""

import math

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.mode import Block, Laplace
from torchcr.inference.sampler import State
from torchcr.inference.smc.tempering import Departure
from torchcr.inference.transport import Transport
from torchcr.ops.random import uniform_like

_STAND_IN_SCALE = 2.0
_FURTHEST = 1e6


def from_prior(space: ParameterSpace, runs: int, particles: int, generator: torch.Generator) -> Departure:
    """Draws from the prior.

    A site with no prior of its own, the count of unseen animals, is drawn from a wide logistic stand-in. The weights
    divide that out again, so it leaves no trace in the posterior or the evidence.
    """
    bare = [name for name, s in space.sites.items() if s.prior is None and not (s.scale_site or s.conditional)]
    position = space.unconstrain(space.draw(runs * particles, generator)).clamp(-_FURTHEST, _FURTHEST)
    for name in bare:
        where = space.slices[name]
        position[:, where] += _STAND_IN_SCALE * uniform_like(position[:, where], generator).logit(1e-15)

    def origin(position: Tensor) -> Tensor:
        total, values = space.log_prior(position)
        for name in bare:
            where, transform = space.slices[name], space.transforms[name]
            score = (position - space.start)[:, where] / _STAND_IN_SCALE
            stand_in = score - 2 * torch.nn.functional.softplus(score) - math.log(_STAND_IN_SCALE)
            # `log_prior` holds the site's Jacobian, but the stand-in is a density of the position already.
            stand_in = stand_in - space.unit[where].log()
            if transform:
                stand_in = stand_in - transform.log_abs_det_jacobian(position[:, where], values[name])
            total = total + stand_in.sum(1)
        return total

    return Departure(position, position.new_zeros(runs, particles), origin, origin(position))


def prior_tuning(space: ParameterSpace) -> State:
    """A metric that knows nothing of the data: unit scales, with penalised coefficients relative to their σ."""
    identity, blocks = torch.diag(torch.ones_like(space.start)), []
    for site in space.sites.values():
        if site.scale_site:
            where = space.slices[site.name]
            blocks.append(Block(site.name, identity[where, where], 0 * space.start[where], 0 * space.start[where]))
    return {"metric": Transport.from_laplace(space, Laplace(space.start, identity, blocks)).tensors, "step_size": 0.4}
