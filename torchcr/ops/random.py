"""Random draws from an explicit generator, on the device and in the dtype of their arguments."""

import hashlib
from collections.abc import Callable, Iterable

import torch
from torch import Generator, Tensor

# PyTorch's rejection samplers compare log-probabilities that lose about `size × 1e-16` to rounding, so beyond these
# sizes a limiting distribution is nearer the truth than they are.
_LARGEST_DIRECT_RATE = 1e8
_LARGEST_DIRECT_COUNT = 1e11
# Below this mean, a binomial too large to draw directly is nearer to a Poisson than to a normal.
_LARGEST_RARE_MEAN = 1e5


Draw = Callable[[int, Generator], Tensor]
"""Draws for so many chains, on a leading axis."""


class Noise:
    """Stands in for the generator of a move that is being compiled, for one chain.

    It lists the `draws` that the move asks for and makes them from `generator`, or else hands out those `supplied`.
    """

    def __init__(self, generator: Generator | None = None, supplied: Iterable[Tensor] = ()) -> None:
        self._generator, self._supplied = generator, iter(supplied)
        self.draws: list[Draw] = []
        self.drawn: list[Tensor] = []

    def take(self, draw: Draw) -> Tensor:
        if self._generator is None:
            return next(self._supplied)
        self.draws.append(draw)
        self.drawn.append(draw(1, self._generator))
        return self.drawn[-1].clone()


def drawn_by(draw: Draw, chains: int, generator: Generator) -> Tensor:
    return generator.take(draw) if isinstance(generator, Noise) else draw(chains, generator)


def uniform_like(x: Tensor, generator: Generator) -> Tensor:
    """Uniform draws on [0, 1), shaped like `x`."""
    return _like(torch.rand, x, generator)


def normal_like(x: Tensor, generator: Generator) -> Tensor:
    """Standard normal draws, shaped like `x`."""
    return _like(torch.randn, x, generator)


def _like(function: Callable[..., Tensor], x: Tensor, generator: Generator) -> Tensor:
    shape, dtype, device = x.shape, x.dtype, x.device
    if isinstance(generator, Noise):
        return generator.take(lambda chains, own: function(chains, *shape, generator=own, dtype=dtype, device=device))[
            0
        ]
    return function(shape, generator=generator, dtype=dtype, device=device)


def uniform_on_host(generator: Generator) -> float:
    """One uniform draw. Reading it from a GPU would wait, so there it is a hash of the generator's state."""
    before = generator.get_state() if generator.device.type == "cuda" else None
    drawn = torch.rand((), generator=generator, dtype=torch.float64, device=generator.device)
    return float(drawn) if before is None else _hashed(before) / 2**63


def restore(generator: Generator, state: Tensor) -> None:
    """Set a saved state. That of another kind of device means nothing to this generator, and so seeds it."""
    state = state.cpu()
    if state.shape == generator.get_state().shape:
        generator.set_state(state)
    else:
        generator.manual_seed(_hashed(state))


def _hashed(state: Tensor) -> int:
    return int.from_bytes(hashlib.blake2b(state.numpy().tobytes(), digest_size=8).digest()) >> 1


def exponential_like(x: Tensor, generator: Generator) -> Tensor:
    """Exponential draws of rate 1, shaped like `x`. None is zero."""
    return -(uniform_like(x, generator) + 1e-300).log()


def gamma(shape: Tensor, generator: Generator) -> Tensor:
    """Gamma(shape, rate 1) draws. They are never below the dtype's smallest normal number, even at shape 0."""
    # The name is private, but torch.distributions.Gamma, which wraps it, cannot be given a generator.
    return torch._standard_gamma(shape, generator=generator)


def poisson(rate: Tensor, generator: Generator) -> Tensor:
    """Poisson(rate) draws as floats, for any rate from 0 to infinity.

    Above a rate of 1e8 they are rounded skew-corrected normal draws, whose distribution function is off by O(1/rate).
    """
    is_direct = rate <= _LARGEST_DIRECT_RATE
    if not rate.is_cuda and is_direct.all():  # on a GPU, asking costs more than drawing both
        return torch.poisson(rate, generator)
    direct = _direct_poisson(rate.where(is_direct, 0.0), generator)
    limiting = _rounded_skewed_normal(rate, rate, 1.0, generator)
    return direct.where(is_direct, limiting.where(rate.isfinite(), rate))


def binomial(count: Tensor, probability: Tensor, generator: Generator) -> Tensor:
    """Binomial(count, probability) draws as floats, for any finite count. The arguments broadcast.

    Above a count of 1e11 the rarer outcome is Poisson if its mean is below 1e5 (total variation under 1e-6), and
    otherwise a rounded skew-corrected normal, whose distribution function is off by O(1/mean).
    """
    dtype = torch.result_type(count, probability)
    count, probability = torch.broadcast_tensors(count.double(), probability.double())
    if count.is_cuda or (count > _LARGEST_DIRECT_COUNT).any():
        return _binomial_of_any_size(count, probability, generator).to(dtype)
    return torch.binomial(count, probability, generator).to(dtype)


def categorical(log_weights: Tensor, generator: Generator) -> Tensor:
    """An index k with probability ∝ exp(log_weights[..., k]): (..., K) → (...,), int64.

    A weight of -inf is never chosen, unless its whole row is -inf; that row gets an arbitrary valid index.
    """
    cumulative = log_weights.softmax(-1).cumsum(-1, dtype=torch.float64).contiguous()
    total = cumulative[..., -1:]
    index = torch.searchsorted(cumulative, uniform_like(total, generator) * total, right=True)
    return index.squeeze(-1).clamp_(max=log_weights.shape[-1] - 1)


def multinomial_counts(total: Tensor, weights: Tensor, generator: Generator) -> Tensor:
    """Multinomial(total, weights / Σ weights) counts as floats: (...,) and (..., K) → (..., K).

    The total is split down a binary tree of binomials, so the cost is O(K) in ⌈log₂ K⌉ steps whatever the total.
    Counts sum to the total exactly while the dtype holds it exactly (2^53 in float64). A zero weight gets no count,
    unless its whole row is zero; then the first cell gets them all.

    On a GPU, where asking about the total would wait, what it has beyond 1e11 is shared in proportion to the weights.
    """
    dtype = torch.result_type(total, weights)
    if not total.is_cuda:
        draw = _binomial_of_any_size if (total > _LARGEST_DIRECT_COUNT).any() else torch.binomial
        if total.shape != weights.shape[:-1] or 2 * total.count_nonzero() >= total.numel():
            return _down_a_tree(total, weights, draw, generator).to(dtype, copy=True)
        counts, some = weights.new_zeros(weights.shape, dtype=dtype), total != 0
        return counts.index_put_((some,), _down_a_tree(total[some], weights[some], draw, generator).to(dtype))
    direct = total.double().clamp(max=_LARGEST_DIRECT_COUNT)
    counts = _down_a_tree(direct, weights, torch.binomial, generator)
    reached = weights.double().cumsum(-1)
    excess = ((reached / reached[..., -1:]).nan_to_num_(1.0) * (total - direct)[..., None]).round_()
    return (counts + excess.diff(prepend=torch.zeros_like(excess[..., :1]))).to(dtype)


def _down_a_tree(total: Tensor, weights: Tensor, draw: Callable[..., Tensor], generator: Generator) -> Tensor:
    cells = weights.shape[-1]
    counts, _ = torch.broadcast_tensors(total.double().unsqueeze(-1), weights[..., :1])

    # Pairing each cell of the first half with one of the second keeps both halves contiguous.
    mass = torch.nn.functional.pad(weights.double(), (0, (1 << (cells - 1).bit_length()) - cells))
    splits = []
    while mass.shape[-1] > 1:
        left, right = mass.chunk(2, -1)
        mass = left + right
        # The lighter side is the one drawn, because a share of 1 - 1e-17 would round to 1.
        splits.append((left < right, (torch.minimum(left, right) / mass).nan_to_num_(0.0)))

    for left_is_lighter, lighter_share in reversed(splits):
        lighter = draw(counts, lighter_share.expand_as(counts), generator)
        heavier = counts - lighter
        counts = torch.cat([lighter.where(left_is_lighter, heavier), heavier.where(left_is_lighter, lighter)], -1)
    return counts[..., :cells]


def _direct_poisson(rate: Tensor, generator: Generator) -> Tensor:
    """cuRAND's sampler works in single precision, and is a rounded normal above a rate of 4,000.

    So on CUDA this is a binomial of 1e11 trials, whose total variation from the Poisson is below rate / 1e11.
    """
    if not rate.is_cuda:
        return torch.poisson(rate, generator)
    trials = torch.full_like(rate, _LARGEST_DIRECT_COUNT, dtype=torch.float64)
    return torch.binomial(trials, rate / trials, generator).to(rate.dtype)


def _binomial_of_any_size(count: Tensor, probability: Tensor, generator: Generator) -> Tensor:
    is_direct = count <= _LARGEST_DIRECT_COUNT
    direct = torch.binomial(count.where(is_direct, 0.0), probability, generator)
    rarer = torch.minimum(probability, 1 - probability)
    mean = count * rarer
    is_rare = mean < _LARGEST_RARE_MEAN
    rare = _direct_poisson(mean.where(is_rare, 0.0), generator)
    common = _rounded_skewed_normal(mean, mean * (1 - rarer), 1 - 2 * rarer, generator)
    limiting = rare.where(is_rare, common)
    return direct.where(is_direct, limiting.where(probability <= 0.5, count - limiting))


def _rounded_skewed_normal(mean: Tensor, variance: Tensor, skew: Tensor | float, generator: Generator) -> Tensor:
    """The Cornish–Fisher draw round(mean + sd·z + skew·(z² − 1)/6), where skew is third cumulant / variance."""
    z = normal_like(mean, generator)
    return (mean + variance.sqrt() * z + skew * (z.square() - 1) / 6).round()
