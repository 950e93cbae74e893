"""Normal densities, on a grid of nodes and off it, and the Ornstein–Uhlenbeck step."""

import math

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Products of smaller masses would be subnormal numbers, which are many times slower to multiply.
_SMALLEST_MASS = 1e-130


def normal_log_density(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -0.5 * ((x - mean).square() / variance + (2 * math.pi * variance).log())


def normal_on_nodes(nodes: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Masses on the last axis that sum to one, so that a density narrower than the grid makes no false spike."""
    middle = nodes[len(nodes) // 2]
    away, pull = nodes - middle, (mean - middle) / variance
    # As a product with the nodes' powers, the exponent takes one pass over the result, and so does its gradient.
    exponent = torch.cat([pull, (-0.5 / variance).expand_as(pull)], -1) @ torch.stack([away, away.square()])
    return exponent.softmax(-1) + _SMALLEST_MASS


def ou_step(x: Tensor, elapsed: Tensor, mean: Tensor, rate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Mean α + (x − α) e^(−τδ) and variance σ² (1 − e^(−2τδ)) / 2τ of the process a time δ after it was at x."""
    exponent = -rate * elapsed
    return mean + (x - mean) * exponent.exp(), (2 * exponent).expm1() * (-0.5 * variance / rate)
