"""The least probabilities that each precision holds."""

import torch
from torch import Tensor

SMALLEST = 1e-300
"""Added to a probability before its logarithm is taken."""

# The product of two such is still a normal float32. Subnormal numbers are many times slower to multiply.
_SMALLEST_SINGLE = 1e-18


def lowered(probabilities: Tensor, dtype: torch.dtype) -> Tensor:
    """As `dtype`, with the tiniest set to zero. What already has that type is returned as it is."""
    if probabilities.dtype == dtype:
        return probabilities
    return flushed(probabilities.to(dtype))


def flushed(probabilities: Tensor) -> Tensor:
    """With the tiniest set to zero, if they are in single precision."""
    is_single = probabilities.dtype == torch.float32
    return torch.threshold(probabilities, _SMALLEST_SINGLE, 0.0) if is_single else probabilities
