"""What the first captures and the counts say about the flocks, which is nearly all that the data say."""

from collections.abc import Callable

from torch import Tensor

from torchcr.inference.kernels.surrogate import Surrogate


class FlockSurrogate(Surrogate):
    """Its cells are the occasions, and its rows (chain, season).

    `response` is (chain, season, arrival, occasion). `noticed` is (season, occasion), and so is `weight`, by which a
    binomial count is more informative than a Poisson one.
    """

    def __init__(self, masses: Callable[[Tensor, Tensor], Tensor], response: Tensor, noticed: Tensor, weight: Tensor):
        super().__init__(response, noticed * weight)
        self._masses, self._weight, self.precision = masses, weight[:, None], 1 / (self.counts + 1)

    def rates(self, parameters: Tensor) -> Tensor:
        """Of each flock, (chain, season, flock, occasion)."""
        return self._masses(*parameters.unbind(3)) @ self.to_cells * self._weight
