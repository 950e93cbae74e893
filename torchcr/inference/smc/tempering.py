"""From one density to the next, in as many steps as the weights can bear."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.errors import InputError
from torchcr.inference.sampler import State
from torchcr.inference.smc.moves import BRIEF, TO_THE_TAILS, Mover
from torchcr.inference.smc.weights import (
    effective_share,
    effective_sizes,
    flat_indices,
    log_evidence_by_run,
    longest_step,
    resample,
)
from torchcr.inference.target import LogDensity
from torchcr.ops.random import uniform_like

_RESAMPLE_BELOW = 0.7
# After a step that is not gentle the tails may be thin however even the weights are, and only moves refill them.
_GENTLE, _ROUGH = 0.9, 0.75
_MOST_STEPS = 1000


class InitialDistribution(NamedTuple):
    """Weighted particles from an `origin`, whose integral their weights estimate."""

    position: Tensor  # (run × particle, dimension)
    log_weight: Tensor  # (run, particle)
    origin: LogDensity
    log_density: Tensor  # the origin's, at each position
    metric: State  # a transport that suits the origin
    enough: float = 1.0  # if its first step can be this long, no later departure is tried


def temper(
    initials: list[InitialDistribution], target: LogDensity, step_size: float, mover: Mover, generator: torch.Generator
) -> State:
    """A cloud from the target, through origin^(1 − β) · target^β, by the departure that can go furthest at once.

    The cloud has "position", "log_weight", the target's "log_density", the mover's tuning, the number of "steps" taken
    and each run's "ess" at its least, before resampling.
    """
    (position, log_weight, origin, _, metric, _), log_p, increment = _furthest(initials, target)
    cloud: State = {"position": position, "log_weight": log_weight, "log_density": log_p}
    cloud |= {"metric": metric, "step_size": step_size}
    temperature = 0.0
    sizes: list[Tensor] = []

    def tempered(position: Tensor) -> Tensor:
        return torch.lerp(origin(position), target(position), temperature)

    while len(sizes) < _MOST_STEPS and (cloud["log_weight"] + increment).isfinite().any(1).all():
        step = longest_step(cloud["log_weight"], increment)
        cloud["log_weight"] = cloud["log_weight"] + min(step, 1 - temperature) * increment
        sizes.append(effective_sizes(cloud["log_weight"]))
        temperature += step
        if temperature >= 1:
            evenness = float(effective_share(increment)) if len(sizes) == 1 and increment.isfinite().all() else 0.0
            if evenness < _GENTLE or effective_share(cloud["log_weight"]) < _RESAMPLE_BELOW:
                effort = TO_THE_TAILS if evenness < _ROUGH else BRIEF
                cloud = mover(target, resampled(cloud, generator), generator, effort)
            return cloud | {"steps": len(sizes), "ess": torch.stack(sizes).amin(0)}
        cloud = mover(tempered, resampled(cloud, generator), generator, TO_THE_TAILS)
        between, cloud["log_density"] = cloud["log_density"], target(cloud["position"])
        increment = _increment(cloud["log_density"], between, log_weight) / (1 - temperature)
    raise InputError("No particle could reach the posterior. Check that the priors allow the data.")


def resampled(cloud: State, generator: torch.Generator) -> State:
    """With equal weights in each run, which still have the run's evidence as their mean."""
    log_weight = cloud["log_weight"]
    equal = log_evidence_by_run(log_weight)[:, None].repeat(1, log_weight.shape[1])
    return _picked(cloud, resample(log_weight, generator)) | {"log_weight": equal}


def shuffled(cloud: State, generator: torch.Generator) -> State:
    """An evenly weighted cloud in a random order within each run."""
    return _picked(cloud, flat_indices(uniform_like(cloud["log_weight"], generator).argsort(1)))


def _picked(cloud: State, chosen: Tensor) -> State:
    return cloud | {name: cloud[name][chosen] for name in ("position", "log_density")}


def _furthest(initials: list[InitialDistribution], target: LogDensity) -> tuple[InitialDistribution, Tensor, Tensor]:
    """With the target's density and the weights' increment."""
    tried = []
    for each in initials:
        log_p = target(each.position)
        increment = _increment(log_p, each.log_density, each.log_weight)
        tried.append((longest_step(each.log_weight, increment), (each, log_p, increment)))
        if tried[-1][0] >= each.enough:
            return each, log_p, increment
    return max(tried, key=lambda pair: pair[0])[1]


def _increment(target: Tensor, origin: Tensor, like: Tensor) -> Tensor:
    """A point where a density cannot be computed has none."""
    return (target - origin).nan_to_num(-torch.inf, -torch.inf, -torch.inf).view_as(like)
