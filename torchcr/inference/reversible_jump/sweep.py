"""The collapsed sweep for models with mixtures: reversible jumps, and one Hamiltonian move of everything."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.adaptation.hessian_blocks import blocks_of
from torchcr.inference.adaptation.mode import Laplace, find_laplace
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.continuous import continuous_step, of_several, start_continuous
from torchcr.inference.records import saved
from torchcr.inference.reversible_jump.arrival_components import FlockJumps
from torchcr.inference.reversible_jump.metric import Metric
from torchcr.inference.reversible_jump.moves import JumpMoves, jump
from torchcr.inference.reversible_jump.shear import ShearedPosterior
from torchcr.inference.sampler import Block, Draw, Step, SweepState
from torchcr.inference.subspace import Subspace
from torchcr.inference.sweep import MarginalSweep
from torchcr.model.model import Model

_LARGE_COUNT, _GROUP_ROUNDS = 1000, 2
_REACH = 3.0  # standard deviations
_SETTLING_ROUNDS, _SWEEPS_TO_ARRIVE = 12, 11
_WINDOWS = 2


class _Effort(NamedTuple):
    """A sweep has so many cycles, each of some rounds of jumps and one Hamiltonian path.

    The draws spread more widely than one path can go from its auxiliary copy, so adapting would only prolong it.
    """

    cycles: int
    rounds: int
    path_length: float
    caution: float  # of the tuned step, since the odd auxiliary gives a metric much worse than is usual
    least_warm_up: int  # sweeps, of one cycle


# Large counts tie the flocks closely to survival and to one another, so that each move goes less far.
_USUAL, _WITH_LARGE_COUNTS = _Effort(1, 2, 2.3, 0.85, 0), _Effort(3, 3, 3.8, 0.68, 80)


@saved
class JumpReference(NamedTuple):
    """What the proposals take the other parameters and N to be, whatever a chain's own."""

    position: Tensor  # (dimension,)
    total: Tensor  # (season,)


class JumpSweep(MarginalSweep[JumpReference]):
    """The position is in the coordinates of `ShearedPosterior`."""

    name = "jumps"

    def lay_out(self, model: Model) -> None:
        super().lay_out(model)
        self._moves = JumpMoves(model)
        self._effort = _WITH_LARGE_COUNTS if np.nansum(model.calendar.unmarked) > _LARGE_COUNT else _USUAL
        self._built: tuple[Collapsed, Metric] | None = None

    def start(self, generator: Generator) -> SweepState[JumpReference]:
        """Each chain's components, and their number, are drawn from the prior."""
        space = self.model.space
        self._collapsed, start = self._laid_out()
        metric = self._metric(self._collapsed)
        sheared, is_component = metric.sheared, metric.is_component
        laplace = find_laplace(sheared.log_posterior, space, sheared.upon(start), sheared.batch)
        mode, others = laplace.mode, Subspace(space, ~is_component)
        transport = Transport.from_laplace(space, _without(laplace, is_component, space))
        continuous = start_continuous(
            lambda x: sheared.log_posterior(others.merged(mode, x)), transport, self.chains, generator
        )
        position = others.merged(space.unconstrain(space.draw(self.chains, generator)), continuous.position)
        total = (
            sheared.seen + self.model.values_at(sheared.model_position(mode[None])).get("unseen", sheared.seen[None])[0]
        )
        position = self._jumped(metric, position, _SETTLING_ROUNDS, total, generator)
        state = SweepState(position, (continuous,), JumpReference(mode, total), self._collapsed.saved)
        # The way down from the prior would mislead the tuning, which starts afresh once the chains have arrived.
        # Until then the coefficients stay near the mode, or they would bend to fit components that are still wrong.
        reach = (_REACH * transport.widths()).where(~is_component, torch.inf)
        reach[space.mask(name for name, site in space.sites.items() if site.scale_site)] = torch.inf  # not centred
        for _ in range(_SWEEPS_TO_ARRIVE):
            state, draw = self.sweep(state.moved_to(state.position.clamp(mode - reach, mode + reach)), generator)
        position = _without_stragglers(state.position, draw.statistics["lp"])
        return state._replace(position=position, continuous=(continuous,), warm_up=self._effort.least_warm_up)

    def moves(self) -> list[Block[JumpReference]]:
        return [self._cycles]

    def model_position(self, state: SweepState[JumpReference]) -> Tensor:
        return self._metric(self.collapsed(state)).sheared.model_position(state.position)

    def tuned(
        self, before: SweepState[JumpReference], state: SweepState[JumpReference], draw: Draw, generator: Generator
    ) -> Step[JumpReference]:
        (continuous,), window = state.continuous, before.continuous[0].window
        reference = state.own.position.lerp(state.position.quantile(0.5, 0), 0.1)
        state = state._replace(own=state.own._replace(position=reference))
        if window and window.number == 1 and not window.z:
            state = state.moved_to(_without_stragglers(state.position, draw.statistics["lp"]))
        if state.is_warm:
            tuning = continuous.tuning._replace(step_size=self._effort.caution * continuous.tuning.step_size)
            state = state._replace(continuous=(continuous._replace(tuning=tuning),))
            state = self.review(state, draw.values, generator) or state
        return state, draw

    def _cycles(self, state: SweepState[JumpReference], draw: Draw, generator: Generator) -> Step[JumpReference]:
        metric, effort, every = self._metric(self.collapsed(state)), self._effort, []
        cycles, rounds = (effort.cycles, effort.rounds) if state.is_warm else (1, max(1, effort.rounds - 1))
        for _ in range(cycles):
            state = state.moved_to(self._jumped(metric, state.position, rounds, state.own.total, generator))
            state, draw = self._hamiltonian(state, draw, generator)
            every.append(draw.statistics)
        return state, draw._replace(statistics=of_several(every))

    def _hamiltonian(self, state: SweepState[JumpReference], draw: Draw, generator: Generator) -> Step[JumpReference]:
        metric, (continuous,) = self._metric(self.collapsed(state)), state.continuous
        frame = metric.frame(state.position, *state.own, generator)
        continuous = continuous.moved_to(state.position.where(~metric.is_component, 0.0))
        continuous = continuous._replace(tuning=continuous.tuning._replace(length=self._effort.path_length))
        continuous, statistics = continuous_step(
            metric.target.given(frame), self.model.space, continuous, generator, ~metric.is_component, _WINDOWS
        )
        position = metric.position(continuous.position, frame)
        statistics["lp"] = statistics["lp"] - metric.log_auxiliary(position, frame)
        return state._replace(position=position, continuous=(continuous,)), draw._replace(statistics=statistics)

    def _laid_out(self) -> tuple[Collapsed, Tensor]:
        """The likelihood, and where to search from. Only the grid of a changing covariate needs a mode to be laid."""
        model = self.model
        if model.changing:
            collapsed, laplace = Collapsed.at_mode(model)
            return collapsed, laplace.mode
        return Collapsed.near(model, model.space.start), model.space.start

    def _jumped(self, metric: Metric, position: Tensor, rounds: int, total: Tensor, generator: Generator) -> Tensor:
        sheared = metric.sheared
        if metric.flocks:
            position = metric.flocks(position, rounds, total, generator)
        for slots, splittings in self._moves.splittings.items():
            if slots.mixture.varies and not slots.is_flocks:
                by_row = sheared.by_season if slots.shape[0] > 1 else sheared.of_all_seasons
                log_p = by_row(position)
                rows = torch.ones_like(log_p, dtype=torch.bool)
                for splitting in splittings * min(rounds, _GROUP_ROUNDS):
                    position, log_p = jump(splitting, by_row, position, log_p, rows, generator)
            position = slots.packed(position)
        return position

    def _metric(self, collapsed: Collapsed) -> Metric:
        if self._built is None or self._built[0] is not collapsed:
            sheared, splittings = ShearedPosterior(collapsed), self._moves.splittings
            flocks = (FlockJumps(sheared, split) for slots, (split, *_) in splittings.items() if slots.is_flocks)
            self._built = collapsed, Metric(sheared, self._moves.slots, next(flocks, None))
        return self._built[1]


def _without_stragglers(position: Tensor, log_p: Tensor) -> Tensor:
    """A chain far below any plausible draw would take ages to arrive, so it starts again from the best."""
    lost = ~(log_p > log_p.nanquantile(0.75) - 10 - 4 * position.shape[1] ** 0.5)
    return position[log_p.nan_to_num(-torch.inf).argmax()].where(lost[:, None], position)


def _without(laplace: Laplace, is_component: Tensor, space: ParameterSpace) -> Laplace:
    """The approximation of the other parameters, with a standard normal in place of the components."""
    kept = [block.take((~is_component).double()[None]) for block in blocks_of(space).each]
    covariances = [
        covariance * keep * keep.mT + (1 - keep[..., 0, :]).diag_embed()
        for covariance, keep in zip(laplace.covariances, kept, strict=True)
    ]
    regression = None if laplace.regression is None else laplace.regression * kept[0].mT * kept[1]
    mode, shared_mean = laplace.mode * ~is_component, laplace.shared_mean * kept[0]
    return laplace._replace(mode=mode, covariances=covariances, regression=regression, shared_mean=shared_mean)
