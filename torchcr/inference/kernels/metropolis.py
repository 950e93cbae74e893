"""The Metropolis–Hastings test, and delayed acceptance."""

import torch
from torch import Generator, Tensor

from torchcr.ops.random import uniform_like


def accepts(log_ratio: Tensor, generator: Generator) -> Tensor:
    """True with probability min(1, exp(log_ratio)), and never where that is NaN."""
    return uniform_like(log_ratio, generator).log() < log_ratio


def delayed_acceptance(
    position: Tensor,
    proposed: Tensor,
    exact_gain: Tensor,
    surrogate_gain: Tensor,
    generator: Generator,
    test_of: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The new position, and which tests passed, after moves that were reversible under a surrogate of the density.

    Only what the surrogate misses then decides. The gains in log density are (chain, test). Independent seasons may
    each have a test, and `test_of`, (dimension,), then says which decides each coordinate.
    """
    accepted = accepts(exact_gain - surrogate_gain, generator)
    is_moved = accepted if test_of is None or accepted.shape[1] == 1 else accepted[:, test_of]
    return torch.where(is_moved, proposed, position), accepted
