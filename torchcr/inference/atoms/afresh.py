"""Every atom is proposed from its prior, and is accepted or not by itself.

This is how light atoms, and those outside the study, come and go.
"""

import torch
from torch import Generator
from torch.nn.functional import pad

from torchcr.inference.atoms.cloud import Cloud, Target
from torchcr.ops.random import uniform_like

_AT_ONCE = 5


def afresh(cloud: Cloud, target: Target, generator: Generator) -> Cloud:
    """The atoms are taken a few at a time, in random order, by a Gibbs draw among all the subsets to accept."""
    (rows, size), device = cloud.atoms.shape[1:], cloud.atoms.device
    depth = cloud.depth.expand(rows, size).unflatten(0, (-1, len(target.part.kappa)))
    atoms = torch.stack(target.part.draw_atoms(depth, generator)).flatten(1, 2)
    masses, old = target.guide.masses(*atoms[1:]), cloud.masses * cloud.atoms[0].exp()[..., None]

    spare, bits = -size % _AT_ONCE, torch.arange(_AT_ONCE, device=device)
    subsets = (torch.arange(2**_AT_ONCE, device=device)[:, None] >> bits & 1).to(atoms.dtype)
    order = torch.randperm(size + spare, generator=generator, device=device)
    changes = pad(masses * atoms[0].exp()[..., None] - old, (0, 0, 0, spare))[:, order].split(_AT_ONCE, 1)
    gumbel = -(-uniform_like(atoms.new_empty(len(changes), rows, len(subsets)), generator).log()).log()
    mass, chosen = old.sum(1, keepdim=True), []
    for change, noise in zip(changes, gumbel, strict=True):
        candidates = torch.baddbmm(mass, subsets.expand(rows, -1, -1), change)
        chosen.append((target.guide.log_likelihood(candidates) + noise).argmax(1, keepdim=True))
        mass = candidates.gather(1, chosen[-1][..., None].expand_as(mass))
    return cloud.where(subsets[torch.cat(chosen, 1)].flatten(1)[:, order.argsort()[:size]] > 0, atoms, masses)
