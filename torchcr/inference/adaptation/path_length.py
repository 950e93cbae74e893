"""The length of Hamiltonian paths, adapted across the batch of chains.

The criterion is of the kind that ChEES and SNAPER use: the expected squared jump, for each unit of path. Here it is
that of the slowest coordinates, and of their distances from the centre, which are what R-hat watches. A longer path
pays while the jump grows faster than the cost, and the end velocities give that growth at no cost.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.inference.records import saved

_MEMORY = 0.15  # the weight of the latest transition in the running means
_LEARNING_RATE, _STEEPEST = 0.05, 3.0
_STEPS_OF_OVERHEAD = 5  # what a transition costs besides its steps
_FOCUS = 4  # the power of its slowness that weights each coordinate


@saved
class Jumps(NamedTuple):
    """Running means over the chains. Each is (2, dimension): of the coordinates, and of their absolute deviations."""

    mean: Tensor
    variance: Tensor
    squared_jump: Tensor  # over twice the variance, so about 1 − the autocorrelation

    @classmethod
    def before_any(cls, positions: Tensor) -> "Jumps":
        """From draws, (draw, dimension)."""
        features = _features(positions, positions.mean(0))
        return cls(features.mean(1), features.var(1) + 1e-12, torch.full_like(features[:, 0], 0.5))

    def slow_jump(self) -> float:
        """That of a coordinate among the slowest tenth."""
        return float(self.squared_jump.amin(0).quantile(0.1))


def adapted_length(
    length: float, steps: float, jumps: Jumps, start: Tensor, end: Tensor, extension: Tensor, acceptance: Tensor
) -> tuple[float, Jumps]:
    """One step of stochastic ascent, from a path's `start`, its `end` and ∂end/∂log length, each (chain, dimension)."""
    centre = jumps.mean[0]
    before = _features(start, centre)
    change = _features(end, centre) - before
    growth = change * torch.stack([extension, extension * (end - centre).sign()])

    def accepted(x: Tensor) -> Tensor:
        return (x * acceptance[:, None]).nan_to_num(0.0, 0.0, 0.0).mean(1) / jumps.variance

    weight = ((jumps.squared_jump + 0.01) ** -_FOCUS).flatten()
    slow_jump = float(weight @ jumps.squared_jump.flatten() / weight.sum()) + 0.01
    elasticity = float(weight @ accepted(growth).flatten() / weight.sum()) / slow_jump
    # A coordinate that has all but forgotten its start has little to gain, and its growth is mostly noise.
    gain = min(max(elasticity, -_STEEPEST), _STEEPEST) * max(0.0, 1 - slow_jump)
    latest = before.mean(1), (before - jumps.mean[:, None]).square().mean(1) + 1e-12, accepted(change.square() / 2)
    jumps = Jumps(*(old.lerp(new, _MEMORY) for old, new in zip(jumps, latest, strict=True)))
    return length * math.exp(_LEARNING_RATE * (gain - steps / (steps + _STEPS_OF_OVERHEAD))), jumps


def _features(positions: Tensor, centre: Tensor) -> Tensor:
    return torch.stack([positions, (positions - centre).abs()])
