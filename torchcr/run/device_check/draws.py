"""The random draws that a fit makes, against their exact distributions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Generator, Tensor

from torchcr.ops import random
from torchcr.ops.polya_gamma import polya_gamma
from torchcr.run.device_check.outcome import CPU, Outcome, timed

_DRAWS, _CELLS = 200_000, 20
_LEAST_P = 1e-6  # so that a sound device fails one of them less than once in ten thousand
_WEIGHTS = (0.5, 0.0, 0.3, 0.199, 0.001)


class Law(NamedTuple):
    draw: Callable[..., Tensor]  # of a tensor for each parameter, and a generator
    exact: Callable[..., Any]  # SciPy's distribution, of the same parameters
    settings: list[tuple[float, ...]]


def _categorical(like: Tensor, generator: Generator) -> Tensor:
    return random.categorical(like.new_tensor(_WEIGHTS).log().expand(len(like), -1), generator)


def _in_two_cells(total: Tensor, generator: Generator) -> Tensor:
    return random.multinomial_counts(total, total.new_tensor(_WEIGHTS).expand(len(total), -1), generator)[:, 2:4].sum(1)


# The rates cross those at which the samplers of a CPU and of CUDA change their method.
_RATES: list[tuple[float, ...]] = [(rate,) for rate in (0.01, 3, 30, 70, 1000, 5000, 1e6, 1e8)]
LAWS = {
    "uniform": Law(random.uniform_like, lambda _: stats.uniform(), [(0,)]),
    "normal": Law(random.normal_like, lambda _: stats.norm(), [(0,)]),
    "gamma": Law(random.gamma, stats.gamma, [(0.1,), (1,), (7.5,), (1e6,)]),
    "Poisson": Law(random.poisson, stats.poisson, [*_RATES, (1e10,)]),
    "binomial": Law(random.binomial, stats.binom, [(1, 0.3), (20, 0.9), (500, 0.4), (1e7, 1e-6), (1e9, 0.5)]),
    "categorical": Law(_categorical, lambda _: stats.rv_discrete(values=(range(len(_WEIGHTS)), _WEIGHTS)), [(0,)]),
    "multinomial": Law(_in_two_cells, lambda total: stats.binom(total, sum(_WEIGHTS[2:4])), [(6,), (60_000,)]),
}
PYTORCH_POISSON = Law(lambda rate, generator: torch.poisson(rate, generator), stats.poisson, _RATES)


def check_law(law: Law, device: torch.device) -> Outcome:
    """At each setting, the counts between some quantiles, and the mean and variance."""

    def least_p(draws: np.ndarray, *setting: float) -> float:
        exact = law.exact(*setting)
        edges = np.unique(exact.ppf([0.001, *np.arange(1, _CELLS) / _CELLS, 0.999]))
        edges = edges[np.isfinite(edges) & (exact.sf(edges) > 5 / _DRAWS)]
        counts = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
        expected = _DRAWS * np.diff(exact.cdf(edges), prepend=0, append=1)
        return min(stats.chisquare(counts, expected).pvalue, _p_of_moments(draws, exact.mean(), exact.var()))

    return _checked(law.draw, law.settings, least_p, device)


def check_polya_gamma(device: torch.device) -> Outcome:
    """By its mean and variance, since its distribution function has no closed form."""

    def least_p(draws: np.ndarray, b: float, c: float) -> float:
        variance = b * (math.sinh(c) - c) / (4 * c**3 * math.cosh(c / 2) ** 2)
        return _p_of_moments(draws, b * math.tanh(c / 2) / (2 * c), variance)

    return _checked(polya_gamma, [(1, 0.1), (3, 2), (5000, 1), (40, 20)], least_p, device)


def _checked(
    draw: Callable[..., Tensor], settings: list[tuple[float, ...]], least_p: Callable[..., float], device: torch.device
) -> Outcome:
    def drawn_on(place: torch.device) -> tuple[list[Tensor], float]:
        generator = torch.Generator(place).manual_seed(1)
        every = [[torch.full((_DRAWS,), x, dtype=torch.float64, device=place) for x in each] for each in settings]
        draw(*(x[:1] for x in every[0]), generator)  # a first call loads its kernels
        draws, seconds = timed(lambda: [draw(*arguments, generator) for arguments in every], place)
        return draws, seconds / (len(settings) * _DRAWS) * 1e6

    draws, seconds = drawn_on(device)
    p_values = np.nan_to_num([least_p(x.cpu().double().numpy(), *at) for x, at in zip(draws, settings, strict=True)])
    wrong = [", ".join(f"{x:g}" for x in each) for each, p in zip(settings, p_values, strict=True) if p < _LEAST_P]
    where = f"wrong at {'; '.join(wrong)}: " if wrong and len(settings) > 1 else ""
    on_cpu = seconds if device == CPU else drawn_on(CPU)[1]
    return Outcome(not wrong, f"{where}least p-value {p_values.min():.2g}", seconds, on_cpu)


def _p_of_moments(draws: np.ndarray, mean: float, variance: float) -> float:
    z = (draws - mean) / math.sqrt(variance)
    return float(np.min(stats.ttest_1samp([z, z**2 - 1], 0, axis=1).pvalue))
