"""The augmented sweep: the parameters given every animal's covariates, any structure, and then those covariates."""

import torch
from torch import Generator, Tensor

from torchcr.design.sites import Values
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.augmented.posterior import AugmentedPosterior
from torchcr.inference.kernels.continuous import continuous_step, dispersed, start_continuous
from torchcr.inference.kernels.metropolis import delayed_acceptance
from torchcr.inference.sampler import Block, Draw, State, Step, Sweep, SweepState
from torchcr.inference.structure import structure_moves
from torchcr.model.model import Model
from torchcr.population.population import Population

_LEAST_SLACK, _MOST_SLACK, _SLACK_PER_SD = 0.2, 2.0, 6.0  # spare rows for each animal, by the sd of log N
_SPREAD_DRAWS = 16
_STRUCTURE_WARM_UP = 100


class AugmentedSweep(Sweep[State]):
    """The position is in the posterior's `AugmentedCoordinates`, and the state's own is the augmented population."""

    name = "augmented"

    def lay_out(self, model: Model) -> None:
        super().lay_out(model)
        self._structure = structure_moves(model)
        self.warm_up_after_growth = _STRUCTURE_WARM_UP * bool(self._structure)
        self.posterior = AugmentedPosterior(model, self.chains, [moves.frozen for moves in self._structure])

    def start(self, generator: Generator) -> SweepState[State]:
        posterior, coordinates, moving = self.posterior, self.posterior.coordinates, self.posterior.coordinates.moving
        laplace, rough, seen = posterior.near_mode(generator)
        transport = Transport.from_laplace(moving.space, laplace)
        continuous = start_continuous(rough, transport, self.chains, generator)
        position = moving.put(coordinates.start, continuous.position)
        augmented: State = {"seen": {name: x.expand(self.chains, *x.shape[1:]) for name, x in seen.items()}}
        if posterior.pools:
            draws = dispersed(rough, transport, _SPREAD_DRAWS, generator)
            total = moving.space.constrain(draws)["unseen"] + posterior.pools.abundance.seen
            augmented["pools"] = {"slack": (_LEAST_SLACK + _SLACK_PER_SD * total.log().std(0)).clamp(max=_MOST_SLACK)}
        augmented = posterior.refreshed(augmented, coordinates.values(position), generator)
        return SweepState(position, (continuous,), augmented, None, self.model.atoms, self.warm_up_after_growth)

    def moves(self) -> list[Block[State]]:
        return [self._hamiltonian, self._restructure, self._refresh]

    def model_position(self, state: SweepState[State]) -> Tensor:
        return state.position[:, : self.model.space.size]

    def population(self, state: SweepState[State], values: Values, generator: Generator) -> Population:
        return self.posterior.population(state.own, self.posterior.coordinates.values(state.position), generator)

    def _hamiltonian(self, state: SweepState[State], draw: Draw, generator: Generator) -> Step[State]:
        """The smooth density is the surrogate for the exact one."""
        posterior, moving, old = self.posterior, self.posterior.coordinates.moving, state.position

        def smooth(own: Tensor) -> Tensor:
            return posterior.smooth(state.own, moving.put(old, own))

        continuous = state.continuous[0].moved_to(moving.take(old))
        continuous, statistics = continuous_step(smooth, moving.space, continuous, generator)
        new = moving.put(old, continuous.position)
        beyond_smooth = (posterior.correction(state.own, new) - posterior.correction(state.own, old))[:, None]
        position, _ = delayed_acceptance(old, new, beyond_smooth, torch.zeros_like(beyond_smooth), generator)
        return state._replace(position=position, continuous=(continuous,)), draw._replace(statistics=statistics)

    def _restructure(self, state: SweepState[State], draw: Draw, generator: Generator) -> Step[State]:
        posterior, (position, added) = self.posterior, state.position.tensor_split([self.model.space.size], 1)

        def log_density(copies: Tensor) -> Tensor:
            wholes = (torch.cat([copy, added], 1) for copy in copies.split(self.chains))
            return torch.cat([posterior.smooth(state.own, x) + posterior.correction(state.own, x) for x in wholes])

        for moves in self._structure:
            position = moves(log_density, position, generator)
        return state.moved_to(torch.cat([position, added], 1)), draw

    def _refresh(self, state: SweepState[State], draw: Draw, generator: Generator) -> Step[State]:
        values = self.posterior.coordinates.values(state.position)
        return state._replace(own=self.posterior.refreshed(state.own, values, generator)), draw
