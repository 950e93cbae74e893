"""Pólya–Gamma draws, at one cost for every b and c."""

import math

import torch
from torch import Generator, Tensor

from torchcr.ops.random import gamma, normal_like, uniform_like

_LEADING_TERMS = 3
# From this |c| on, the whole distribution is nearer an inverse Gaussian than the series' remainder is.
_INVERSE_GAUSSIAN_FROM = 14.0
# Closer to 0 the closed-form cumulants cancel to noise, while the remainder has all but stopped depending on c.
_SMALLEST_REMAINDER_C = 0.05


def polya_gamma(b: Tensor, c: Tensor, generator: Generator) -> Tensor:
    """Draws of PG(b, c) = Σₖ gₖ / (2π²(k − ½)² + c²/2), gₖ ~ Gamma(b, 1), and 0 where b = 0. Arguments broadcast.

    The first three terms are drawn exactly. The rest are replaced by a shifted inverse Gaussian with their mean,
    variance and third cumulant. For |c| ≥ 14 that stands for the whole sum, as PG(b, c) tends to an inverse Gaussian
    at the rate exp(−|c|).

    So three cumulants are exact (to a relative 1e-6) and the fourth is within 0.05%. For 1 ≤ b ≤ 1e6 the total
    variation distance from PG(b, c), found by inverting both characteristic functions on a grid of b and c, is below
    3e-4.
    """
    dtype = torch.result_type(b, c)
    b, c = torch.broadcast_tensors(b.double(), c.double())
    weights, shift, mean, variance = _decompose(c)
    leading = (gamma(b.expand_as(weights), generator) * weights).sum(0)
    remainder = shift + mean * _unit_inverse_gaussian(variance / (b * mean.square()), generator)
    # The shift can be very slightly negative, which could show only for b far below 1.
    return torch.addcmul(leading, b, remainder).clamp_(min=0).where(b != 0, 0.0).to(dtype)


def _decompose(c: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """At b = 1: the leading terms' weights (term, ...), and the remainder's shift and inverse Gaussian moments."""
    c = c.abs()
    has_leading_terms = c < _INVERSE_GAUSSIAN_FROM
    half_integers = torch.arange(0.5, _LEADING_TERMS, dtype=c.dtype, device=c.device)
    rates_at_zero = (2 * math.pi**2 * half_integers.square()).view(-1, *[1] * c.dim())
    weights = has_leading_terms / torch.addcmul(rates_at_zero, c, c, value=0.5)

    c = c.clamp(min=_SMALLEST_REMAINDER_C)
    removed = has_leading_terms / torch.addcmul(rates_at_zero, c, c, value=0.5)
    removed_squared = removed.square()
    first, second, third = _cumulants(c)
    variance = second - removed_squared.sum(0)
    # An inverse Gaussian's third cumulant is 3 variance² / mean.
    mean = 3 * variance.square() / (third - 2 * (removed_squared * removed).sum(0))
    return weights, first - removed.sum(0) - mean, mean, variance


def _cumulants(c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first three cumulants of PG(1, c) for c > 0. Each is −(1/c) d/dc of the one before."""
    tanh = (c / 2).tanh()
    quarter_sech_squared = (1 - tanh.square()) / 4
    c_squared = c.square()
    first = tanh / (2 * c)
    second = (first - quarter_sech_squared) / c_squared
    third = (3 * second - 2 * first * quarter_sech_squared) / c_squared
    return first, second, third


def _unit_inverse_gaussian(variance: Tensor, generator: Generator) -> Tensor:
    """Inverse Gaussian draws of mean 1, by the method of Michael, Schucany and Haas, from the root that is stable."""
    w = normal_like(variance, generator).square_() * variance / 2
    root = 1 + w + (w * (w + 2)).sqrt()
    return root.where(uniform_like(root, generator) * (1 + root) < 1, root.reciprocal())
