"""Moves of the concentration α and the depth, which the weights must follow if either is to get anywhere."""

import torch
from torch import Generator, Tensor

from torchcr.inference.gamma_process.atoms import AtomPosterior, Atoms
from torchcr.inference.kernels.metropolis import accepts
from torchcr.model.arrival.gamma_process_prior import log_jump_density
from torchcr.ops.random import categorical, gamma, uniform_like

_CANDIDATES = 8
_SCALE_RUNG, _STRETCH_RUNG = 0.3, 0.15


def concentrate(state: Atoms, target: AtomPosterior, generator: Generator) -> Atoms:
    """α is proposed from its conditional under a prior flat in log α."""
    proposed = gamma(torch.full_like(state.depth, state.atoms.shape[2] + 1), generator) / state.depth
    both = torch.cat([state.concentration, proposed], 1)
    accepted = accepts((target.log_concentration_prior(both) + both.log()).diff(), generator)
    return state._replace(concentration=proposed.where(accepted, state.concentration))


def rescale(state: Atoms, target: AtomPosterior, generator: Generator) -> Atoms:
    """Scale all the weights, which the likelihood cannot notice."""
    shift = _ladder(state, _SCALE_RUNG, generator)
    concentration = state.concentration.expand_as(shift)
    return _chosen(
        state, state.atoms[0, :, None] + shift[..., None], state.depth - shift, concentration, 0.0, target, generator
    )


def stretch(state: Atoms, target: AtomPosterior, generator: Generator) -> Atoms:
    """Divide α and the weights by a factor, and stretch by that factor the log weights below a random level.

    Log weights lie 1/α apart, so this is what a change of α means for the light atoms. The level is about the weight
    of √n animals, above which the data would object.
    """
    log_factor = _ladder(state, _STRETCH_RUNG, generator)
    level = 4 * uniform_like(state.depth, generator) - 1.5 - target.surrogate.animals.log1p() / 2
    every = torch.cat([state.atoms[0], -state.depth], 1)
    below = (every - (level + state.concentration.log())).clamp_(max=0)
    every = torch.addcmul(every[:, None] - log_factor[..., None], below[:, None], log_factor.expm1()[..., None])
    log_jacobian = ((below < 0).sum(1, keepdim=True) - 1) * log_factor
    concentration = state.concentration * (-log_factor).exp()
    return _chosen(state, every[..., :-1], -every[..., -1], concentration, log_jacobian, target, generator)


def _ladder(state: Atoms, rung: float, generator: Generator) -> Tensor:
    """Evenly spaced steps, (row, candidate), with zero in a random place among them."""
    place, spacing = uniform_like(state.depth.expand(-1, 2), generator).split(1, 1)
    return (torch.arange(_CANDIDATES, device=place.device) - (place * _CANDIDATES).floor()) * (spacing + 0.5) * rung


def _chosen(
    state: Atoms,
    log_weight: Tensor,
    depth: Tensor,
    concentration: Tensor,
    log_jacobian: Tensor | float,
    target: AtomPosterior,
    generator: Generator,
) -> Atoms:
    """A Gibbs draw among candidates, (row, candidate[, atom]), that a group of transformations makes of each other."""
    atoms = log_weight.shape[2]
    log_p = target.log_concentration_prior(concentration) + (atoms + 1) * concentration.log() + atoms * depth.log()
    log_p += log_jump_density(log_weight, depth[..., None]).sum(2) - concentration * depth + log_jacobian
    log_p += target.surrogate.log_likelihood(torch.bmm(log_weight.exp(), state.masses))
    choice = categorical(log_p.nan_to_num_(-torch.inf, -torch.inf, -torch.inf), generator)[:, None]
    chosen = log_weight.take_along_dim(choice[..., None], 1).transpose(0, 1)
    return Atoms(
        torch.cat([chosen, state.atoms[1:]]), state.masses, concentration.gather(1, choice), depth.gather(1, choice)
    )
