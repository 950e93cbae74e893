"""The surrogate likelihood under which arrival components move: that of the first captures and counts alone."""

import torch
from torch import Tensor

_LEAST_MASS = 1e-300


class Surrogate:
    """log L = Σ_cells count · log(mass of the cell / mass of all), where the masses are linear in the arrival shares.

    The other parameters are held fixed in `to_cells`, (..., arrival, cell). Where animals are alike and N is summed
    out, this is all that the likelihood says of arrivals. `counts` is (..., cell), and broadcasts over the same axes.
    """

    def __init__(self, to_cells: Tensor, counts: Tensor) -> None:
        self.to_cells, self.counts, self.animals = to_cells, counts, counts.sum(-1, keepdim=True)

    def log_likelihood(self, mass: Tensor) -> Tensor:
        """From masses on any scale, (..., candidate, cell), to (..., candidate)."""
        mass = mass.clamp(min=_LEAST_MASS)
        return torch.matmul(mass.log(), self.counts[..., None])[..., 0] - self.animals * mass.sum(-1).log()
