"""Moves of the concentration α and the depth, which the weights must follow if either is to get anywhere."""

import torch
from torch import Generator, Tensor

from torchcr.inference.gamma_process.atoms import Cloud, Target
from torchcr.inference.kernels.metropolis import accepts
from torchcr.model.arrival.gamma_process_prior import log_jump_density
from torchcr.ops.random import categorical, gamma, uniform_like

_CANDIDATES = 8
_SCALE_RUNG, _STRETCH_RUNG = 0.3, 0.15


def concentrate(cloud: Cloud, target: Target, generator: Generator) -> Cloud:
    """α is proposed from its conditional under a prior flat in log α."""
    proposed = gamma(torch.full_like(cloud.depth, cloud.atoms.shape[2] + 1), generator) / cloud.depth
    both = torch.cat([cloud.concentration, proposed], 1)
    accepted = accepts((target.log_concentration_prior(both) + both.log()).diff(), generator)
    return cloud._replace(concentration=proposed.where(accepted, cloud.concentration))


def rescale(cloud: Cloud, target: Target, generator: Generator) -> Cloud:
    """Scale all the weights, which the likelihood cannot notice."""
    shift = _ladder(cloud, _SCALE_RUNG, generator)
    concentration = cloud.concentration.expand_as(shift)
    return _chosen(
        cloud, cloud.atoms[0, :, None] + shift[..., None], cloud.depth - shift, concentration, 0.0, target, generator
    )


def stretch(cloud: Cloud, target: Target, generator: Generator) -> Cloud:
    """Divide α and the weights by a factor, and stretch by that factor the log weights below a random level.

    Log weights lie 1/α apart, so this is what a change of α means for the light atoms. The level is about the weight
    of √n animals, above which the data would object.
    """
    log_factor = _ladder(cloud, _STRETCH_RUNG, generator)
    level = 4 * uniform_like(cloud.depth, generator) - 1.5 - target.guide.animals.log1p() / 2
    every = torch.cat([cloud.atoms[0], -cloud.depth], 1)
    below = (every - (level + cloud.concentration.log())).clamp_(max=0)
    every = torch.addcmul(every[:, None] - log_factor[..., None], below[:, None], log_factor.expm1()[..., None])
    log_jacobian = ((below < 0).sum(1, keepdim=True) - 1) * log_factor
    concentration = cloud.concentration * (-log_factor).exp()
    return _chosen(cloud, every[..., :-1], -every[..., -1], concentration, log_jacobian, target, generator)


def _ladder(cloud: Cloud, rung: float, generator: Generator) -> Tensor:
    """Evenly spaced steps, (row, candidate), with zero in a random place among them."""
    place, spacing = uniform_like(cloud.depth.expand(-1, 2), generator).split(1, 1)
    return (torch.arange(_CANDIDATES, device=place.device) - (place * _CANDIDATES).floor()) * (spacing + 0.5) * rung


def _chosen(
    cloud: Cloud,
    log_weight: Tensor,
    depth: Tensor,
    concentration: Tensor,
    log_jacobian: Tensor | float,
    target: Target,
    generator: Generator,
) -> Cloud:
    """A Gibbs draw among candidates, (row, candidate[, atom]), that a group of transformations makes of each other."""
    atoms = log_weight.shape[2]
    height = target.log_concentration_prior(concentration) + (atoms + 1) * concentration.log() + atoms * depth.log()
    height += log_jump_density(log_weight, depth[..., None]).sum(2) - concentration * depth + log_jacobian
    height += target.guide.log_likelihood(torch.bmm(log_weight.exp(), cloud.masses))
    choice = categorical(height.nan_to_num_(-torch.inf, -torch.inf, -torch.inf), generator)[:, None]
    chosen = log_weight.take_along_dim(choice[..., None], 1).transpose(0, 1)
    return Cloud(
        torch.cat([chosen, cloud.atoms[1:]]), cloud.masses, concentration.gather(1, choice), depth.gather(1, choice)
    )
