"""What the first captures and the counts say about the flocks, which is nearly all that the data say."""

from collections.abc import Callable

import torch
from torch import Tensor

_LEAST_RATE = 1e-100


class StandIn:
    """The numbers noticed are Poisson with rates linear in β, and N at its best value. Everything else is held fixed.

    `response` is (chain, season, arrival, occasion). `noticed` is (season, occasion), and so is `weight`, by which a
    binomial count is more informative than a Poisson one.
    """

    def __init__(self, masses: Callable[[Tensor, Tensor], Tensor], response: Tensor, noticed: Tensor, weight: Tensor):
        self._masses, self._response, self._weight = masses, response, weight
        self.noticed = noticed * weight
        self.total = self.noticed.sum(1, True)
        self.precision = 1 / (self.noticed + 1)

    def rates(self, parameters: Tensor) -> Tensor:
        """Of each flock, (chain, season, flock, occasion)."""
        return self._masses(*parameters.unbind(3)) @ self._response * self._weight[:, None]

    def __call__(self, rates: Tensor) -> Tensor:
        """The log likelihood, (chain, season, option), of rates on any scale, (chain, season, option, occasion)."""
        rates = rates.clamp(min=_LEAST_RATE)
        return torch.einsum("csot,st->cso", rates.log(), self.noticed) - rates.sum(3).log() * self.total
