"""Moves that spread resampled particles out again, by the sweep's own kernels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.adaptation.transport import Transport, Transporting
from torchcr.inference.kernels.hamiltonian import QUARTER_TURN, Point, hamiltonian_step
from torchcr.inference.sampler import State
from torchcr.inference.structure import StructureMoves
from torchcr.inference.subspace import Subspace
from torchcr.inference.target import LogDensity, Target, gradient

FIRST_STEP_SIZE = 0.5
_TARGET_ACCEPTANCE = 0.8
_MOST_STEPS = 8
_WILDEST = 0.02  # the share of particles with the steepest gradients, which would otherwise decide the metric


class Effort(NamedTuple):
    memory: float  # the correlation with where a coordinate began that may be left
    fewest: int  # rounds
    most: int
    length: float = QUARTER_TURN  # of each path


# No correlation shows that a tail is missing, and it takes a few rounds to fill one.
BRIEF, TO_THE_TAILS, THOROUGH = Effort(0.5, 1, 4), Effort(0.5, 3, 4), Effort(0.03, 2, 16)
# Where N is barely identified, its tail is a ridge many times as long as the cloud is wide.
ALONG_THE_RIDGE = Effort(0.5, 7, 7, 3 * QUARTER_TURN)


class Mover:
    """Moves a cloud's "position", (particle, dimension), and tunes its "metric" and "step_size" on all runs pooled."""

    def __init__(self, space: ParameterSpace, structure: Sequence[StructureMoves] = ()) -> None:
        self.space, self._structure = space, structure
        self._free = torch.ones_like(space.start, dtype=torch.bool)
        for moves in structure:
            self._free &= ~moves.frozen
        self._moving = Subspace(space, self._free)

    def __call__(self, log_density: LogDensity, cloud: State, generator: torch.Generator, effort: Effort) -> State:
        """Move until no coordinate remembers much of where it began. The cloud gains the last move's "statistics"."""
        position, step_size = cloud["position"], cloud["step_size"]
        # With so many particles, compiling the metric into each stage's density would cost more than it saves.
        metric, target = Transport(self.space, cloud["metric"]), Target(log_density, may_compile=False)
        log_p, grad = self._gradient(log_density, position)
        metric = self._adapted(metric, _pulled_back(metric, position, log_p, grad))
        point, began = _pulled_back(metric, position, log_p, grad), self._ranks(position, log_p)
        for round_ in range(effort.most):
            if round_ and self._structure:
                point = _pulled_back(metric, position, *self._gradient(log_density, position))
            conditional = target.restricted(self._moving.merged, position) if self._structure else target
            transported = conditional.through(Transporting(self.space), metric.tensors)
            steps = min(_MOST_STEPS, math.ceil(effort.length / step_size))
            point, path = hamiltonian_step(transported, point, min(step_size, effort.length / steps), steps, generator)
            moved, log_jacobian = metric(point.z)
            position, log_p = self._moving.merged(position, moved), point.log_density - log_jacobian
            for moves in self._structure:
                position = moves(log_density, position, generator)
            if self._structure:
                log_p = log_density(position)
            surplus = float(path.statistics["acceptance_rate"].mean()) - _TARGET_ACCEPTANCE
            step_size = min(QUARTER_TURN / 2, step_size * math.exp(1.5 * surplus))
            chance = math.sqrt(2 * math.log(2 * began.shape[1]) / len(began))
            memory = (began * self._ranks(position, log_p)).mean(0).max()
            if round_ + 1 >= effort.fewest and memory < effort.memory + chance:
                break
        tuned = {"position": position, "log_density": log_p, "metric": metric.tensors, "step_size": step_size}
        return cloud | tuned | {"statistics": path.statistics | {"lp": log_p}}

    def _gradient(self, log_density: LogDensity, position: Tensor) -> tuple[Tensor, Tensor]:
        log_p, grad = gradient(log_density, position)
        return log_p, grad.nan_to_num(0.0, 0.0, 0.0) * self._free

    def _adapted(self, metric: Transport, point: Point) -> Transport:
        steepness = point.gradient.norm(dim=1)
        tame = steepness <= steepness.quantile(1 - _WILDEST)
        return metric.adapted(point.z[tame] * self._free, point.gradient[tame] * self._free)

    def _ranks(self, position: Tensor, log_p: Tensor) -> Tensor:
        """Ranks, and their distances from the middle, standardised so that a mean of products is a correlation."""
        ranks = torch.column_stack([position[:, self._free], log_p]).argsort(dim=0, stable=True).argsort(0).double()
        ranks = torch.cat([ranks, (ranks - ranks.mean(0)).square()], 1)
        return (ranks - ranks.mean(0)) / ranks.std(0)


def _pulled_back(metric: Transport, position: Tensor, log_p: Tensor, grad: Tensor) -> Point:
    """A density's value and gradient in the metric's coordinates, by the chain rule and with no new evaluation."""

    def tangent(z: Tensor) -> Tensor:
        moved, log_jacobian = metric(z)
        return log_p + ((moved - moved.detach()) * grad).sum(1) + log_jacobian

    z = metric.inverse(position)
    return Point.at(tangent, z)
