"""Jumps that need nothing but the log density of a position."""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from torchcr.inference.compiled_move import CompiledMove
from torchcr.inference.kernels.metropolis import delayed_acceptance
from torchcr.inference.reversible_jump.multiple_try import propose
from torchcr.inference.reversible_jump.proposals import Birth, FlockSplit, PartialBirth, Split, Splitting
from torchcr.inference.reversible_jump.slots import Slots
from torchcr.inference.target import LogDensity
from torchcr.model.model import Model
from torchcr.ops.random import uniform_like

_SPLIT_LOGITS = 0.9


class JumpMoves:
    """Births, deaths, splits and merges of every mixture, on all chains at once."""

    def __init__(self, model: Model) -> None:
        self.space = model.space
        self.slots = [Slots(mixture, model.space) for mixture in model.mixtures]
        self.frozen = torch.zeros_like(model.space.start, dtype=torch.bool)
        self.splittings: dict[Slots, list[Splitting]] = {}
        interval = model.calendar.typical_interval
        for slots in self.slots:
            if slots.flags is not None:
                self.frozen[slots.flags] = True
            split = FlockSplit(slots, interval) if slots.is_flocks else Split(slots, _SPLIT_LOGITS)
            self.splittings[slots] = [split, Birth(slots), PartialBirth(slots)]

    def __call__(self, log_density: LogDensity, position: Tensor, generator: torch.Generator) -> Tensor:
        """The density does not say what each season adds, so each jump is of one season, picked at random."""

        def log_likelihood(position: Tensor) -> Tensor:
            return (log_density(position) - self.space.log_prior(position)[0])[:, None]

        log_p = log_likelihood(position)
        for slots, splittings in self.splittings.items():
            for splitting in splittings * slots.mixture.varies:
                lots = uniform_like(position.new_empty(len(position), slots.shape[0]), generator)
                rows = lots == lots.amax(1, True)
                position, log_p = jump(splitting, log_likelihood, position, log_p, rows, generator)
        return position


def jump(
    splitting: Splitting,
    log_likelihood: Callable[[Tensor], Tensor],
    position: Tensor,
    log_p: Tensor,
    rows: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """One Metropolis–Hastings jump in some `rows`, (chain, row), and the new `log_p`.

    That is the log likelihood of the position, by row or for all the rows together, (chain, row or 1).
    """
    proposed, gain = _proposal(splitting)(position, rows, generator=generator)
    return accepted(splitting.slots, log_likelihood(proposed), log_p, proposed, position, gain, generator)


@lru_cache(maxsize=16)
def _proposal(splitting: Splitting) -> CompiledMove:
    """The proposed position, and all of its log acceptance ratio but the likelihood's part."""

    def proposal(position: Tensor, rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        options = propose(splitting, splitting.slots.read(position), 1, generator)
        gain = options.log_weight.diff()[..., 0]
        gain = gain.where(~options.merging, -gain)
        rows = rows & options.possible & (gain > -torch.inf)
        components = options.take((~options.merging).long())
        return splitting.slots.write(position, components, rows, generator), gain.where(rows, 0.0)

    return CompiledMove(proposal)


def accepted(
    slots: Slots, new: Tensor, old: Tensor, proposed: Tensor, position: Tensor, gain: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The position and its log density after the test of new − old + gain, in each row or in all of them together."""
    gain = gain if gain.shape == new.shape else gain.sum(1, True)
    position, passed = delayed_acceptance(position, proposed, new - old, -gain, generator, slots.row_of)
    return position, new.where(passed, old)
