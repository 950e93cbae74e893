"""Hamiltonian moves of all the atoms at once, under their prior and a guide.

Atoms that overlap can trade animals freely, which leaves long thin ridges. These moves follow them.
"""

import torch
from torch import Generator, Tensor

from torchcr.inference.gamma_process.atoms import Cloud, Target
from torchcr.inference.kernels.metropolis import accepts
from torchcr.ops.random import normal_like, uniform_like

_ANCHOR_SD = 0.7
_STEP = 0.55
# What the prior and what one animal say about an atom's log weight, log precision and mean.
_PRIOR_INFORMATION, _ANIMAL_INFORMATION = (4.0, 6.0, 0.5), (1.0, 0.2, 2.0)


def glide(cloud: Cloud, target: Target, generator: Generator) -> Cloud:
    """An atom's inertia must grow with its weight, yet may not depend on the position.

    So it follows from an anchor: a noisy copy of the log weight, whose density joins the target.
    """
    guide, steps = target.guide, target.guide.ridge_length
    anchor = cloud.atoms[0] + _ANCHOR_SD * normal_like(cloud.atoms[0], generator)
    animals = anchor.softmax(1) * guide.animals
    prior, each = (anchor.new_tensor(x)[:, None, None] for x in (_PRIOR_INFORMATION, _ANIMAL_INFORMATION))
    step = (
        (prior + each * animals).rsqrt()
        * (_STEP * target.reach)
        * (1.3 - uniform_like(cloud.depth, generator).square())
    )

    def force(atoms: Tensor) -> Tensor:
        slope = guide.slope(atoms).add_(target.prior_slope(atoms, cloud.depth))
        slope[0].add_(anchor - atoms[0], alpha=_ANCHOR_SD**-2)
        return slope

    def height(cloud: Cloud, momentum: Tensor) -> Tensor:
        kinetic = momentum.square().sum(0) + ((cloud.atoms[0] - anchor) / _ANCHOR_SD).square()
        total = (target.log_prior(cloud.atoms, cloud.depth) - kinetic / 2).sum(1, keepdim=True)
        return total + guide.log_likelihood(cloud.atoms[0].exp()[:, None] @ cloud.masses)

    atoms, opening = cloud.atoms, normal_like(cloud.atoms, generator)
    momentum = torch.addcmul(opening, step, force(atoms), value=0.5)
    for remaining in reversed(range(steps)):
        atoms = torch.addcmul(atoms, step, momentum)
        momentum.addcmul_(step, force(atoms), value=1.0 if remaining else 0.5)
    end = cloud._replace(atoms=atoms, masses=guide.masses(*atoms[1:]))
    accepted = accepts(height(end, momentum) - height(cloud, opening), generator)
    return cloud.where(accepted, atoms, end.masses)
