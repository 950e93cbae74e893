"""The sweep for a gamma process: the other parameters given the atoms, the atoms, and any jumps."""

import math

import torch
from torch import Generator, Tensor

from torchcr.inference.adaptation.mode import find_laplace
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.gamma_process.moves import AtomMoves
from torchcr.inference.gamma_process.truncation import heaviest
from torchcr.inference.kernels.continuous import continuous_step, start_continuous
from torchcr.inference.reversible_jump.moves import JumpMoves
from torchcr.inference.sampler import Block, Draw, Step, SweepState
from torchcr.inference.subspace import Subspace
from torchcr.inference.sweep import MarginalSweep
from torchcr.model.arrival.gamma_process_arrival import DEPTH
from torchcr.model.model import Model

_FIRST_WALKS = 6
_SETTLING_SWEEPS = 30

Depths = tuple[Tensor, ...]


class AtomSweep(MarginalSweep[Depths]):
    """The state's own are the depths of the latest sweeps of warm-up, by which the truncation is judged."""

    name = "atoms"

    def lay_out(self, model: Model) -> None:
        super().lay_out(model)
        self.warm_up_after_growth = math.ceil(_SETTLING_SWEEPS * math.sqrt(max(1.0, 8 / self.chains)))
        self._atoms, self._jumps = AtomMoves(model), JumpMoves(model) if "jumps" in model.structures else None
        frozen = self._atoms.frozen | self._jumps.frozen if self._jumps else self._atoms.frozen
        self._others = Subspace(model.space, ~frozen)

    def start(self, generator: Generator) -> SweepState[Depths]:
        """Each chain walks its own way from evenly spread atoms."""
        position, others = self.model.space.start[None], self._others
        collapsed = self._collapsed = Collapsed.near(self.model, position[0])
        conditional = others.conditional(collapsed.log_posterior, position)
        laplace = find_laplace(conditional, others.space, others.space.start, collapsed.batch)
        continuous = start_continuous(
            conditional, Transport.from_laplace(others.space, laplace), self.chains, generator
        )
        position = others.put(position, continuous.position)
        for _ in range(_FIRST_WALKS):
            position, _ = self._atoms.by_season(collapsed.by_season, position, generator)
        return SweepState(position, (continuous,), (), collapsed.saved, self.model.atoms, self.warm_up_after_growth)

    def moves(self) -> list[Block[Depths]]:
        return [self._hamiltonian, self._walk, *([self._jump] if self._jumps else [])]

    def tuned(
        self, before: SweepState[Depths], state: SweepState[Depths], draw: Draw, generator: Generator
    ) -> Step[Depths]:
        """Warm-up lasts until the atoms have settled at a truncation that serves, with a margin."""
        depths = (*state.own, draw.values[DEPTH])[-(self.warm_up_after_growth // 2) :]
        state = state._replace(own=depths)
        if state.is_warm:
            values = {name: torch.cat([value] * len(depths)) for name, value in draw.values.items()}
            state = self.review(state, values | {DEPTH: torch.cat(depths)}, generator, margin=1.5) or state
        return state, draw._replace(values=heaviest(draw.values))

    def _hamiltonian(self, state: SweepState[Depths], draw: Draw, generator: Generator) -> Step[Depths]:
        others, position = self._others, state.position
        conditional = others.conditional(self.collapsed(state).log_posterior, position)
        continuous = state.continuous[0].moved_to(others.take(position))
        continuous, statistics = continuous_step(conditional, others.space, continuous, generator)
        state = state._replace(position=others.put(position, continuous.position), continuous=(continuous,))
        return state, draw._replace(statistics=statistics)

    def _walk(self, state: SweepState[Depths], draw: Draw, generator: Generator) -> Step[Depths]:
        position, moved = self._atoms.by_season(self.collapsed(state).by_season, state.position, generator)
        statistics = draw.statistics | {"atom_acceptance_rate": moved.double().mean(1)}
        return state.moved_to(position), draw._replace(statistics=statistics)

    def _jump(self, state: SweepState[Depths], draw: Draw, generator: Generator) -> Step[Depths]:
        assert self._jumps is not None
        return state.moved_to(self._jumps(self.collapsed(state).log_posterior, state.position, generator)), draw
