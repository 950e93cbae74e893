"""Proposals for every atom at once, each of which is accepted or not by itself."""

import torch
from torch import Generator, Tensor

from torchcr.inference.gamma_process.additive import accepted_changes
from torchcr.inference.gamma_process.atoms import AtomPosterior, Atoms
from torchcr.ops.random import normal_like, uniform_like

_SLIDING, _SLIDES = 10, 4
_LONGEST_SLIDE, _WIDENING = 5.0, 0.1


def independence_move(state: Atoms, target: AtomPosterior, generator: Generator) -> Atoms:
    """Each atom is proposed from its prior. This is how light atoms, and those that cannot be seen, come and go."""
    depth = state.depth.expand_as(state.atoms[0]).unflatten(0, (-1, len(target.part.kappa)))
    atoms = torch.stack(target.part.draw_atoms(depth, generator)).flatten(1, 2)
    return _settled(
        state, atoms, target.surrogate.masses(*atoms[1:]), torch.zeros_like(atoms[0]), 0.0, target, generator
    )


def random_walk_move(state: Atoms, target: AtomPosterior, generator: Generator) -> Atoms:
    """Atoms take long steps in time, and their weights make up for the change in their chance of being seen.

    Of a wave before the study the data know only how many of it were left, so however heavy it is it can go far. The
    atoms with the most animals seen are the ones to slide, and sliding does not change which those are.
    """
    seen = state.atoms[0].exp() * state.masses.sum(2)
    index = seen.topk(min(_SLIDING, seen.shape[1])).indices
    cells = index[..., None].expand(-1, -1, state.masses.shape[2])
    some = state._replace(atoms=state.atoms.take_along_dim(index[None], 2), masses=state.masses.gather(1, cells))
    others = torch.bmm(state.atoms[0].exp().scatter(1, index, 0.0)[:, None], state.masses)
    for _ in range(_SLIDES):
        log_weight, log_precision, mean = some.atoms
        stride = _LONGEST_SLIDE * (-2 * uniform_like(mean, generator)).exp()
        wider, later = normal_like(some.atoms[1:], generator) * stride
        log_precision, mean = log_precision - _WIDENING * wider, mean + later
        masses = target.surrogate.masses(log_precision, mean)
        atoms = torch.stack([log_weight + (some.masses.sum(2) / masses.sum(2)).log(), log_precision, mean])
        before, after = target.log_prior(torch.stack([some.atoms, atoms], 1), state.depth)
        some = _settled(
            some, atoms, masses, (after - before).nan_to_num(-1e30, -1e30, -1e30), others, target, generator
        )
    atoms = state.atoms.scatter(2, index.expand_as(some.atoms), some.atoms)
    return state._replace(atoms=atoms, masses=state.masses.scatter(1, cells, some.masses))


def _settled(
    state: Atoms,
    atoms: Tensor,
    masses: Tensor,
    log_ratio: Tensor,
    others: Tensor | float,
    target: AtomPosterior,
    generator: Generator,
) -> Atoms:
    """`log_ratio`, (row, atom), is all of each atom's Metropolis–Hastings ratio but the surrogate's part, to which any
    atoms outside the cloud add the mass `others`.
    """
    old = state.masses * state.atoms[0].exp()[..., None]
    mass, changes = old.sum(1, keepdim=True) + others, masses * atoms[0].exp()[..., None] - old
    return state.where(accepted_changes(mass, changes, log_ratio, target.surrogate, generator), atoms, masses)
