"""The posterior after one occasion."""

from functools import cached_property

from torch import Tensor

from torchcr.inference.adaptation.mode import find_laplace
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.sampler import State
from torchcr.inference.smc.moves import Mover
from torchcr.inference.structure import structure_moves
from torchcr.model.model import Model


class Stage:
    """The model is built from the captures so far and no others, so its scales, priors and grid are the day's own.

    `approximation` is the transport of a normal approximation. A mixture of unknown size has none.
    """

    def __init__(self, collapsed: Collapsed, approximation: State | None) -> None:
        self.collapsed, self.approximation = collapsed, approximation
        self.model, self.space = collapsed.model, collapsed.model.space
        self.log_posterior = collapsed.log_posterior

    @classmethod
    def near(cls, model: Model, guesses: Tensor | None) -> "Stage":
        """`guesses` are positions, (particle, dimension), from about the posterior, if earlier occasions give any."""
        space = model.space
        if guesses is None and not model.structures:
            collapsed, laplace = Collapsed.at_mode(model)
        else:
            typical = space.start if guesses is None else guesses.median(0).values
            collapsed = Collapsed.near(model, typical)
            if guesses is not None:
                collapsed = collapsed.refined(model.values_at(guesses)) or collapsed
            if model.structures:
                return cls(collapsed, None)
            laplace = find_laplace(collapsed.log_posterior, space, typical, collapsed.batch)
        return cls(collapsed, Transport.from_laplace(space, laplace).tensors)

    @cached_property
    def metric(self) -> State:
        return self.approximation or Transport.from_prior(self.space).tensors

    @cached_property
    def mover(self) -> Mover:
        return Mover(self.space, structure_moves(self.model))
