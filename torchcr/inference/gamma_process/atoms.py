"""The atoms as the walk holds them, and the density that it keeps. Rows are chains × seasons."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.design.priors import is_inside
from torchcr.inference.gamma_process.surrogate import AtomSurrogate
from torchcr.model.arrival.gamma_process_arrival import GammaProcessArrival
from torchcr.model.arrival.gamma_process_prior import log_jump_density


class Atoms(NamedTuple):
    atoms: Tensor  # (3, row, atom): log weight, log precision and mean
    masses: Tensor  # (row, atom, cell): what each would put in the surrogate's cells with a weight of one
    concentration: Tensor  # (row, 1)
    depth: Tensor  # (row, 1)

    def where(self, accepted: Tensor, atoms: Tensor, masses: Tensor) -> "Atoms":
        """With the proposed atoms in the places `accepted`, (row, atom or 1)."""
        atoms, masses = atoms.where(accepted, self.atoms), masses.where(accepted[..., None], self.masses)
        return self._replace(atoms=atoms, masses=masses)


class AtomPosterior:
    """The prior times a surrogate. `reach`, at most 1, shortens the steps for a density narrower than that."""

    def __init__(self, part: GammaProcessArrival, surrogate: AtomSurrogate, reach: Tensor | float = 1.0) -> None:
        self.part, self.surrogate, self.reach = part, surrogate, reach
        self._half_kappa = part.kappa.repeat(len(surrogate.counts) // len(part.kappa), 1) / 2

    def log_prior(self, atoms: Tensor, depth: Tensor) -> Tensor:
        """Of each atom given the depth, up to a constant."""
        log_weight, log_precision, mean = atoms
        pull = (self._half_kappa * mean.square()).add_(1).mul_(log_precision.exp())
        return log_jump_density(log_weight, depth).add_(log_precision, alpha=self.part.base.shape + 0.5).sub_(pull)

    def prior_gradient(self, atoms: Tensor, depth: Tensor) -> Tensor:
        """The gradient of `log_prior`."""
        weight, precision = atoms[:2].exp()
        gap, pull = (weight * depth.expm1()).clamp_(1e-300, 700), self._half_kappa * atoms[2] * precision
        by_log_precision = self.part.base.shape + 0.5 - torch.addcmul(precision, pull, atoms[2])
        return torch.stack([(gap / gap.expm1()).sub_(weight), by_log_precision, -2 * pull])

    def log_concentration_prior(self, concentration: Tensor) -> Tensor:
        prior = self.part.concentration_prior
        return prior.log_prob(concentration).where(is_inside(prior, concentration), -torch.inf)
