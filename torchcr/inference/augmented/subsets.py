"""The mean, over all subsets of one size, of the product of their rows' chances.

With independent rows it is an unbiased estimate of (mean chance)^size. For any odds r, with π = rq / (1 + rq),

    Σ_subsets Π q = Π (1 + rq) · r^−size · P(Σ Bernoulli(π) = size).

`chance` is (..., row), of which the first `rows` count; `rows` and `size` are (...).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchcr.ops.precision import SMALLEST

_NEWTON_STEPS, _LONGEST_STEP = 12, 4.0
_FREQUENCIES_AT_ONCE = 16


def smooth_log_mean(chance: Tensor, rows: Tensor, size: Tensor) -> Tensor:
    """The saddlepoint approximation, which takes any real size."""
    inside = torch.minimum(size.clamp(min=0.5), rows - 0.5)
    logit, log_odds = _tilted(chance, rows, inside)
    log_sum = softplus(logit, threshold=40).sum(-1) - inside * log_odds
    log_subsets = rows * rows.log() - inside * inside.log() - (rows - inside) * (rows - inside).log()
    return (log_sum - log_subsets) * size / inside


def exact_log_mean(chance: Tensor, rows: Tensor, size: Tensor) -> Tensor:
    """The last factor is a discrete Fourier sum, whose period is so long that, by Hoeffding, it aliases under 1e-17."""
    logit, log_odds = _tilted(chance, rows, torch.minimum(size.clamp(min=0.5), rows - 0.5))
    half = math.ceil(math.sqrt(5 * chance.shape[-1])) + 1
    angles = torch.arange(1, half + 1, dtype=size.dtype, device=size.device) * (2 * math.pi / (2 * half + 1))
    share, total = logit.sigmoid()[..., None, :], torch.ones_like(log_odds)
    for angle in angles.split(_FREQUENCIES_AT_ONCE):
        characteristic = (1 + share * (1j * angle[:, None]).expm1()).prod(-1)
        total = total + 2 * (characteristic * (-1j * angle * size[..., None]).exp()).real.sum(-1)
    log_sum = softplus(logit, threshold=40).sum(-1) - size * log_odds + (total / (2 * half + 1)).clamp(min=0).log()
    return log_sum - (rows + 1).lgamma() + (size + 1).lgamma() + (rows - size + 1).lgamma()


def _tilted(chance: Tensor, rows: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """logit π and log r, with Σ π = size. The saddlepoint is stationary in r, so r needs no gradient."""
    counts = torch.arange(chance.shape[-1], device=chance.device) < rows[..., None]
    log_chance = chance.clamp(min=SMALLEST).log().where(counts, -torch.inf)
    with torch.no_grad():
        log_odds = (size * rows / (rows - size)).log() - log_chance.logsumexp(-1)
        for _ in range(_NEWTON_STEPS):
            share = (log_chance + log_odds[..., None]).sigmoid()
            step = (size - share.sum(-1)) / ((share * (1 - share)).sum(-1) + SMALLEST)
            log_odds = log_odds + step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
    return log_chance + log_odds[..., None], log_odds
