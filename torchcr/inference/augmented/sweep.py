"""The augmented sweep: parameters given every animal's covariates, structure, the population, then Pólya–Gamma."""

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.augmented.posterior import AugmentedPosterior
from torchcr.inference.gamma_process.truncation import doubled, is_too_short, truncate
from torchcr.inference.kernels.continuous import Continuous, continuous_step, dispersed, start_continuous
from torchcr.inference.kernels.polya_gamma import PolyaGammaBlock
from torchcr.inference.reversible_jump.sweep import JumpSweep
from torchcr.inference.sampler import Draw, State
from torchcr.inference.structure import structure_moves
from torchcr.inference.sweep import CollapsedSweep
from torchcr.model.arrival.gamma_process_arrival import DEPTH, GammaProcessArrival
from torchcr.model.model import Model
from torchcr.ops.random import uniform_like

_LEAST_SLACK, _MOST_SLACK, _SLACK_PER_SD = 0.2, 2.0, 6.0  # spare rows for each animal, by the sd of log N
_SPREAD_DRAWS = 16
_STRUCTURE_WARM_UP = 100


class AugmentedSweep:
    """The state's "position" is the whole of it, and that of its "continuous" block holds the moving coordinates."""

    name = "augmented"

    def __init__(self, model: Model, chains: int) -> None:
        self.model, self.chains = model, chains
        like = JumpSweep if "jumps" in model.structures else CollapsedSweep
        self.target_ess, self.target_r_hat = like.target_ess, like.target_r_hat
        self._process = model.arrival if isinstance(model.arrival, GammaProcessArrival) else None
        self._lay_out()

    def start(self, generator: torch.Generator) -> State:
        posterior, coordinates = self.posterior, self.posterior.coordinates
        laplace, rough, seen = posterior.near_mode(generator)
        transport = Transport.from_laplace(coordinates.moving, laplace)
        continuous = start_continuous(rough, transport, self.chains, generator)
        position = coordinates.with_moving(coordinates.start, continuous.position)
        population: State = {"seen": {name: x.expand(self.chains, *x.shape[1:]) for name, x in seen.items()}}
        if posterior.pools:
            draws = dispersed(rough, transport, _SPREAD_DRAWS, generator)
            total = coordinates.moving.constrain(draws)["unseen"] + posterior.pools.abundance.seen
            population["pools"] = {"slack": (_LEAST_SLACK + _SLACK_PER_SD * total.log().std(0)).clamp(max=_MOST_SLACK)}
        return {
            "position": position,
            "continuous": continuous,
            "population": posterior.refreshed(population, coordinates.values(position), generator),
            "warm_up": _STRUCTURE_WARM_UP * bool(self._structure),
            "atoms": self._process.atoms if self._process else 0,
            "needs_atoms": False,
        }

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        state = self._with_enough_atoms(state, generator)
        posterior, coordinates, size = self.posterior, self.posterior.coordinates, self.model.space.size
        continuous, position, statistics = self._parameters(state, generator)
        position = self._restructured(state["population"], position, generator)
        values, census = coordinates.values(position), None
        population = posterior.refreshed(state["population"], values, generator)
        if not (state["continuous"].window or state["warm_up"]):
            census = posterior.census(population, values, generator)
            if self._polya_gamma:
                position = torch.cat([self._polya_gamma(position[:, :size], census, generator), position[:, size:]], 1)
        continuous, warm_up = continuous.moved_to(position[:, coordinates.index]), max(0, state["warm_up"] - 1)
        state = state | {"position": position, "continuous": continuous, "population": population, "warm_up": warm_up}
        return state, Draw(coordinates.values(position[:, :size]), census, statistics)

    def review(self, state: State, values: Values) -> State | None:
        """Nothing is approximated but a gamma process, which may need more atoms."""
        if self._process and is_too_short(self.model, values[DEPTH]):
            return state | {"needs_atoms": True, "warm_up": _STRUCTURE_WARM_UP}
        return None

    def _parameters(self, state: State, generator: torch.Generator) -> tuple[Continuous, Tensor, dict[str, Tensor]]:
        """Delayed acceptance: a move that is reversible under the smooth density is a proposal for the exact one."""
        posterior, coordinates = self.posterior, self.posterior.coordinates
        population, old = state["population"], state["position"]

        def smooth(moving: Tensor) -> Tensor:
            return posterior.smooth(population, coordinates.with_moving(old, moving))

        continuous, statistics = continuous_step(smooth, coordinates.moving, state["continuous"], generator)
        new = coordinates.with_moving(old, continuous.position)
        log_ratio = posterior.correction(population, new) - posterior.correction(population, old)
        accept = uniform_like(log_ratio, generator).log() < log_ratio
        return continuous, torch.where(accept[:, None], new, old), statistics

    def _restructured(self, population: State, position: Tensor, generator: torch.Generator) -> Tensor:
        posterior, (own, added) = self.posterior, position.tensor_split([self.model.space.size], 1)

        def log_density(copies: Tensor) -> Tensor:
            wholes = (torch.cat([copy, added], 1) for copy in copies.split(self.chains))
            return torch.cat([posterior.smooth(population, x) + posterior.correction(population, x) for x in wholes])

        for moves in self._structure:
            own = moves(log_density, own, generator)
        return torch.cat([own, added], 1)

    def _with_enough_atoms(self, state: State, generator: torch.Generator) -> State:
        if self._process and self._process.atoms != state["atoms"]:  # a resumed run's model has the first truncation
            truncate(self.model, state["atoms"])
            self._lay_out()
        if not (self._process and state["needs_atoms"]):
            return state
        own, added = state["position"].tensor_split([self.model.space.size], 1)
        position = torch.cat([doubled(self.model, own, generator), added], 1)
        self._lay_out()
        return state | {"position": position, "atoms": self._process.atoms, "needs_atoms": False}

    def _lay_out(self) -> None:
        self._structure = structure_moves(self.model)
        self.posterior = AugmentedPosterior(self.model, self.chains, [moves.frozen for moves in self._structure])
        self._polya_gamma = PolyaGammaBlock(self.model) if PolyaGammaBlock.suits(self.model) else None
