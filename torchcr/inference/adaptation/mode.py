"""The posterior's mode and curvature, by Newton steps whose Hessian and line search are each one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.errors import InputError
from torchcr.inference.adaptation.hessian_blocks import HessianBlock, HessianBlocks, blocks_of
from torchcr.inference.adaptation.skew import no_skew
from torchcr.inference.adaptation.smoothing import InformationForm, information_form, scale_marginals
from torchcr.inference.memory import require_room
from torchcr.inference.target import LogDensity, gradient

_MOST_STEPS = 60
_LONGEST_STEP = 3.0
_LEAST_CURVATURE = 0.02
_DAMPINGS = (3.0, 1.0, 0.3, 0.1, 0.03)  # in units of a typical slope
_DIFFERENCE = 1e-5
_MATRICES_AT_ONCE = 12


class Laplace(NamedTuple):
    """A normal approximation, in which each smoothing scale is independent of the other parameters.

    The lists have an entry for each layer. The seasons' covariance is given the shared parameters, and their mean
    moves by (shared - `shared_mean`) @ `regression`.
    """

    mode: Tensor
    covariances: list[Tensor]  # ([season,] slot, slot)
    regression: Tensor | None  # (season, shared slot, slot)
    shared_mean: Tensor  # (1, shared slot)
    forms: list[InformationForm]
    skew: Tensor | None = None  # of the scales' marginals


def find_laplace(
    log_density: LogDensity, space: ParameterSpace, start: Tensor, batch: int, held: Tensor | None = None
) -> Laplace:
    """A smoothing scale has its joint mode at zero, so it is set to the mean of its approximate marginal instead.

    Coordinates that are `held`, (dimension,), stay at their start, and get a variance of one.
    """
    blocks = blocks_of(space)
    numbers = _MATRICES_AT_ONCE * space.size * sum(block.slots for block in blocks.each)
    require_room(numbers, space.device, f"The curvature of {space.size:,} parameters", "Use fewer terms or seasons")
    free, skew = torch.ones_like(start) if held is None else (~held).double(), no_skew(start)
    for site in blocks.penalised:
        free[space.slices[str(site.scale_site)]] = 0
    position, nudges, variances = start.clone(), _nudges(blocks, start), torch.zeros_like(start)
    probed = torch.cat([free.new_ones(1), nudges[1:] @ free]).nonzero()[:, 0]
    lengths = 0.5 ** torch.arange(-1, 9, dtype=start.dtype, device=start.device)[:, None]
    for _ in range(_MOST_STEPS):
        probes = (position + nudges[probed]).split(batch)
        values, grads = zip(*(gradient(log_density, some) for some in probes), strict=True)
        value, grads_at = values[0][0], torch.cat(grads) * free
        if not (value.isfinite() and grads_at.isfinite().all()):
            raise InputError(
                "The posterior cannot be evaluated at its starting values. Check that the priors allow them."
            )
        grad = grads_at[:1]
        changes = torch.zeros_like(nudges).index_copy(0, probed, (grads_at - grad) / _DIFFERENCE)[1:]
        covariances, regression = _inverted(blocks, changes, free)
        step = _newton_step(blocks, covariances, regression, grad, torch.inf)
        mean = position + step
        forms = [
            information_form(block, space, position, mean, covariance)
            for block, covariance in zip(blocks.each, covariances, strict=True)
        ]

        steps = [lengths * _newton_step(blocks, covariances, regression, grad, _LONGEST_STEP)]
        gain = float((step * grad).sum()) / 2
        # Far from the mode, nearly flat directions swamp a Newton step. Levenberg's damping holds them back.
        for damping in _DAMPINGS if gain > 1 and step.abs().max() > _LONGEST_STEP else ():
            damped = _inverted(blocks, changes, free, damping * float(grad.square().mean().sqrt()))
            steps.append(_newton_step(blocks, *damped, grad, _LONGEST_STEP))
        trials = position + torch.cat(steps)
        with torch.no_grad():
            log_ps = torch.cat([log_density(some) for some in trials.split(batch)]).nan_to_num(-torch.inf)
        improved = bool(log_ps.max() > value + 1e-3)
        position = trials[log_ps.argmax()].clone() if improved else position
        settled = gain < max(0.05, space.size / 500) or not improved
        for at, centre, variance, own_skew in scale_marginals(space, forms, position):
            change = (centre - position[at]).clamp(-1, 1)
            settled &= bool((change.square() < 0.1 * variance).all())
            position[at] += change
            variances[at], skew[:, at] = variance - 1, own_skew
        if settled:
            break
    for block, covariance in zip(blocks.each, covariances, strict=True):
        covariance.diagonal(dim1=-2, dim2=-1).add_(block.take(variances[None])[..., 0, :])
    return Laplace(
        position, covariances, regression, blocks.each[0].take(mean), forms, skew if blocks.penalised else None
    )


def _nudges(blocks: HessianBlocks, like: Tensor) -> Tensor:
    """No nudge, and then one for each slot. Seasons never interact, so one probe nudges that slot of them all."""
    slots = [block.slots for block in blocks.each]
    probes = torch.eye(1 + sum(slots), dtype=like.dtype, device=like.device)[:, 1:].split(slots, 1)
    parts = [probe.expand(*block.index.shape[:-1], -1, -1) for block, probe in zip(blocks.each, probes, strict=True)]
    return _DIFFERENCE * blocks.join(parts)


def _inverted(
    blocks: HessianBlocks, changes: Tensor, free: Tensor, damping: float = 0.0
) -> tuple[list[Tensor], Tensor | None]:
    """From the gradient's `changes` by each probe. The seasons are eliminated first, by a Schur complement."""
    shared, *own = blocks.each
    by_shared, by_own = changes[: shared.slots], changes[shared.slots :]
    if not own:
        return [_covariance(shared, -by_shared, free, damping)], None
    within = _covariance(own[0], -own[0].take(by_own), free, damping)
    across = own[0].take(by_shared) * shared.take(free[None]).T
    regression = across @ within
    marginal = -shared.take(by_shared) - torch.einsum("sgl,shl->gh", regression, across)
    return [_covariance(shared, marginal, free, damping), within], regression


def _covariance(block: HessianBlock, precision: Tensor, free: Tensor, damping: float) -> Tensor:
    """Scales and padding get variance one. Upward curvature counts as its mirror image, so that steps go uphill."""
    free = block.take(free[None])
    held = torch.diag_embed(1 - free[..., 0, :])
    eigenvalues, eigenvectors = torch.linalg.eigh((precision + precision.mT) / 2 * free * free.mT + held)
    curvatures = (eigenvalues.abs() + damping).clamp(min=_LEAST_CURVATURE)
    covariance = (eigenvectors / curvatures[..., None, :]) @ eigenvectors.mT
    return covariance * free * free.mT + held


def _newton_step(
    blocks: HessianBlocks, covariances: list[Tensor], regression: Tensor | None, grad: Tensor, longest: float
) -> Tensor:
    """(1, dimension). Each season's step is shortened by itself, so that one far from its mode holds up no other."""

    def shortened(step: Tensor) -> Tensor:
        return step * (longest / step.abs().amax(-1, keepdim=True)).clamp(max=1) if step.numel() else step

    shared, *own = (block.take(grad) for block in blocks.each)
    if regression is None:
        return shortened(shared @ covariances[0])
    step = shortened((shared + (own[0] @ regression.mT).sum(0)) @ covariances[0])
    return blocks.join([step, step @ regression + shortened(own[0] @ covariances[1])])
