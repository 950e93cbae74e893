"""The modes of a density that hold a share of it, each with a normal approximation, and jumps between them."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcr.inference.kernels.metropolis import accepts
from torchcr.inference.modes.climbing import climbed
from torchcr.inference.target import Target
from torchcr.ops.random import uniform_like

_MOST_MODES, _MOST_DIMENSIONS = 6, 1000
_LOWEST_PEAK = 20.0  # in log density below the highest; a wide mode may still hold much
_LEAST_SHARE = 1e-3
_VALLEY = 1.0  # in log density; Hamiltonian moves hardly notice a shallower one
_PIECES = 8  # of a path between two peaks
_LEAST_CURVATURE, _DIFFERENCE = 1e-4, 1e-4


class Modes(NamedTuple):
    """A draw of mode k's approximation is centre + root @ a standard normal. The first holds the largest share."""

    centre: Tensor  # (mode, dimension)
    root: Tensor  # (mode, dimension, dimension), symmetric, so that like modes map onto each other without turning
    inverse: Tensor
    log_width: Tensor  # (mode,), the log determinant of the root
    log_share: Tensor

    def log_membership(self, z: Tensor) -> Tensor:
        """(chain, mode), from (chain, dimension). The components have heavy tails, as a posterior may."""
        distance = ((z - self.centre[:, None]) @ self.inverse).square().sum(2).T
        freedom, dimension = 8.0, z.shape[1]
        log_density = -(freedom + dimension) / 2 * (distance / freedom).log1p() - self.log_width
        return (self.log_share + log_density).log_softmax(1)

    def mapped(self, z: Tensor, origin: Tensor, destination: Tensor) -> Tensor:
        """The points that lie in their `destination` modes as these do in their `origin`."""
        chain = torch.arange(len(z), device=z.device)
        scores = ((z - self.centre[:, None]) @ self.inverse)[origin, chain]
        return self.centre[destination] + (scores @ self.root)[destination, chain]


def highest_peaks(target: Target, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct peaks that these starts lead to, (peak, dimension), highest first, and the log density at each."""
    ends, heights, ended = climbed(target, starts)
    order = heights.argsort(descending=True)
    # A climb that has not ended is on a ridge, and counts only if nothing is higher.
    order = order[(heights[order] > heights.max() - _LOWEST_PEAK) & (ended[order] | (order == order[0]))]
    ends, heights, peaks = ends[order], heights[order], list[int]()
    left = torch.arange(len(ends), device=ends.device)
    for _ in range(2 * _MOST_MODES):
        if not len(left) or len(peaks) == _MOST_MODES:
            break
        best, left = int(left[0]), left[1:]
        if not peaks or _lowest_on_ridges(target, ends[peaks], ends[best]).max() < heights[best] - _VALLEY:
            peaks.append(best)
        if len(left):
            left = left[_lowest_between(target, ends[best], ends[left]) < heights[left] - _VALLEY]
    return ends[peaks], heights[peaks]


def _along(start: Tensor, end: Tensor, pieces: int = _PIECES) -> Tensor:
    """The points that divide straight lines, (point, line, dimension)."""
    return torch.lerp(start, end, (torch.arange(1, pieces, dtype=end.dtype, device=end.device) / pieces)[:, None, None])


def _lowest_between(target: Target, start: Tensor, end: Tensor) -> Tensor:
    """The least log density on each straight line, (line,)."""
    points = _along(start, end)
    return target(points.flatten(0, 1)).view(len(points), -1).nan_to_num(-torch.inf).amin(0)


def _lowest_on_ridges(target: Target, starts: Tensor, end: Tensor) -> Tensor:
    """The same once each line's points have climbed sideways, since confounded parameters lie on a curved ridge."""
    points, direction = _along(starts, end, 2 * _PIECES), torch.nn.functional.normalize(starts - end, dim=1)
    points = climbed(target, points.flatten(0, 1), direction.repeat(len(points), 1))[0].view(points.shape)
    path = torch.cat([starts[None], points, end.expand_as(starts)[None]])
    return _lowest_between(target, path[:-1].flatten(0, 1), path[1:].flatten(0, 1)).view(-1, len(starts)).amin(0)


def modes_at(target: Target, peaks: Tensor, heights: Tensor) -> Modes | None:
    """Those of the peaks that matter by Laplace's approximation; None where a matrix for each would be too large."""
    dimension = peaks.shape[1]
    if dimension > _MOST_DIMENSIONS:
        return None
    nudges = torch.nn.functional.pad(torch.eye(dimension, dtype=peaks.dtype, device=peaks.device), (0, 0, 1, 0))
    slopes = torch.stack([target.value_and_grad(peak + _DIFFERENCE * nudges)[1] for peak in peaks])
    precision = (slopes[:, :1] - slopes[:, 1:]).nan_to_num(0, 0, 0) / _DIFFERENCE
    curvatures, axes = torch.linalg.eigh((precision + precision.mT) / 2)
    widths = curvatures.abs().clamp(min=_LEAST_CURVATURE).rsqrt()
    log_width = widths.log().sum(1)
    log_share = (heights + log_width).log_softmax(0)
    root, inverse = ((axes * each[:, None]) @ axes.mT for each in (widths, 1 / widths))
    kept = log_share.argsort(descending=True)[: int((log_share > math.log(_LEAST_SHARE)).sum())]
    return Modes(peaks[kept], root[kept], inverse[kept], log_width[kept], log_share[kept])


def jump(target: Target, modes: Modes, z: Tensor, generator: Generator) -> Tensor:
    """Each chain's new point.

    A chain's mode i is drawn from its membership r, and j evenly among all. Mapping z from i to j and exchanging the
    two is its own inverse, so it is accepted with π(z′) r_j(z′) |root_j| / (π(z) r_i(z) |root_i|).
    """
    before, count = modes.log_membership(z), len(modes.centre)
    level = uniform_like(z[:, :1].expand(-1, 2), generator)
    origin = (before.exp().cumsum(1)[:, :-1] <= level[:, :1]).sum(1)
    destination = (level[:, 1] * count).long()  # its own too, or between equal modes a chain would only alternate
    proposed = modes.mapped(z, origin, destination)
    gain = target(proposed) + modes.log_membership(proposed).gather(1, destination[:, None])[:, 0]
    loss = target(z) + before.gather(1, origin[:, None])[:, 0]
    accepted = accepts(gain - loss + modes.log_width[destination] - modes.log_width[origin], generator)
    return torch.where(accepted[:, None], proposed, z)
