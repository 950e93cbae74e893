"""Proposals that each change a group of atoms. Groups are disjoint, so all of them are proposed at once.

Atoms are (3, row, atom): log weight x, log precision y and mean μ. A `log_ratio` holds everything in a group's
Metropolis–Hastings ratio but the likelihood, so a proposal is right if accepting on it alone keeps the prior.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcr.inference.atoms.guide import Guide
from torchcr.ops.random import normal_like, uniform_like
from torchcr.parts.gamma_process_arrival import GammaProcessArrival
from torchcr.parts.gamma_process_prior import log_jump_density

_TYPICAL_TOTAL = 3.0  # of the weights that can be seen


class Cloud(NamedTuple):
    """Rows are chains × seasons."""

    atoms: Tensor
    masses: Tensor  # (row, atom, cell), for weights of one
    concentration: Tensor  # (row, 1)
    depth: Tensor  # (row, 1)

    def ordered(self, order: Tensor) -> "Cloud":
        """The prior is exchangeable, so the atoms may stand in any order, (row, atom)."""
        masses = self.masses.gather(1, order[..., None].expand_as(self.masses))
        return self._replace(atoms=self.atoms.gather(2, order.expand_as(self.atoms)), masses=masses)


class Proposal(NamedTuple):
    """With G groups, atom j belongs to group j mod G."""

    current: Cloud
    atoms: Tensor
    masses: Tensor
    log_ratio: Tensor  # (row, group)


class Proposer:
    def __init__(self, part: GammaProcessArrival, guide: Guide, generator: Generator) -> None:
        self._part, self._guide, self._generator = part, guide, generator
        self._seasons = len(part.kappa)
        self._half_kappa = part.kappa.repeat(len(guide.counts) // self._seasons, 1) / 2
        self.animals_per_weight = 1 + guide.counts[:, -1].abs() / _TYPICAL_TOTAL

    def log_prior(self, atoms: Tensor, depth: Tensor) -> Tensor:
        """Of each atom, up to a constant."""
        x, y, mean = atoms
        pull = (self._half_kappa * mean.square()).add_(1).mul_(y.exp())
        return log_jump_density(x, depth).add_(y, alpha=self._part.base.shape + 0.5).sub_(pull)

    def afresh(self, cloud: Cloud) -> Proposal:
        """Each atom from its prior. This is how light atoms, and those outside the study, come and go."""
        depth = cloud.depth.expand_as(cloud.atoms[0]).unflatten(0, (-1, self._seasons))
        atoms = torch.stack(self._part.draw_atoms(depth, self._generator)).flatten(1, 2)
        return Proposal(cloud, atoms, self._guide.masses(*atoms[1:]), torch.zeros_like(atoms[0]))

    def alone(self, cloud: Cloud) -> Proposal:
        """Each atom takes a random step. Its weight moves so as to keep, before that step, its share of the seen."""
        old, (stride, noise) = cloud.atoms, self._steps(cloud.atoms, 2.5)
        was_seen = cloud.masses[..., -1].log()
        old_scale = self._scale(old[0] + was_seen)
        atoms = torch.addcmul(old, noise, stride * old_scale)
        masses = self._guide.masses(*atoms[1:])
        seen = masses[..., -1].log()
        atoms[0] += was_seen - seen
        log_ratio = _hastings(noise, old_scale / self._scale(atoms[0] + seen))
        before, after = self.log_prior(torch.stack([old, atoms], 1), cloud.depth)
        return Proposal(cloud, atoms, masses, log_ratio + after - before)

    def in_pairs(self, cloud: Cloud, by_weight: bool) -> Proposal:
        """Of two neighbours, one takes a step and the other makes up the pair's weight, mean and variance.

        That leaves the arrival density almost as it was, so steps are long however many animals there are. Pairs are
        formed from noisy copies of the means and, `by_weight`, of whether an atom is heavy. Those copies are auxiliary
        variables, whose density enters the ratio.
        """
        generator, (x, _, mean) = self._generator, cloud.atoms
        key = mean + _PAIRING_SD * normal_like(mean, generator)
        threshold = uniform_like(cloud.depth, generator) * -4.0
        heavy = (uniform_like(x, generator).logit_() < (x - threshold) * 2).to(x.dtype) * by_weight
        order = self._paired(key + 1e3 * heavy)
        cloud, key, heavy = cloud.ordered(order), key.gather(1, order), heavy.gather(1, order)

        mover, partner = cloud.atoms.chunk(2, 2)
        stride, noise = self._steps(mover, _PAIR_STRIDE)
        old_scale = self._scale(mover[0] - _PAIR_EASE)
        moved = torch.addcmul(mover, noise, stride * old_scale)
        atoms = torch.cat([moved, _absorbing(mover, moved, partner)], 2)
        possible = atoms.isfinite().all(0).unflatten(1, (2, -1)).all(1)
        atoms = torch.where(possible.repeat(1, 2), atoms, cloud.atoms)

        both = torch.stack([cloud.atoms, atoms], 1)
        height = self.log_prior(both, cloud.depth) - (both[2] - key).square() / (2 * _PAIRING_SD**2)
        if by_weight:
            height += torch.nn.functional.logsigmoid((both[0] - threshold) * (4 * heavy - 2))
        # The partner is shifted in its moments (w, wμ, wμ² + wσ²), whose volume is w³σ².
        change = (height[1] - height[0]).unflatten(1, (2, -1)).sum(1)
        shift = atoms.chunk(2, 2)[1] - partner
        log_ratio = change - 3 * shift[0] + shift[1] + _hastings(noise, old_scale / self._scale(moved[0] - _PAIR_EASE))
        return Proposal(cloud, atoms, self._guide.masses(*atoms[1:]), log_ratio.masked_fill_(~possible, -math.inf))

    def _paired(self, key: Tensor) -> Tensor:
        """An order in which atoms j and j + J/2 are next to each other by `key`, at random otherwise."""
        turn, coin = uniform_like(key, self._generator).chunk(2, 1)
        # The pairs start at the first or the second atom, and either member may be the one that steps.
        first, flip = 2 * turn.argsort(1) + (uniform_like(key[:, :1], self._generator) < 0.5), coin < 0.5
        return key.argsort(1).gather(1, torch.cat([first + flip, first + ~flip], 1) % key.shape[1])

    def _steps(self, atoms: Tensor, longest: float) -> tuple[Tensor, Tensor]:
        """A random length for each atom's step, up to `longest`, and standard normal noise."""
        length = (uniform_like(atoms[0], self._generator) * -_STRIDE_RANGE).exp_() * longest
        return length * atoms.new_tensor(_UNITS)[:, None, None], normal_like(atoms, self._generator)

    def _scale(self, log_weight: Tensor) -> Tensor:
        """About how far the data let an atom of this weight move."""
        return (log_weight.exp() * self.animals_per_weight).add_(1).rsqrt_()


_UNITS = (1.0, 0.7, 0.7)
_STRIDE_RANGE = 1.5
_PAIRING_SD = 0.8
_PAIR_STRIDE, _PAIR_EASE = 2.0, 3.0


def _hastings(noise: Tensor, scale_ratio: Tensor) -> Tensor:
    """For a normal step in three dimensions, whose scale is `scale_ratio` times that of the step back."""
    return 3 * scale_ratio.log() + noise.square().sum(0) * (1 - scale_ratio.square()) / 2


def _absorbing(mover: Tensor, moved: Tensor, partner: Tensor) -> Tensor:
    """The partner that keeps the pair's first three moments; not finite where there is none."""
    x, y, mean = torch.stack([mover, moved, partner], 1)
    weight, away = x.exp(), mean - mean[2]
    weight[1].neg_()
    total = weight.sum(0)
    shift = (weight * away).sum(0) / total
    variance = (weight * (away.square() + (-y).exp())).sum(0) / total - shift.square()
    return torch.stack([total.log(), -variance.log(), mean[2] + shift])
