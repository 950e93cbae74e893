"""Rank-normalised split R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Every function takes draws (chain, draw, quantity) and returns (quantity,). A quantity that is constant or holds a NaN
gives NaN, and so do chains of fewer than four draws. One chain is enough, as its two halves are compared.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_FEWEST_DRAWS = 4
_TAIL_PROBABILITIES = (0.05, 0.95)
# Quantities are taken a few at a time, which bounds memory and keeps the temporaries in cache.
_ELEMENTS_PER_CHUNK = 1 << 17


def ess_tail(draws: Tensor) -> Tensor:
    """The smaller of the effective sample sizes of the 5% and the 95% quantile."""
    return _by_chunks(lambda chunk: [_ess_tail(chunk)], draws, outputs=1)[0]


def convergence(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The ESS of the normal scores; and the larger split R-hat of those and of their distances from the median."""

    def both(chunk: Tensor) -> list[Tensor]:
        scores, chunk_r_hat = _scores_and_r_hat(chunk)
        return [_ess(scores), chunk_r_hat]

    result = _by_chunks(both, draws, outputs=2)
    return result[0], result[1]


def _by_chunks(statistics: Callable[[Tensor], list[Tensor]], draws: Tensor, outputs: int) -> Tensor:
    """Apply `statistics` to float64 chunks (quantity, chain, draw), giving (outputs, quantity)."""
    chains, length, quantities = draws.shape
    dtype = draws.dtype if draws.is_floating_point() else torch.float64
    result = draws.new_full((outputs, quantities), math.nan, dtype=dtype)
    if length < _FEWEST_DRAWS or chains == 0:
        return result
    size = max(1, _ELEMENTS_PER_CHUNK // (chains * length))
    for start in range(0, quantities, size):
        chunk = draws[..., start : start + size].detach().permute(2, 0, 1).contiguous().double()
        varies = chunk.amax((1, 2)) > chunk.amin((1, 2))  # also false where there is a NaN
        result[:, start : start + size] = torch.stack(statistics(chunk)).where(varies, math.nan)
    return result


def _split(x: Tensor) -> Tensor:
    """Each half of a chain as a chain of its own, without the middle draw of an odd length."""
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], 1)


def _normal_scores(x: Tensor) -> tuple[Tensor, Tensor]:
    """Φ⁻¹((rank − 3/8) / (n + 1/4)) over all chains, ties sharing their mean rank; and the sorted draws."""
    flat = x.flatten(1)
    order = torch.from_numpy(flat.numpy().argsort()) if flat.is_cpu else flat.argsort()  # NumPy's is twice as fast
    ordered = flat.gather(1, order)
    n = ordered.shape[-1]
    position = torch.arange(n, device=x.device)
    differs = ordered[:, 1:] != ordered[:, :-1]
    first_of_tie = (torch.nn.functional.pad(differs, (1, 0)) * position).cummax(-1).values
    last_from_end = (torch.nn.functional.pad(differs.flip(-1), (1, 0)) * position).cummax(-1).values.flip(-1)
    # Mean ranks are multiples of a half, so one small table of scores serves every quantity.
    ranks = torch.arange(2, 2 * n + 1, dtype=x.dtype, device=x.device) / 2
    scores = torch.special.ndtri((ranks - 3 / 8) / (n + 1 / 4)).take(first_of_tie - last_from_end + (n - 1))
    return torch.empty_like(scores).scatter_(-1, order, scores).view_as(x), ordered


def _scores_and_r_hat(x: Tensor) -> tuple[Tensor, Tensor]:
    halves = _split(x)
    scores, ordered = _normal_scores(halves)
    middle = ordered.shape[-1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded_scores, _ = _normal_scores((halves - median[:, None, None]).abs())
    # fmax, because two equally common values fold to a constant, whose R-hat is NaN.
    return scores, torch.fmax(_plain_r_hat(scores), _plain_r_hat(folded_scores))


def _plain_r_hat(x: Tensor) -> Tensor:
    """√((n − 1)/n + variance of the chains' means / mean of the chains' variances)."""
    n = x.shape[-1]
    means = x.mean(-1, keepdim=True)
    within = (x - means).square_().mean((1, 2)) * (n / (n - 1))
    return (means.var((1, 2)) / within + (n - 1) / n).sqrt()


def _ess_tail(x: Tensor) -> Tensor:
    sizes = []
    for quantile in x.flatten(1).quantile(x.new_tensor(_TAIL_PROBABILITIES), dim=-1):
        below = _split(x <= quantile[:, None, None]).to(x.dtype)
        # Where ties put every draw on one side of the quantile, it is known without Monte Carlo error.
        sizes.append(_ess(below).nan_to_num(below[0].numel()))
    return torch.minimum(*sizes)


def _ess(x: Tensor) -> Tensor:
    """Draws / τ, with τ = −1 + 2 Σ (ρ₂ₖ + ρ₂ₖ₊₁) over Geyer's initial positive, monotone sequence of pairs."""
    _, chains, n = x.shape
    means = x.mean(-1, keepdim=True)
    # Averaging the power over chains first leaves one inverse transform for each quantity.
    padded = 1 << (2 * n - 1).bit_length()
    power = torch.view_as_real(torch.fft.rfft(x - means, padded)).square_().mean(1).sum(-1)
    autocovariance = torch.fft.irfft(power, padded)[:, :n] / n
    variance = autocovariance[:, :1]
    correlation = 1 - (variance * (n / (n - 1)) - autocovariance) / (variance + means.var(1))
    is_defined = correlation[:, 0].isfinite()
    correlation[:, 0] = 1

    pair_count = max(1, (n - 1) // 2)
    even = correlation[:, 0 : 2 * pair_count : 2]
    pairs = even + correlation[:, 1 : 2 * pair_count : 2]
    monotone = pairs[:, :-1].cummin(-1).values
    is_kept = monotone > 0
    # The even lag of the first pair left out counts once, which steadies the estimate for antithetic chains.
    stop = is_kept.sum(-1, keepdim=True)
    last_even = even.gather(-1, stop)
    last_even = last_even.where(pairs.gather(-1, stop) >= 0, last_even.clamp(min=0))
    tau = 2 * (monotone * is_kept).sum(-1) - 1 + last_even.squeeze(-1)
    return (chains * n / tau.clamp(min=1 / math.log10(chains * n))).where(is_defined, math.nan)
