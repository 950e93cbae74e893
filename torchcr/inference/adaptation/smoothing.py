"""What a normal approximation says of splines and random effects, and so of their scales."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Site
from torchcr.inference.adaptation.hessian_blocks import HessianBlock, blocks_of, gathered
from torchcr.inference.adaptation.skew import fitted_skew


class InformationForm(NamedTuple):
    """What the data say of a layer's penalised coefficients u, with the rest of the layer integrated out.

    In the rotated coordinates v = u @ rotation, the log likelihood is Σ pull · v − information · v² / 2.
    """

    rotation: Tensor  # ([season,] slot, slot), block-diagonal by site
    information: Tensor  # ([season,] 1, slot)
    pull: Tensor
    precision: Tensor  # information and prior together, at the scales where they were found


def prior_precision(site: Site, space: ParameterSpace, scale_position: Tensor) -> Tensor:
    """Of each of a penalised site's coordinates, given the coordinate of its scale."""
    transform = space.transforms[str(site.scale_site)]
    assert transform is not None
    return (site.unit / transform(scale_position)).square()


def prior_precisions(space: ParameterSpace, position: Tensor) -> Tensor:
    """(chain, scale), in the order that a layer's `scale` refers to."""
    sites = blocks_of(space).penalised
    return torch.cat([prior_precision(s, space, position[:, space.slices[str(s.scale_site)]]) for s in sites], 1)


def information_form(
    block: HessianBlock, space: ParameterSpace, position: Tensor, mean: Tensor, covariance: Tensor
) -> InformationForm:
    """`covariance` is the layer's at the scales of `position`, and `mean` is (1, dimension)."""
    size, real = len(block.penalised), block.real[..., None, block.penalised]
    rotation = covariance.new_zeros(*covariance.shape[:-2], size, size)
    variances, start = covariance.new_ones(real.shape), 0
    if not size:
        return InformationForm(rotation, variances, variances, variances)
    for site_slots in block.penalised_sites:
        within, where = (
            covariance[..., site_slots, site_slots],
            slice(start, start + site_slots.stop - site_slots.start),
        )
        # Padding is made the widest, so that it comes last among the directions as it does among the slots.
        padding = ~block.real[..., site_slots] * within.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
        variances[..., 0, where], rotation[..., where, where] = torch.linalg.eigh(within + padding.diag_embed())
        start = where.stop
    rotation = rotation * (real & real.mT) + (~real[..., 0, :]).diag_embed()
    prior = gathered(prior_precisions(space, position[None]), block.scale)
    information = (1 / variances - prior).clamp(min=0) * real
    pull = block.take(mean)[..., block.penalised] @ rotation / variances * (information > 0)
    return InformationForm(rotation, information, pull, information + prior)


def scale_marginals(
    space: ParameterSpace, forms: list[InformationForm], position: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Each scale site's coordinates, and their means, variances and skews with the coefficients integrated out."""
    blocks = blocks_of(space)
    if not blocks.penalised:
        return
    grid = position + torch.linspace(-7, 5, 481, dtype=position.dtype, device=position.device)[:, None]
    precisions = prior_precisions(space, grid)
    log_evidence = torch.zeros_like(precisions)
    for block, (_, information, pull, _) in zip(blocks.each, forms, strict=True):
        precision, information = precisions[:, block.scale.flatten()], information.flatten()
        terms = pull.flatten().square() / (information + precision) - (information / precision).log1p()
        log_evidence.index_add_(1, block.scale.flatten(), terms / 2)
    names = [str(site.scale_site) for site in blocks.penalised]
    for name, own in zip(names, log_evidence.split([len(space.sites[name].start) for name in names], 1), strict=True):
        at, prior, transform = space.slices[name], space.sites[name].prior, space.transforms[name]
        assert transform is not None and prior is not None
        nodes, scale = grid[:, at], transform(grid[:, at])
        weights = (own + prior.log_prob(scale) + transform.log_abs_det_jacobian(nodes, scale)).softmax(0)
        mean = (weights * nodes).sum(0)
        variance = (weights * (nodes - mean).square()).sum(0) + 1e-4
        yield at, mean, variance, fitted_skew(nodes, weights, mean, variance.sqrt())
