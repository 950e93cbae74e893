"""Sweeps over the collapsed likelihood, and the default one, whose only moves are Hamiltonian."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchcr.design.sites import Values
from torchcr.inference.adaptation.effects import Constants, EffectCoordinates
from torchcr.inference.adaptation.mode import Laplace, find_laplace
from torchcr.inference.adaptation.transport import Scaling, Transport
from torchcr.inference.arrival_swaps import ArrivalSwaps
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.continuous import Continuous, continuous_step, of_several, start_continuous
from torchcr.inference.sampler import Block, Draw, Own, Step, Sweep, SweepState
from torchcr.inference.subspace import Subspace
from torchcr.inference.target import Target, compiles
from torchcr.model.model import Model
from torchcr.population.population import Population

_MOST_TRANSITIONS = 4
_COSTLY = 400_000  # numbers in a chain's tables
_SMALL_BATCH, _SMALL_POPULATION = 16, 4_000_000  # chains, and numbers in their draw, up to which calls cost most
# Of log σ before warm-up has found it, times the root of the number of effects. A much wider first step can throw a
# chain so near σ = 0 that it never returns.
_SCALE_WIDTH = 2.0


class MarginalSweep(Sweep[Own]):
    """Its moves have the population summed out. After the search for the mode, the recursions run in `dtype`."""

    def __init__(self, model: Model, chains: int, dtype: torch.dtype = torch.float64) -> None:
        self._dtype = dtype
        self._collapsed: Collapsed | None = None
        super().__init__(model, chains)

    def collapsed(self, state: SweepState[Own]) -> Collapsed:
        assert state.resolution is not None
        known = self._collapsed
        if known is None or (known.model, known.saved, known.dtype) != (self.model, state.resolution, self._dtype):
            known = self._collapsed = Collapsed(self.model, state.resolution, self._dtype)
        return known

    def population(self, state: SweepState[Own], values: Values, generator: Generator) -> Population:
        return self.collapsed(state).population(values, generator)

    def review(
        self, state: SweepState[Own], values: Values, generator: Generator, margin: float = 1.0
    ) -> SweepState[Own] | None:
        """The draws may also call for a finer grid."""
        if grown := super().review(state, values, generator, margin):
            return grown
        if (finer := self.collapsed(state).refined(values)) is None:
            return None
        self._collapsed = finer
        return state.moved_to(state.position)._replace(resolution=finer.saved, warm_up=self.warm_up_after_growth)


class CollapsedSweep(MarginalSweep[Constants]):
    """The position is in `EffectCoordinates`, whose constants are the state's own.

    One block moves all of it, unless the effects and their scales are better as a second. That is so where they are
    too many for a dense metric, and where their short steps are far cheaper once the other parameters are held fixed.
    The second reason does not hold if capture varies, since it is then so tied to the arrivals that turns mix slowly.
    """

    name = "collapsed"
    sweeps_per_polya_gamma = 4  # the next Hamiltonian move must then take its first gradient afresh

    def lay_out(self, model: Model) -> None:
        super().lay_out(model)
        effects = self._effects = EffectCoordinates(model)
        if "capture" in model.predictors and not effects.leaves(model.predictors["capture"].coefficients.site_names):
            self._polya_gamma = None  # it draws the coefficients themselves
        self._swaps: ArrivalSwaps | None = None
        self._jacobian = Target(lambda position, constants: effects(position, constants)[1])
        self._whole = [Subspace(effects.space, torch.ones_like(effects.mapped))]
        # A saved run may have the arrivals' other terms in its first block alone.
        self._in_turns, self._apart = (
            [Subspace(effects.space, mask) for mask in (~effects.with_scales, second) if effects and mask.any()]
            for second in (effects.with_scales | effects.beside_arrivals, effects.with_scales)
        )

    def start(self, generator: Generator) -> SweepState[Constants]:
        """The first search is for the mode without the effects, at which their coordinates are then laid out."""
        effects, model, constants = self._effects, self.model, self._effects.uninformed()
        collapsed = Collapsed.near(model, model.space.start)
        is_costly = bool(model.changing) and collapsed.likelihood.numbers_per_chain > _COSTLY
        saves_work = is_costly and compiles(model.device) and not _capture_varies(model)
        takes_turns = len(self._in_turns) == 2 and (effects.is_wide or saves_work)
        subspaces = self._in_turns if takes_turns else self._whole

        def search(collapsed: Collapsed, point: Tensor) -> Laplace:
            laplace = _laplace(self._target(collapsed, constants), subspaces[0], point, effects.with_scales)
            return laplace._replace(mode=subspaces[0].put(point[None], laplace.mode[None])[0])

        self._collapsed, laplace = collapsed.settled(search)
        constants = effects.fitted(replace(self._collapsed.log_posterior, may_compile=False), laplace.mode)  # few calls
        target, position = self._target(self._collapsed, constants), laplace.mode[None]
        blocks: list[Continuous] = []
        for subspace in subspaces:
            transport: Transport | Scaling
            if blocks and effects.is_wide:
                width = _SCALE_WIDTH / effects.mapped.sum().double().sqrt()
                widths = torch.where(effects.mapped, 1.0, width)
                transport = Scaling({"centre": subspace.take(position[0]), "scale": subspace.take(widths)})
            else:
                laplace = _laplace(target, subspace, position[0], effects.mapped) if effects else laplace
                transport = self._transport(subspace, laplace)
            blocks.append(start_continuous(subspace.conditional(target, position), transport, self.chains, generator))
        for subspace, block in zip(subspaces, blocks, strict=True):
            position = subspace.put(position, block.position)
        return SweepState(position, tuple(blocks), constants, self._collapsed.saved)

    def moves(self) -> list[Block[Constants]]:
        return [self._swap_arrivals, self._hamiltonian]

    def sweeps_at_once(self, state: SweepState[Constants]) -> int:
        """Only Pólya–Gamma reads the population, so the sweeps up to it can share the draw."""
        if not state.is_warm or state.draws % self.sweeps_per_polya_gamma or self.chains > _SMALL_BATCH:
            return 1
        numbers = self.chains * self.collapsed(state).population_sampler.numbers_per_chain
        return 1 if numbers > _SMALL_POPULATION else self.sweeps_per_polya_gamma

    def model_position(self, state: SweepState[Constants]) -> Tensor:
        return self._effects(state.position, state.own)[0]

    def tuned(
        self, before: SweepState[Constants], state: SweepState[Constants], draw: Draw, generator: Generator
    ) -> Step[Constants]:
        """The grid is confirmed when the first block's metric is settled, and again when warm-up ends."""
        is_due = state.is_warm or _is_settled(state.continuous[0]) != _is_settled(before.continuous[0])
        return (is_due and self.review(state, draw.values, generator)) or state, draw

    def _swap_arrivals(self, state: SweepState[Constants], draw: Draw, generator: Generator) -> Step[Constants]:
        collapsed = self.collapsed(state)
        if not ArrivalSwaps.suits(self._effects, collapsed):
            return state, draw
        if self._swaps is None or self._swaps.collapsed is not collapsed:
            self._swaps = ArrivalSwaps(self._effects, collapsed)
        return state.moved_to(self._swaps(state.position, state.own, generator)), draw

    def _hamiltonian(self, state: SweepState[Constants], draw: Draw, generator: Generator) -> Step[Constants]:
        """Each subspace in turn. The statistics are the first's, but with any divergence and the last density."""
        target, position = self._target(self.collapsed(state), state.own), state.position
        subspaces, blocks, by_block = self._subspaces(state), [], []
        for subspace, block in zip(subspaces, state.continuous, strict=True):
            conditional, every = subspace.conditional(target, position), []
            if not (subspace.is_whole and block.point):
                block = block.moved_to(subspace.take(position))
            is_costly = subspace is not subspaces[-1]
            for _ in range(1 if is_costly and block.window else _transitions(block, len(subspaces))):
                block, statistics = continuous_step(conditional, subspace.space, block, generator)
                every.append(statistics)
            position = subspace.put(position, block.position)
            blocks.append(block)
            by_block.append(of_several(every))
        statistics = by_block[0] | {
            "lp": by_block[-1]["lp"] - self._log_jacobian(position, state.own),
            "diverging": by_block[0]["diverging"].maximum(by_block[-1]["diverging"]),
        }
        return state._replace(position=position, continuous=tuple(blocks)), draw._replace(statistics=statistics)

    def _transport(self, subspace: Subspace, laplace: Laplace) -> Transport:
        scales = self._effects.with_scales & ~self._effects.mapped
        return Transport.from_laplace(subspace.space, laplace).learning_skew(subspace.take(scales))

    def _subspaces(self, state: SweepState[Constants]) -> list[Subspace]:
        """Those of the state's blocks."""
        sizes = [block.position.shape[1] for block in state.continuous]
        layouts = self._whole, self._in_turns, self._apart
        return next(layout for layout in layouts if [subspace.space.size for subspace in layout] == sizes)

    def _log_jacobian(self, position: Tensor, constants: Constants) -> Tensor | float:
        return replace(self._jacobian, shared=(constants,))(position) if self._effects else 0.0

    def _target(self, collapsed: Collapsed, constants: Constants) -> Target:
        return collapsed.log_posterior.through(self._effects, constants) if self._effects else collapsed.log_posterior


def _laplace(target: Target, subspace: Subspace, point: Tensor, held: Tensor) -> Laplace:
    conditional = subspace.conditional(target, point[None])
    return find_laplace(conditional, subspace.space, subspace.take(point), target.batch, subspace.take(held))


def _capture_varies(model: Model) -> bool:
    """With time, or with the changing covariate."""
    predictors = [part.predictor for part in model.detection.parts.values()]
    return any(each.varies_by_occasion or model.latent.name in each.individual for each in predictors)


def _transitions(block: Continuous, blocks: int) -> int:
    """Enough to leave little autocorrelation, since drawing and recording the population costs as much as several."""
    if block.window:
        return 2 * blocks
    return min(_MOST_TRANSITIONS, max(1, round(0.9 / (block.tuning.slow_jump + 0.01))))


def _is_settled(block: Continuous) -> bool:
    return block.window is None or block.window.last
