"""Probabilities in single precision."""

import torch
from torch import Tensor

# The product of two such is still a normal float32. Subnormal numbers are many times slower to multiply.
_SMALLEST_SINGLE = 1e-18


def lowered(probabilities: Tensor, dtype: torch.dtype) -> Tensor:
    """As `dtype`, with the tiniest set to zero. What already has that type is returned as it is."""
    if probabilities.dtype == dtype:
        return probabilities
    return torch.threshold(probabilities.to(dtype), _SMALLEST_SINGLE, 0.0)
