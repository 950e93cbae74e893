"""A last estimate of each run's evidence, by bridge sampling (Meng and Wong 1996).

The product of the occasions' mean weights gathers an error from each, and a heavy tail in any one of them makes the
runs look more alike than they are. The terms of a bridge are bounded, and there is only one.
"""

import torch
from torch.nn.functional import logsigmoid

from torchcr.inference.sampler import State
from torchcr.inference.smc.stage import Stage
from torchcr.inference.smc.start import from_approximation
from torchcr.inference.smc.weights import log_evidence_by_run

_ITERATIONS = 100
_LEAST_OVERLAP = 4.0  # particles in a run


def bridged(stage: Stage, cloud: State, generator: torch.Generator) -> State:
    """The evenly weighted cloud with its runs' evidence Z found again, unless it and the approximation q hardly meet.

    Z solves mean_q σ(log π/q − log Z) = mean_cloud σ(log Z − log π/q).
    """
    if not stage.approximation:
        return cloud
    log_weight = cloud["log_weight"]
    proposed = from_approximation(stage, log_weight, generator)
    at_proposals = (stage.log_posterior(proposed.position) - proposed.log_density).nan_to_num(-torch.inf, -torch.inf)
    at_particles = cloud["log_density"] - proposed.origin(cloud["position"])
    at_proposals, at_particles = at_proposals.view_as(log_weight), at_particles.view_as(log_weight)
    estimate = log_evidence_by_run(log_weight)[:, None]
    for _ in range(_ITERATIONS):
        overlap = logsigmoid(estimate - at_particles).logsumexp(1, keepdim=True)
        estimate = estimate + logsigmoid(at_proposals - estimate).logsumexp(1, keepdim=True) - overlap
    if not (overlap.exp().mean() >= _LEAST_OVERLAP and estimate.isfinite().all()):
        return cloud
    return cloud | {"log_weight": estimate.expand_as(log_weight)}
