"""Transition matrices from rates, as a fixed sequence of operations."""

import math

import torch
from torch import Tensor

_ORDER = 4


def transition_from_rates(rates: Tensor, most: float) -> Tensor:
    """exp(Q), where Q has `rates`, (..., from, to), off its diagonal and rows that sum to zero.

    It is a Taylor polynomial of Q / 2ᵏ, squared k times. `torch.matrix_exp` chooses k from the values, and so cannot be
    compiled. While no row of the rates sums to more than `most`, the result is a stochastic matrix.
    """
    squarings = max(0, math.ceil(math.log2(most)))
    identity = torch.eye(rates.shape[-1], dtype=rates.dtype, device=rates.device)
    small = rates * 0.5**squarings
    small = small - identity * small.sum(-1, keepdim=True)
    matrix = identity + small / _ORDER
    for power in range(_ORDER - 1, 0, -1):
        matrix = identity + (small / power) @ matrix
    for _ in range(squarings):
        matrix = matrix @ matrix
    return matrix
