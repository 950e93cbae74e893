"""Where particles begin, when there is no earlier cloud that can be carried."""

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.errors import InputError
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.smc.scores import Scores, draw_logistic, log_logistic
from torchcr.inference.smc.stage import Stage
from torchcr.inference.smc.tempering import InitialDistribution

_STAND_IN_SD = 3.5
_FURTHEST = 1e6
_ENOUGH = 0.01


def starts(stage: Stage, runs: int, particles: int, generator: torch.Generator) -> list[InitialDistribution]:
    """Each origin integrates to one.

    The prior covers every tail, which is worth a few more steps, unless the likelihood sums over nodes that were laid
    for plausible values alone.
    """
    log_weight, model = stage.space.start.new_zeros(runs, particles), stage.model
    prior = _from_prior(stage.space, log_weight, generator)
    if not stage.approximation:
        return [prior]
    near = from_approximation(stage, log_weight, generator)
    return [near] if model.has_quadrature else [prior._replace(enough=_ENOUGH), near]


def _from_prior(space: ParameterSpace, log_weight: Tensor, generator: torch.Generator) -> InitialDistribution:
    """A site with no prior of its own, the count of unseen animals, is drawn from a wide surrogate.

    The weights divide that out again, so it leaves no trace in the posterior or the evidence.
    """
    bare = [name for name, s in space.sites.items() if s.prior is None and not (s.scale_site or s.conditional)]
    try:
        position = space.unconstrain(space.draw(log_weight.numel(), generator)).clamp(-_FURTHEST, _FURTHEST)
    except NotImplementedError:
        raise InputError(
            "Sequential Monte Carlo draws from the priors, and one has no draws. Make it proper."
        ) from None
    for name in bare:
        position[:, space.slices[name]] += draw_logistic(position[:, space.slices[name]], generator, _STAND_IN_SD)

    def origin(position: Tensor) -> Tensor:
        total, values = space.log_prior(position)
        for name in bare:
            where, transform = space.slices[name], space.transforms[name]
            # `log_prior` holds the site's Jacobian, but the surrogate is a density of the position already.
            stand_in = log_logistic((position - space.start)[:, where], _STAND_IN_SD) - space.unit[where].log()
            if transform:
                stand_in = stand_in - transform.log_abs_det_jacobian(position[:, where], values[name])
            total = total + stand_in.sum(1)
        return total

    return InitialDistribution(position, log_weight, origin, origin(position), Transport.from_prior(space).tensors)


def from_approximation(stage: Stage, log_weight: Tensor, generator: torch.Generator) -> InitialDistribution:
    scores = Scores(stage)

    def origin(position: Tensor) -> Tensor:
        own = scores.of(position)
        return log_logistic(own).sum(1) - scores(own)[1]

    position, _ = scores(draw_logistic(stage.space.start.expand(log_weight.numel(), -1), generator))
    return InitialDistribution(position, log_weight, origin, origin(position), stage.metric)
