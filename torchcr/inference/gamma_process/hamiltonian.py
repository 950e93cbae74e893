"""Hamiltonian moves of all the atoms at once, under their prior and a surrogate.

Atoms that overlap can trade animals freely, which leaves long thin ridges. These moves follow them.
"""

import torch
from torch import Generator, Tensor

from torchcr.inference.gamma_process.atoms import AtomPosterior, Atoms
from torchcr.inference.kernels.metropolis import accepts
from torchcr.ops.constant import Constant
from torchcr.ops.random import normal_like, uniform_like

_AUXILIARY_SD = 0.7
_STEP = 0.55
# What the prior and what one animal say about an atom's log weight, log precision and mean.
_INFORMATION = Constant([(4.0, 6.0, 0.5), (1.0, 0.2, 2.0)])


def hamiltonian_move(state: Atoms, target: AtomPosterior, generator: Generator) -> Atoms:
    """An atom's inertia must grow with its weight, yet may not depend on the position.

    So it follows from an auxiliary variable: a noisy copy of the log weight, whose density joins the target.
    """
    surrogate, steps = target.surrogate, target.surrogate.ridge_length
    auxiliary = state.atoms[0] + _AUXILIARY_SD * normal_like(state.atoms[0], generator)
    animals = auxiliary.softmax(1) * surrogate.animals
    prior, each = _INFORMATION.beside(auxiliary)[..., None, None]
    step = (
        (prior + each * animals).rsqrt()
        * (_STEP * target.reach)
        * (1.3 - uniform_like(state.depth, generator).square())
    )

    def force(atoms: Tensor) -> Tensor:
        grad = surrogate.grad(atoms).add_(target.prior_gradient(atoms, state.depth))
        grad[0].add_(auxiliary - atoms[0], alpha=_AUXILIARY_SD**-2)
        return grad

    def log_p(state: Atoms, momentum: Tensor) -> Tensor:
        kinetic = momentum.square().sum(0) + ((state.atoms[0] - auxiliary) / _AUXILIARY_SD).square()
        total = (target.log_prior(state.atoms, state.depth) - kinetic / 2).sum(1, keepdim=True)
        return total + surrogate.log_likelihood(state.atoms[0].exp()[:, None] @ state.masses)

    atoms, opening = state.atoms, normal_like(state.atoms, generator)
    momentum = torch.addcmul(opening, step, force(atoms), value=0.5)
    for remaining in reversed(range(steps)):
        atoms = torch.addcmul(atoms, step, momentum)
        momentum.addcmul_(step, force(atoms), value=1.0 if remaining else 0.5)
    end = state._replace(atoms=atoms, masses=surrogate.masses(*atoms[1:]))
    accepted = accepts(log_p(end, momentum) - log_p(state, opening), generator)
    return state.where(accepted, atoms, end.masses)
