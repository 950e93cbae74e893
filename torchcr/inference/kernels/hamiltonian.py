"""Hamiltonian Monte Carlo on a batch of chains."""

from typing import Any, NamedTuple

import torch
from pyro.ops.integrator import velocity_verlet
from torch import Tensor

from torchcr.inference.kernels.metropolis import accepts
from torchcr.inference.records import saved
from torchcr.inference.target import LogDensity, Target
from torchcr.ops.random import normal_like, uniform_like

QUARTER_TURN = 1.6  # a path this long leaves a standard normal uncorrelated with where it was
_DIVERGENT_ENERGY = 1000.0
_WIDEST_ANGLE = 1.8


@saved
class Point(NamedTuple):
    """Where each chain is, (chain, dimension), with the log density and its gradient there."""

    z: Tensor
    log_density: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, log_density: LogDensity, z: Tensor) -> "Point":
        return cls(z, *Target.of(log_density).value_and_grad(z))


class Trajectory(NamedTuple):
    """The end of each chain's path, accepted or not, and how it would move with the log of the path's length."""

    end: Tensor
    extension: Tensor
    statistics: dict[str, Tensor]  # each (chain,)


def hamiltonian_step(
    log_density: LogDensity, start: Point, step_size: float, steps: int, generator: torch.Generator
) -> tuple[Point, Trajectory]:
    """One transition by Pyro's integrator, with a unit mass and the same number of steps in every chain.

    A step is an angle θ. It drifts by sin θ between two kicks of tan(θ/2), which turns a standard normal through θ with
    no error, so that only the posterior's departure from one limits the step. Each chain scales its θ at random, and
    the occasional short step lets it out of a corner too narrow for the usual one.
    """
    target, log_densities = Target.of(log_density), [start.log_density]
    momentum = normal_like(start.z, generator)
    level = uniform_like(start.z[:, :1], generator)
    angle = (step_size * torch.minimum(0.15 + 6 * level, 0.9 + 0.2 * level)).clamp(max=_WIDEST_ANGLE)
    kick, drift = 2 * (angle / 2).tan(), (angle / 2).cos().square()
    with torch.enable_grad():
        end, end_momentum, forces, _ = velocity_verlet(
            {"z": start.z},
            {"z": momentum},
            lambda point: _Potential.apply(point["z"], target, log_densities),
            lambda momenta: {"z": momenta["z"] * drift},
            kick,
            steps,
            {"z": -start.gradient},
        )
    energy = torch.add(-start.log_density, momentum.square().sum(1), alpha=0.5)
    end_energy = torch.add(-log_densities[-1], end_momentum["z"].square().sum(1), alpha=0.5)
    error = (end_energy - energy).nan_to_num(torch.inf, torch.inf, torch.inf)
    acceptance = (-error).clamp(max=0).exp()
    accept = accepts(-error, generator)
    statistics = {
        "acceptance_rate": acceptance,
        "diverging": (error > _DIVERGENT_ENERGY).to(acceptance.dtype),
        "step_size": angle[:, 0],
        "n_steps": torch.full_like(acceptance, steps),
        "energy": torch.where(accept, end_energy, energy),
    }
    moved = Point(
        torch.where(accept[:, None], end["z"], start.z),
        torch.where(accept, log_densities[-1], start.log_density),
        torch.where(accept[:, None], -forces["z"], start.gradient),
    )
    return moved, Trajectory(end["z"], end_momentum["z"] * (steps * angle), statistics)


class _Potential(torch.autograd.Function):
    """Pyro asks for the energy of all chains together, but uses only its gradient. Each log density is listed."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, target: Target, log_densities: list[Tensor]) -> Tensor:
        log_density, gradient = target.value_and_grad(z)
        log_densities.append(log_density)
        ctx.slope = -gradient
        return z.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> tuple[Tensor, None, None]:
        return ctx.slope, None, None
