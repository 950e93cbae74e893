"""A sweep: a list of blocks, each from typed state and a generator to state and what is known of the draw."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Generator, Tensor

from torchcr.design.sites import Values
from torchcr.inference.gamma_process.truncation import doubled, is_too_short
from torchcr.inference.kernels.continuous import Continuous
from torchcr.inference.kernels.polya_gamma import PolyaGammaBlock
from torchcr.inference.records import saved
from torchcr.likelihood.resolution import SavedResolution
from torchcr.model.model import Model
from torchcr.population.population import Population

State = dict[str, Any]
"""Tensors, numbers, text and saved records, in dictionaries and lists: what a checkpoint can hold."""

Own = TypeVar("Own")


@saved
class SweepState(NamedTuple, Generic[Own]):
    """With the generator's state, all that the chains' future depends on."""

    position: Tensor  # (chain, dimension), in the sampler's coordinates
    continuous: tuple[Continuous, ...]
    own: Own  # whatever else its sampler needs
    resolution: SavedResolution | None = None  # of the collapsed likelihood
    atoms: int = 0  # at which a gamma process is truncated
    warm_up: int = 0  # sweeps still to come, beside those that the continuous blocks need
    draws: int = 0

    @property
    def is_warm(self) -> bool:
        return not self.warm_up and not any(block.window for block in self.continuous)

    def moved_to(self, position: Tensor) -> "SweepState[Own]":
        """After the position or the density has changed under the continuous blocks."""
        return self._replace(position=position, continuous=tuple(c._replace(point=None) for c in self.continuous))


class Draw(NamedTuple):
    """One sweep's result on every chain; or that of so many `sweeps`, one after another on the chain axis."""

    values: Values  # completed
    population: Population | None  # None during warm-up
    statistics: dict[str, Tensor]  # each (chain,): lp, acceptance_rate, diverging, step_size, n_steps, energy
    sweeps: int = 1


Step = tuple[SweepState[Own], Draw]
Block = Callable[[SweepState[Own], Draw, Generator], Step[Own]]


class Sweep(Generic[Own]):
    """A sampler's own `moves`, and after warm-up the population and then Pólya–Gamma."""

    name: str
    target_ess, target_r_hat = 1000.0, 1.01
    sweeps_per_polya_gamma = 1
    warm_up_after_growth = 0

    def __init__(self, model: Model, chains: int) -> None:
        self.chains = chains
        if "jumps" in model.structures:  # they mix far more slowly
            self.target_ess, self.target_r_hat = 400.0, 1.02
        self.lay_out(model)

    def lay_out(self, model: Model) -> None:
        """Build all that depends on the model, which is replaced when its truncation grows."""
        self.model = model
        self._polya_gamma = PolyaGammaBlock(model) if PolyaGammaBlock.suits(model) else None

    def start(self, generator: Generator) -> SweepState[Own]:
        """Dispersed chains."""
        raise NotImplementedError

    def moves(self) -> list[Block[Own]]:
        """The blocks that move the parameters."""
        raise NotImplementedError

    def population(self, state: SweepState[Own], values: Values, generator: Generator) -> Population:
        raise NotImplementedError

    def model_position(self, state: SweepState[Own]) -> Tensor:
        """Its capture coefficients must lie where they do in the state's position."""
        return state.position

    def tuned(self, before: SweepState[Own], state: SweepState[Own], draw: Draw, generator: Generator) -> Step[Own]:
        """Ends each sweep of warm-up."""
        return state, draw

    def sweeps_at_once(self, state: SweepState[Own]) -> int:
        """How many may share one draw of their populations, where that costs less for each."""
        return 1

    def sweep(self, state: SweepState[Own], generator: Generator, sweeps: int = 1) -> Step[Own]:
        """Several `sweeps` make their moves in turn, and then draw their populations as one batch."""
        self._follow(state)
        before, positions, every = state, [], []
        for _ in range(sweeps):
            draw = Draw({}, None, {})
            for block in self.moves():
                state, draw = block(state, draw, generator)
            positions.append(state.position)
            every.append(draw.statistics)
        position = self.model_position(state._replace(position=torch.cat(positions)))
        statistics = every[0] if sweeps == 1 else {name: torch.cat([each[name] for each in every]) for name in every[0]}
        draw = Draw(self.model.values_at(position), None, statistics, sweeps)
        if not before.is_warm:
            return self.tuned(before, state._replace(warm_up=max(0, state.warm_up - 1)), draw, generator)
        population = self.population(state, draw.values, generator)
        state, last = state._replace(draws=state.draws + sweeps), slice(-len(state.position), None)
        if self._polya_gamma and not state.draws % self.sweeps_per_polya_gamma:
            after = self._polya_gamma(position[last], population.of_chains(last), generator)
            state = _with_changes(state, position[last], after)
            draw = draw._replace(values=self.model.values_at(torch.cat([position[: last.start], after])))
        return state, draw._replace(population=population)

    def review(
        self, state: SweepState[Own], values: Values, generator: Generator, margin: float = 1.0
    ) -> SweepState[Own] | None:
        """None if these draws can stand; otherwise the state from which to sample afresh, here with twice the atoms."""
        self._follow(state)
        if not is_too_short(self.model, values, margin):
            return None
        state = state.moved_to(doubled(self.model, state.position, generator))
        return state._replace(atoms=2 * state.atoms, warm_up=self.warm_up_after_growth)

    def _follow(self, state: SweepState[Own]) -> None:
        if state.atoms != self.model.atoms:
            self.lay_out(self.model.truncated(state.atoms))


def _with_changes(state: SweepState[Own], before: Tensor, after: Tensor) -> SweepState[Own]:
    """Those to the model's position, in coordinates that the sampler's has too."""
    size = before.shape[1]
    changed = torch.where(after == before, state.position[:, :size], after)
    return state.moved_to(torch.cat([changed, state.position[:, size:]], 1))
