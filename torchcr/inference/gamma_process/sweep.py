"""The sweep for a gamma process: the other parameters given the atoms, the atoms, and then the population."""

import math

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Values
from torchcr.inference.adaptation.mode import find_laplace
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.gamma_process.moves import AtomMoves
from torchcr.inference.gamma_process.truncation import doubled, heaviest, is_too_short, truncate
from torchcr.inference.kernels.continuous import continuous_step, start_continuous
from torchcr.inference.reversible_jump.moves import JumpMoves
from torchcr.inference.reversible_jump.sweep import JumpSweep
from torchcr.inference.sampler import Draw, State
from torchcr.inference.sweep import OnGrid
from torchcr.inference.target import Target
from torchcr.model.arrival.gamma_process_arrival import ATOM_SITES, DEPTH
from torchcr.model.model import Model

_FIRST_WALKS = 6
_SETTLING_SWEEPS = 30


class AtomSweep(OnGrid):
    """The state's "position" is the whole of it, while that of its "continuous" block leaves out the frozen sites.

    Its "depths" are those of warm-up so far, and None once that is over.
    """

    name = "atoms"
    _rest: ParameterSpace
    _conditional: tuple[Collapsed, Target] | None

    def __init__(self, model: Model, chains: int) -> None:
        self.model, self.chains = model, chains
        self._lay_out()
        if self._jumps:
            self.target_ess, self.target_r_hat = JumpSweep.target_ess, JumpSweep.target_r_hat

    def start(self, generator: torch.Generator) -> State:
        """Each chain walks its own way from evenly spread atoms."""
        position = self.model.space.start[None]
        collapsed = self._collapsed = Collapsed.near(self.model, position[0])
        log_density = self._given_frozen(collapsed, position)
        laplace = find_laplace(log_density, self._rest, self._rest.start, collapsed.batch)
        continuous = start_continuous(log_density, Transport.from_laplace(self._rest, laplace), self.chains, generator)
        position = position.expand(self.chains, -1).index_copy(1, self._free, continuous.position)
        for _ in range(_FIRST_WALKS):
            position, _ = self._walked(collapsed, position, generator)
        state = {"continuous": continuous, "resolution": collapsed.saved, "depths": [], "doubling": False}
        return self._moved_to(state, position)

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        if state["doubling"]:
            self._at(state)
            state = state | {"position": doubled(self.model, state["position"], generator), "doubling": False}
            self._lay_out()
        collapsed, position = self._at(state), state["position"]
        log_density = self._given_frozen(collapsed, position)
        continuous, statistics = continuous_step(log_density, self._rest, state["continuous"], generator)
        position, moved = self._walked(collapsed, position.index_copy(1, self._free, continuous.position), generator)
        if self._jumps:
            position = self._jumps(collapsed.log_posterior, position, generator)
        state, values = state | {"continuous": continuous}, self.model.values_at(position)
        statistics |= {"atom_acceptance_rate": moved.double().mean(1)}
        if state["depths"] is not None:
            return self._settling(self._moved_to(state, position), values), Draw(heaviest(values), None, statistics)
        census = collapsed.census(values, generator)
        if self._polya_gamma:
            position = self._polya_gamma(position, census, generator)
            values = self.model.values_at(position)
        return self._moved_to(state, position), Draw(values, census, statistics)

    def review(self, state: State, values: Values) -> State | None:
        """A finer grid or twice the atoms, if the draws call for either."""
        finer, too_short = super().review(state, values), is_too_short(self.model, values[DEPTH])
        return (finer or state) | {"doubling": too_short, "depths": []} if finer or too_short else None

    def _settling(self, state: State, values: Values) -> State:
        """Warm-up lasts until the continuous block is tuned, and the atoms have settled at a truncation that serves."""
        depths = [*state["depths"], values[DEPTH]]
        if len(depths) < _SETTLING_SWEEPS * math.sqrt(max(1.0, 8 / self.chains)) or state["continuous"].window:
            return state | {"depths": depths}
        if is_too_short(self.model, torch.cat(depths[len(depths) // 2 :]), margin=1.5):
            return state | {"doubling": True, "depths": []}
        return (super().review(state, values) or state) | {"depths": None}

    def _given_frozen(self, collapsed: Collapsed, position: Tensor) -> Target:
        """Of the free sites, given the others' values in `position`: one row for each chain, or one for all."""
        model, rest = self.model, self._rest

        def log_density(free: Tensor, position: Tensor) -> Tensor:
            log_prior, values = rest.log_prior(free)
            return log_prior + collapsed.likelihood(model.complete(model.space.constrain(position) | values))

        if self._conditional is None or self._conditional[0] is not collapsed:
            self._conditional = collapsed, Target(log_density, collapsed.batch)
        return self._conditional[1].given(position)

    def _walked(self, collapsed: Collapsed, position: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self._moves.by_season(collapsed.by_season, position, generator)

    def _lay_out(self) -> None:
        """Build all that depends on the number of atoms."""
        model, space = self.model, self.model.space
        super().__init__(model, self.chains)
        self._conditional = None
        self._moves, self._jumps = AtomMoves(model), JumpMoves(model) if "jumps" in model.structures else None
        frozen = self._moves.frozen | self._jumps.frozen if self._jumps else self._moves.frozen
        self._free, self._rest = (~frozen).nonzero()[:, 0], ParameterSpace(space.sites_in(~frozen), model.device)

    def _at(self, state: State) -> Collapsed:
        """A resumed run's model is built with the first truncation, whatever its state has grown to."""
        numbers = state["position"].shape[1] - self.model.space.size
        if numbers:
            truncate(self.model, self._moves.part.atoms + numbers // (len(ATOM_SITES) * self.model.calendar.seasons))
            self._lay_out()
        return super()._at(state)

    def _moved_to(self, state: State, position: Tensor) -> State:
        return state | {"position": position, "continuous": state["continuous"].moved_to(position[:, self._free])}
