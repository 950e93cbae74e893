"""Hamiltonian Monte Carlo on a batch of chains."""

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.ops.integrator import velocity_verlet
from torch import Tensor

from torchcr.inference.target import LogDensity, gradient
from torchcr.ops.random import normal_like, uniform_like

QUARTER_TURN = 1.6  # a path this long leaves a standard normal uncorrelated with where it was
_DIVERGENT_ENERGY = 1000.0
_WIDEST_ANGLE = 1.8


class BatchedHMC(MCMCKernel):
    """Pyro's integrator with a unit mass, every chain taking the same number of steps, from an explicit generator.

    A step is an angle θ. It drifts by sin θ between two kicks of tan(θ/2), which turns a standard normal through θ with
    no error, so that only the posterior's departure from one limits the step. Each chain scales its θ at random, and
    the occasional short step lets it out of a corner too narrow for the usual one.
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
        level = uniform_like(z[:, :1], self.generator)
        angle = (self.step_size * torch.minimum(0.15 + 6 * level, 0.9 + 0.2 * level)).clamp(max=_WIDEST_ANGLE)
        kick, drift = 2 * (angle / 2).tan(), (angle / 2).cos().square()
        heights = []

        def potential(point: dict[str, Tensor]) -> Tensor:
            value = self.log_density(point["z"])
            heights.append(value.detach())
            return -value.sum()

        with torch.enable_grad():
            end, end_momentum, forces, _ = velocity_verlet(
                {"z": z}, {"z": momentum}, potential, lambda r: {"z": r["z"] * drift}, kick, self.steps, {"z": -slope}
            )
        kinetic_gain = (end_momentum["z"].square() - momentum.square()).sum(1) / 2
        error = (height - heights[-1] + kinetic_gain).nan_to_num(torch.inf, torch.inf, torch.inf)
        acceptance = (-error).clamp(max=0).exp()
        accept = uniform_like(acceptance, self.generator) < acceptance
        self.statistics = {
            "acceptance_rate": acceptance,
            "diverging": (error > _DIVERGENT_ENERGY).to(z.dtype),
            "step_size": angle[:, 0],
            "n_steps": torch.full_like(acceptance, self.steps),
        }
        return {
            "z": torch.where(accept[:, None], end["z"], z),
            "lp": torch.where(accept, heights[-1], height),
            "gradient": torch.where(accept[:, None], -forces["z"], slope),
        }
