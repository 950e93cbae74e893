"""The augmented sweep: parameters given every animal's covariates, structure, the population, then Pólya–Gamma."""

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.families.model import Model
from torchcr.inference.augmented.posterior import AugmentedPosterior
from torchcr.inference.continuous import continuous_step, dispersed, moved_to, start_continuous
from torchcr.inference.polya_gamma import PolyaGammaBlock
from torchcr.inference.sampler import Draw, State
from torchcr.inference.structure import structure_moves
from torchcr.inference.transport import Transport
from torchcr.ops.random import uniform_like

_LEAST_SLACK, _MOST_SLACK, _SLACK_PER_SD = 0.2, 2.0, 6.0
_SPREAD_DRAWS = 8


class AugmentedSweep:
    name = "augmented"

    def __init__(self, model: Model, chains: int) -> None:
        self.model, self.chains, self.posterior = model, chains, AugmentedPosterior(model, chains)
        self.target_ess, self.target_r_hat = (400.0, 1.02) if model.structures else (1000.0, 1.01)
        self._structure = structure_moves(model)
        self._polya_gamma = PolyaGammaBlock(model) if PolyaGammaBlock.suits(model) else None

    def start(self, generator: torch.Generator) -> State:
        posterior = self.posterior
        laplace, rough, seen = posterior.near_mode(generator)
        continuous = start_continuous(rough, posterior.space, laplace, self.chains, generator)
        population: State = {"seen": {name: x.expand(self.chains, *x.shape[1:]) for name, x in seen.items()}}
        if posterior.pools:
            transport = Transport(posterior.space, continuous["transport"])
            unseen = posterior.values(dispersed(rough, transport, _SPREAD_DRAWS, generator))["unseen"]
            spread = (unseen + posterior.pools.abundance.seen).log().std(0)
            population["pools"] = {"slack": (_LEAST_SLACK + _SLACK_PER_SD * spread).clamp(max=_MOST_SLACK)}
        population = posterior.refreshed(population, posterior.values(continuous["position"]), generator)
        return {"continuous": continuous, "population": population}

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        posterior, population, size = self.posterior, state["population"], self.model.space.size
        continuous, statistics = continuous_step(
            posterior.smooth(population), posterior.space, state["continuous"], generator
        )
        position = self._corrected(population, state["continuous"]["position"], continuous["position"], generator)
        position = self._restructured(population, position, generator)
        values, census = posterior.values(position), None
        population = posterior.refreshed(population, values, generator)
        if not state["continuous"]["tuning"]:
            census = posterior.census(population, values, generator)
            if self._polya_gamma:
                position = torch.cat([self._polya_gamma(position[:, :size], census, generator), position[:, size:]], 1)
        values = self.model.complete(self.model.space.constrain(position[:, :size]))
        state = {"continuous": moved_to(continuous, position), "population": population}
        return state, Draw(values, census, statistics)

    def review(self, state: State, values: Values) -> State | None:
        """Nothing here is approximated, so the draws always stand."""
        return None

    def _corrected(self, population: State, old: Tensor, new: Tensor, generator: torch.Generator) -> Tensor:
        """Delayed acceptance: a move that is reversible under the smooth density is a proposal for the exact one."""
        log_ratio = self.posterior.correction(population, new) - self.posterior.correction(population, old)
        return torch.where((uniform_like(log_ratio, generator).log() < log_ratio)[:, None], new, old)

    def _restructured(self, population: State, position: Tensor, generator: torch.Generator) -> Tensor:
        own, rest = position.tensor_split([self.model.space.size], 1)
        smooth = self.posterior.smooth(population)

        def log_density(copies: Tensor) -> Tensor:
            wholes = (torch.cat([some, rest], 1) for some in copies.split(self.chains))
            return torch.cat([smooth(whole) + self.posterior.correction(population, whole) for whole in wholes])

        for moves in self._structure:
            own = moves(log_density, own, generator)
        return torch.cat([own, rest], 1)
