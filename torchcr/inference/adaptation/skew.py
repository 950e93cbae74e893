"""A monotone map that gives a normal coordinate the skew of a smoothing scale's marginal."""

import torch
from torch import Tensor

_STRONGEST = 0.9  # of curve over slope; at one the map would be flat on one side


def no_skew(like: Tensor) -> Tensor:
    """(5, dimension): the level a, slope b, curve c, corner y₀ and width w of the identity."""
    return like.new_tensor([0.0, 1.0, 0.0, 0.0, 1.0])[:, None].repeat(1, len(like))


def fitted_skew(nodes: Tensor, weights: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The map that takes Normal(mean, sd) closest to a marginal with these weights, both (node, coordinate)."""
    scores = torch.special.ndtri((weights.cumsum(0) - weights / 2).clamp(1e-9, 1 - 1e-9))
    away, corner, width = (scores + 1) * sd, mean - sd, 2 * sd
    curved = -away.hypot(width)

    def centred(x: Tensor) -> Tensor:
        return x - (weights * x).sum(0)

    def slope_on(x: Tensor, y: Tensor) -> Tensor:
        return (weights * x * y).sum(0) / (weights * x.square()).sum(0).clamp(min=1e-300)

    x, y, wanted = centred(away), centred(curved), centred(nodes)
    curve = slope_on(y - slope_on(x, y) * x, wanted)
    ratio = (curve / slope_on(x, wanted - curve * y)).nan_to_num(0.0).clamp(-_STRONGEST, _STRONGEST)
    slope = slope_on(x + ratio * y, wanted).clamp(0.2, 5)
    level = (weights * (nodes - slope * (away + ratio * curved))).sum(0)
    return torch.stack([level, slope, ratio * slope, corner, width])


def skewed(y: Tensor, skew: Tensor) -> tuple[Tensor, Tensor]:
    """x = a + b (y − y₀) − c √((y − y₀)² + w²), (chain, dimension), and its log Jacobian, (chain,)."""
    level, slope, curve, corner, width = skew
    away = y - corner
    radius = away.hypot(width)
    x = torch.addcmul(torch.addcmul(level, slope, away), curve, radius, value=-1)
    return x, torch.addcmul(slope, curve, away / radius, value=-1).log().sum(1)


def unskewed(x: Tensor, skew: Tensor) -> Tensor:
    level, slope, curve, corner, width = skew
    x, span = x - level, slope.square() - curve.square()
    return corner + (slope * x + curve * (x.square() + width.square() * span).sqrt()) / span
