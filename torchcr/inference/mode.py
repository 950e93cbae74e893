"""The posterior's mode and curvature, by Newton steps whose Hessian and line search are each one batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Site
from torchcr.errors import InputError

LogDensity = Callable[[Tensor], Tensor]
"""(chain, dimension) -> (chain,)"""

_MOST_STEPS = 60
_LONGEST_STEP = 3.0
_LEAST_CURVATURE = 0.02
_DIFFERENCE = 1e-5


class Block(NamedTuple):
    """What the data say of a spline's or random effect's coefficients u, with everything else integrated out.

    In the rotated coordinates v = u @ rotation, the log likelihood is Σ pull · v − information · v² / 2.
    """

    site: str
    rotation: Tensor
    information: Tensor
    pull: Tensor


class Laplace(NamedTuple):
    """A normal approximation, in which each smoothing scale is independent of the other parameters."""

    mode: Tensor
    covariance: Tensor
    blocks: list[Block]


def gradient(log_density: LogDensity, position: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        value = log_density(position)
        return value.detach(), torch.autograd.grad(value.sum(), position)[0]


def find_laplace(log_density: LogDensity, space: ParameterSpace, start: Tensor, batch: int) -> Laplace:
    """A smoothing scale has its joint mode at zero, so it is set to the mean of its approximate marginal instead."""
    penalised = [site for site in space.sites.values() if site.scale_site]
    free = torch.ones_like(start, dtype=torch.bool)
    for site in penalised:
        free[space.slices[str(site.scale_site)]] = False
    position, hessian = start.clone(), _Hessian(log_density, space, batch)
    lengths = 0.5 ** torch.arange(-1, 9, dtype=start.dtype, device=start.device)[:, None]
    for _ in range(_MOST_STEPS):
        value, slope, curvature = hessian(position)
        if not (value.isfinite() and curvature.isfinite().all()):
            raise InputError(
                "The posterior cannot be evaluated at its starting values. Check that the priors allow them."
            )
        # Directions of upward curvature are treated as their mirror image, so that each step goes uphill.
        eigenvalues, eigenvectors = torch.linalg.eigh(
            -curvature * (free & free[:, None]) + torch.diag((~free).double())
        )
        covariance = (eigenvectors / eigenvalues.abs().clamp(min=_LEAST_CURVATURE)) @ eigenvectors.T
        step = covariance @ (slope * free)
        expected_gain = float(step @ slope) / 2
        blocks = [_block(site, space, position, position + step, covariance) for site in penalised]

        trials = position + lengths * step * (_LONGEST_STEP / step.abs().max()).clamp(max=1)
        with torch.no_grad():
            heights = torch.cat([log_density(some) for some in trials.split(batch)]).nan_to_num(-torch.inf)
        improved = bool(heights.max() > value + 1e-3)
        position = trials[heights.argmax()].clone() if improved else position
        settled = expected_gain < 0.05 or not improved
        for block, site in zip(blocks, penalised, strict=True):
            at = space.slices[str(site.scale_site)].start
            mean, variance = _scale_marginal(block, site, space, position[at])
            change = (mean - position[at]).clamp(-1, 1)
            settled &= bool(change.square() < 0.1 * variance)
            position[at] += change
            covariance[at, at] = variance
        if settled:
            break
    return Laplace(position, covariance, blocks)


def prior_precision(site: Site, space: ParameterSpace, scale_position: Tensor) -> Tensor:
    """Of each of a penalised site's coordinates, given the coordinate of its scale."""
    transform = space.transforms[str(site.scale_site)]
    assert transform is not None
    return (site.unit / transform(scale_position)).square()


def _block(site: Site, space: ParameterSpace, position: Tensor, mean: Tensor, covariance: Tensor) -> Block:
    where = space.slices[site.name]
    variances, rotation = torch.linalg.eigh(covariance[where, where])
    information = 1 / variances - prior_precision(site, space, position[space.slices[str(site.scale_site)]])
    return Block(
        site.name, rotation, information.clamp(min=0), (mean[where] @ rotation) / variances * (information > 0)
    )


def _scale_marginal(block: Block, site: Site, space: ParameterSpace, current: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of the scale's coordinate, with the block's coefficients integrated out."""
    scale_site, transform = space.sites[str(site.scale_site)], space.transforms[str(site.scale_site)]
    assert transform is not None and scale_site.prior is not None
    grid = current + torch.linspace(-7, 5, 481, dtype=current.dtype, device=current.device)
    precision = prior_precision(site, space, grid)[:, None]
    evidence = (block.pull.square() / (block.information + precision) - (block.information / precision).log1p()) / 2
    scale = transform(grid)
    weights = (
        evidence.sum(1) + scale_site.prior.log_prob(scale) + transform.log_abs_det_jacobian(grid, scale)
    ).softmax(0)
    mean = weights @ grid
    return mean, weights @ (grid - mean).square() + 1e-4


class _Hessian:
    """Differences of gradients. Parameters of different seasons never interact, so one probe nudges one of each."""

    def __init__(self, log_density: LogDensity, space: ParameterSpace, batch: int) -> None:
        self._log_density, self._batch = log_density, batch
        season = np.full(space.size, -1)
        for name, site in space.sites.items():
            season[space.slices[name]] = -1 if site.seasons is None else site.seasons
        probe = np.zeros(space.size, dtype=np.int64)
        for group in np.unique(season):
            probe[season == group] = np.arange((season == group).sum()) + (group >= 0) * (season < 0).sum()
        self._probe, self._season = (torch.tensor(x, device=space.device) for x in (probe, season))
        self._nudges = (
            _DIFFERENCE * (torch.arange(-1, probe.max() + 1, device=space.device)[:, None] == self._probe).double()
        )

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log density, its gradient and its Hessian."""
        results = [gradient(self._log_density, some) for some in (position + self._nudges).split(self._batch)]
        gradients = torch.cat([slopes for _, slopes in results])
        rows = ((gradients[1:] - gradients[0]) / _DIFFERENCE)[self._probe]
        known = ((self._season[:, None] < 0) | (self._season[:, None] == self._season)).double()
        return results[0][0][0], gradients[0], (rows * known + (rows * known).T) / (known + known.T).clamp(min=1)
