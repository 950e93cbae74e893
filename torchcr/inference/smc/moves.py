"""Moves that spread resampled particles out again, by the sweep's own kernels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.hamiltonian import BatchedHMC
from torchcr.inference.mode import LogDensity, gradient
from torchcr.inference.sampler import State
from torchcr.inference.structure import StructureMoves
from torchcr.inference.transport import Transport

_TARGET_ACCEPTANCE = 0.8
_PATH_LENGTH, _MOST_STEPS = 1.6, 12
_FORGOTTEN, _MOST_ROUNDS = 0.6, 6


class Mover:
    """Moves a cloud's "position", (particle, dimension), and tunes its "metric" and "step_size" on all runs pooled."""

    def __init__(self, space: ParameterSpace, batch: int, structure: Sequence[StructureMoves] = ()) -> None:
        self.space, self.batch, self._structure = space, batch, structure
        self._free = torch.ones_like(space.start, dtype=torch.bool)
        for moves in structure:
            self._free &= ~moves.frozen

    def evaluate(self, log_density: LogDensity, position: Tensor) -> Tensor:
        """In batches that fit in memory. A point where the density cannot be computed has none."""
        heights = torch.cat([log_density(some) for some in position.split(self.batch)])
        return heights.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def __call__(self, log_density: LogDensity, cloud: State, generator: torch.Generator) -> tuple[State, State]:
        """Move until no coordinate remembers much of where it began. Also gives the last move's statistics."""
        position, step_size = cloud["position"], cloud["step_size"]
        metric = Transport(self.space, cloud["metric"])
        height, slope = self._gradient(log_density, position)
        known = _pulled_back(metric, position, height, slope)
        metric = metric.adapted(known["z"] * self._free, known["gradient"] * self._free)
        known, began = _pulled_back(metric, position, height, slope), self._ranks(position, height)
        for round_ in range(_MOST_ROUNDS):
            if round_ and self._structure:
                known = _pulled_back(metric, position, *self._gradient(log_density, position))
            known, statistics = self._hamiltonian(log_density, metric, position, known, step_size, generator)
            moved, log_jacobian = metric(known["z"])
            position, height = torch.where(self._free, moved, position), known["lp"] - log_jacobian
            for moves in self._structure:
                position = torch.cat([moves(log_density, some, generator) for some in position.split(self.batch)])
            if self._structure:
                height = self.evaluate(log_density, position)
            surplus = float(statistics["acceptance_rate"].mean()) - _TARGET_ACCEPTANCE
            step_size = min(1.0, step_size * math.exp(1.5 * surplus))
            if (began * self._ranks(position, height)).mean(0).max() < _FORGOTTEN:
                break
        tuned = {"position": position, "log_density": height, "metric": metric.tensors, "step_size": step_size}
        return cloud | tuned, statistics | {"lp": height}

    def _hamiltonian(
        self,
        log_density: LogDensity,
        metric: Transport,
        position: Tensor,
        known: State,
        step_size: float,
        generator: torch.Generator,
    ) -> tuple[State, State]:
        steps, ends, statistics = min(_MOST_STEPS, math.ceil(_PATH_LENGTH / step_size)), [], []
        for start in range(0, len(position), self.batch):
            some = slice(start, start + self.batch)

            def transported(z: Tensor, frozen: Tensor = position[some]) -> Tensor:
                moved, log_jacobian = metric(z)
                return log_density(torch.where(self._free, moved, frozen)) + log_jacobian

            kernel = BatchedHMC(transported, step_size, steps, generator)
            ends.append(kernel.sample({name: value[some] for name, value in known.items()}))
            statistics.append(kernel.statistics)
        return _joined(ends), _joined(statistics)

    def _gradient(self, log_density: LogDensity, position: Tensor) -> tuple[Tensor, Tensor]:
        heights, slopes = zip(*(gradient(log_density, some) for some in position.split(self.batch)), strict=True)
        return torch.cat(heights), torch.cat(slopes).nan_to_num(0.0, 0.0, 0.0) * self._free

    def _ranks(self, position: Tensor, height: Tensor) -> Tensor:
        """Standardised, so that a mean of products is a rank correlation, which heavy tails do not sway."""
        ranks = torch.column_stack([position[:, self._free], height]).argsort(dim=0, stable=True).argsort(0).double()
        return (ranks - ranks.mean(0)) / ranks.std(0)


def _pulled_back(metric: Transport, position: Tensor, height: Tensor, slope: Tensor) -> State:
    """A density's value and gradient in the metric's coordinates, by the chain rule and with no new evaluation."""

    def tangent(z: Tensor) -> Tensor:
        moved, log_jacobian = metric(z)
        return height + ((moved - moved.detach()) * slope).sum(1) + log_jacobian

    z = metric.inverse(position)
    return dict(zip(("z", "lp", "gradient"), (z, *gradient(tangent, z)), strict=True))


def _joined(batches: list[State]) -> State:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
