"""Hamiltonian Monte Carlo on a batch of chains."""

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.ops.integrator import velocity_verlet
from torch import Tensor

from torchcr.inference.mode import LogDensity, gradient
from torchcr.ops.random import normal_like, uniform_like

_DIVERGENT_ENERGY = 1000.0


class BatchedHMC(MCMCKernel):
    """Pyro's integrator with a unit mass, every chain taking the same number of steps, from an explicit generator.

    Each chain scales its step at random. That varies the length of its path, and the occasional short step lets it
    out of a corner too narrow for the usual one.
    """

    def __init__(self, log_density: LogDensity, step_size: float | Tensor, steps: int, generator: torch.Generator):
        super().__init__()
        self.log_density, self.step_size, self.steps, self.generator = log_density, step_size, steps, generator
        self.statistics: dict[str, Tensor] = {}

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """`params` holds "z", (chain, dimension), and from an earlier call perhaps its "lp" and "gradient"."""
        z = params["z"]
        height, slope = (params["lp"], params["gradient"]) if "lp" in params else gradient(self.log_density, z)
        momentum = normal_like(z, self.generator)
        step_size = self.step_size * (0.15 + 1.1 * uniform_like(z[:, :1], self.generator) ** 0.4)
        heights = []

        def potential(point: dict[str, Tensor]) -> Tensor:
            value = self.log_density(point["z"])
            heights.append(value.detach())
            return -value.sum()

        with torch.enable_grad():
            end, end_momentum, forces, _ = velocity_verlet(
                {"z": z}, {"z": momentum}, potential, lambda r: r, step_size, self.steps, {"z": -slope}
            )
        kinetic_gain = (end_momentum["z"].square() - momentum.square()).sum(1) / 2
        error = (height - heights[-1] + kinetic_gain).nan_to_num(torch.inf, torch.inf, torch.inf)
        acceptance = (-error).clamp(max=0).exp()
        accept = uniform_like(acceptance, self.generator) < acceptance
        self.statistics = {
            "acceptance_rate": acceptance,
            "diverging": (error > _DIVERGENT_ENERGY).to(z.dtype),
            "step_size": step_size[:, 0],
            "n_steps": torch.full_like(acceptance, self.steps),
        }
        return {
            "z": torch.where(accept[:, None], end["z"], z),
            "lp": torch.where(accept, heights[-1], height),
            "gradient": torch.where(accept[:, None], -forces["z"], slope),
        }
