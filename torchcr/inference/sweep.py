"""The default sweep: parameters with the population summed out, then the population, then Pólya–Gamma."""

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.adaptation.effects import EffectCoordinates
from torchcr.inference.adaptation.mode import Laplace, find_laplace
from torchcr.inference.adaptation.transport import Scaling, Transport
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.continuous import Continuous, continuous_step, start_continuous
from torchcr.inference.kernels.polya_gamma import PolyaGammaBlock
from torchcr.inference.sampler import Draw, State
from torchcr.inference.subspace import Subspace
from torchcr.inference.target import Target, compiles
from torchcr.model.model import Model

_SWEEPS_PER_POLYA_GAMMA = 4  # the next Hamiltonian move must then take its first gradient afresh
_MOST_TRANSITIONS = 4
_COSTLY = 100_000  # numbers in a chain's tables
_SCALE_WIDTH = 0.2  # of log σ, before warm-up has found it


class OnGrid:
    """A sweep over the collapsed likelihood, at the "resolution" that its state names."""

    name = "collapsed"
    target_ess, target_r_hat = 1000.0, 1.01

    def __init__(self, model: Model, chains: int) -> None:
        self.model, self.chains = model, chains
        self._polya_gamma = PolyaGammaBlock(model) if PolyaGammaBlock.suits(model) else None
        self._collapsed: Collapsed | None = None

    def review(self, state: State, values: Values) -> State | None:
        finer = self._at(state).refined(values)
        if finer is None:
            return None
        self._collapsed = finer
        return state | {"resolution": finer.saved}

    def _at(self, state: State) -> Collapsed:
        if self._collapsed is None or self._collapsed.saved != state["resolution"]:
            self._collapsed = Collapsed(self.model, state["resolution"])
        return self._collapsed


class CollapsedSweep(OnGrid):
    """The state's "point" is in `EffectCoordinates`, whose constants are its "effects".

    One block moves all of it, unless the effects and their scales are better as a second. That is so where they are
    too many for a dense metric, and where their short steps are far cheaper once the other parameters are held fixed.
    """

    def __init__(self, model: Model, chains: int) -> None:
        super().__init__(model, chains)
        effects = self._effects = EffectCoordinates(model)
        self._whole = [Subspace(effects.space, torch.ones_like(effects.mapped))]
        masks = (~effects.with_scales, effects.with_scales) if effects else ()
        self._in_turns = [Subspace(effects.space, mask) for mask in masks]

    def start(self, generator: torch.Generator) -> State:
        """The first search is for the mode without the effects, at which their coordinates are then laid out."""
        effects, model = self._effects, self.model
        collapsed = Collapsed.near(model, model.space.start)
        is_costly = bool(model.changing) and collapsed.likelihood.numbers_per_chain > _COSTLY
        subspaces = (
            self._in_turns if effects.is_wide or (effects and is_costly and compiles(model.device)) else self._whole
        )
        constants = effects.uninformed()

        def search(collapsed: Collapsed, point: Tensor) -> Laplace:
            laplace = self._laplace(self._target(collapsed, constants), subspaces[0], point, effects.with_scales)
            return laplace._replace(mode=subspaces[0].put(point[None], laplace.mode[None])[0])

        self._collapsed, laplace = collapsed.settled(search)
        constants = effects.fitted(self._collapsed.log_posterior, laplace.mode)
        target, point = self._target(self._collapsed, constants), laplace.mode[None]
        blocks: list[Continuous] = []
        for subspace in subspaces:
            transport: Transport | Scaling
            if blocks and effects.is_wide:
                widths = torch.full_like(point[0], _SCALE_WIDTH).masked_fill(effects.mapped, 1.0)
                transport = Scaling({"centre": subspace.take(point[0]), "scale": subspace.take(widths)})
            else:
                laplace = self._laplace(target, subspace, point[0], effects.mapped) if effects else laplace
                transport = Transport.from_laplace(subspace.space, laplace)
            blocks.append(start_continuous(subspace.conditional(target, point), transport, self.chains, generator))
        for subspace, block in zip(subspaces, blocks, strict=True):
            point = subspace.put(point, block.position)
        return {"point": point, "blocks": blocks, "effects": constants, "resolution": self._collapsed.saved, "turn": 0}

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]:
        collapsed, before = self._at(state), state["blocks"]
        point, blocks, statistics = self._parameters(state, generator)
        position, log_jacobian = self._effects(point, state["effects"])
        state, values = state | {"point": point, "blocks": blocks}, self.model.values_at(position)
        statistics["lp"] = statistics["lp"] - log_jacobian
        if any(block.window for block in before):
            if _phase(blocks) != _phase(before):
                state = self.review(state, values) or state
            return state, Draw(values, None, statistics)
        census = collapsed.census(values, generator)
        state["turn"] += 1
        if self._polya_gamma and state["turn"] % _SWEEPS_PER_POLYA_GAMMA == 0:
            position = self._polya_gamma(position, census, generator)
            state = _moved(state, point.where(self._effects.mapped, position))
            values = self.model.values_at(position)
        return state, Draw(values, census, statistics)

    def review(self, state: State, values: Values) -> State | None:
        finer = super().review(state, values)
        return finer and _moved(finer, finer["point"])

    def _parameters(
        self, state: State, generator: torch.Generator
    ) -> tuple[Tensor, list[Continuous], dict[str, Tensor]]:
        """Each block in turn. The statistics are the first block's, but with any divergence and the last density."""
        target, point, blocks, every = self._target(self._at(state), state["effects"]), state["point"], [], []
        subspaces = self._whole if len(state["blocks"]) == 1 else self._in_turns
        for subspace, block in zip(subspaces, state["blocks"], strict=True):
            conditional = subspace.conditional(target, point)
            if not (subspace.is_whole and block.point):
                block = block.moved_to(subspace.take(point))
            for _ in range(_transitions(block, subspace is subspaces[-1], len(subspaces))):
                block, statistics = continuous_step(conditional, subspace.space, block, generator)
                every.append(statistics)
            point = subspace.put(point, block.position)
            blocks.append(block)
        diverging = torch.stack([each["diverging"] for each in every]).amax(0)
        steps = torch.stack([each["n_steps"] for each in every[: None if len(blocks) == 1 else 1]]).sum(0)
        return point, blocks, every[0] | {"lp": every[-1]["lp"], "diverging": diverging, "n_steps": steps}

    def _target(self, collapsed: Collapsed, constants: list[dict[str, Tensor]]) -> Target:
        return collapsed.log_posterior.through(self._effects, constants) if self._effects else collapsed.log_posterior

    def _laplace(self, target: Target, subspace: Subspace, point: Tensor, held: Tensor) -> Laplace:
        conditional = subspace.conditional(target, point[None])
        return find_laplace(conditional, subspace.space, subspace.take(point), target.batch, subspace.take(held))


def _transitions(block: Continuous, is_last: bool, blocks: int) -> int:
    """Enough to leave little autocorrelation, since drawing and recording the population costs as much as several."""
    if not is_last:  # the costly one of two
        return 1
    return 2 * blocks if block.window else min(_MOST_TRANSITIONS, max(1, round(0.9 / (block.tuning.slow_jump + 0.01))))


def _phase(blocks: list[Continuous]) -> tuple[bool, bool]:
    """The grid is confirmed when the first block's metric is settled, and again when warm-up ends."""
    first = blocks[0].window
    return first is None or first.last, any(block.window for block in blocks)


def _moved(state: State, point: Tensor) -> State:
    return state | {"point": point, "blocks": [block._replace(point=None) for block in state["blocks"]]}
