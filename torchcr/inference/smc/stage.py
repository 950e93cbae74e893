"""The posterior after one occasion."""

from functools import cached_property

from torch import Tensor

from torchcr.design.sites import Values
from torchcr.families.model import Model
from torchcr.families.resolution import resolution_at
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.mode import find_laplace
from torchcr.inference.sampler import State
from torchcr.inference.smc.moves import Mover
from torchcr.inference.structure import structure_moves
from torchcr.inference.transport import Transport


class Stage:
    """The model is built from the captures so far and no others, so its scales, priors and grid are the day's own.

    `approximation` holds the "mode" and the "transport" of a normal approximation. A mixture of unknown size has none.
    """

    def __init__(self, collapsed: Collapsed, approximation: State | None) -> None:
        self.collapsed, self.approximation = collapsed, approximation
        self.model, self.space = collapsed.model, collapsed.model.space
        self.log_posterior = collapsed.likelihood.log_posterior

    @classmethod
    def near(cls, model: Model, guess: Tensor | None) -> "Stage":
        """`guess` is a typical position, (dimension,), if earlier occasions give one."""
        if guess is None and not model.structures:
            collapsed, laplace = Collapsed.at_mode(model)
        else:
            guess = model.space.start if guess is None else guess
            collapsed = Collapsed(model, resolution_at(model, model.space.constrain(guess[None]), 0))
            if model.structures:
                return cls(collapsed, None)
            laplace = find_laplace(collapsed.likelihood.log_posterior, model.space, guess, collapsed.batch)
        return cls(collapsed, {"mode": laplace.mode, "transport": Transport.from_laplace(model.space, laplace).tensors})

    @cached_property
    def mover(self) -> Mover:
        return Mover(self.space, max(1, self.collapsed.batch // 2), structure_moves(self.model))

    def values(self, position: Tensor) -> Values:
        return self.model.complete(self.space.constrain(position))
