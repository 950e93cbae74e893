"""Elementary functions of a SIMD vector, to about the last digit. The C library's take one number at a time."""

import math
from typing import Any

import torch
from numba.extending import register_jitable
from numpy.polynomial import Chebyshev, Polynomial

from torchcr.ops.compiled.simd import (
    LANES,
    binary_exponent,
    floor,
    fma,
    if_equal,
    if_less,
    lane,
    power_of_two,
    with_lane,
)

_LOG_TWO = math.log(2)
_LOG_TWO_HIGH = round(_LOG_TWO * 2**32) / 2**32  # its product with any exponent is exact
_LOG_TWO_LOW = -4.2009150726810846e-11
_LEAST_EXPONENT, _GREATEST_EXPONENT = -708.0, 709.0
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
_ATANH_SERIES = tuple(2 / k for k in range(1, 24, 2))
_ROOT_TWO = math.sqrt(2)
_ERFCX_PIVOT = 3.75

called = register_jitable(error_model="numpy")
inlined = register_jitable(error_model="numpy", forceinline=True)


def _erfcx_series() -> tuple[float, ...]:
    """Of (1 + 2x) exp(x²) erfc(x) in t = (x − pivot) / (x + pivot), as Shepherd and Laframboise (1981) expand it."""

    def scaled(t: Any) -> Any:
        x = _ERFCX_PIVOT * (1 + t) / (1 - t)
        return (1 + 2 * x) * torch.special.erfcx(torch.from_numpy(x)).numpy()

    series = [float(c) for c in Chebyshev.interpolate(scaled, 23).convert(kind=Polynomial).coef]
    return (*series, *[0.0] * (24 - len(series)))  # NumPy drops a last term that rounds to zero


_ERFCX = _erfcx_series()
_ERFCX_LOW, _ERFCX_HIGH = _ERFCX[:12], _ERFCX[12:]


@inlined
def _polynomial(c: tuple[float, ...], x: Any) -> Any:
    """Σ c_k xᵏ over twelve terms, by Estrin's scheme, whose products need not wait for one another."""
    x2 = x * x
    x4 = x2 * x2
    low = fma(fma(c[3], x, c[2]), x2, fma(c[1], x, c[0]))
    middle = fma(fma(c[7], x, c[6]), x2, fma(c[5], x, c[4]))
    high = fma(fma(c[11], x, c[10]), x2, fma(c[9], x, c[8]))
    return fma(fma(high, x4, middle), x4, low)


@inlined
def _reduced(x: Any) -> tuple[Any, Any]:
    """2ⁿ and eʳ − 1, where x = n log 2 + r."""
    x = if_less(x, _LEAST_EXPONENT, _LEAST_EXPONENT, if_less(_GREATEST_EXPONENT, x, _GREATEST_EXPONENT, x))
    n = floor(fma(x, 1 / _LOG_TWO, 0.5))
    r = fma(n, -_LOG_TWO_LOW, fma(n, -_LOG_TWO_HIGH, x))
    return power_of_two(n), r * _polynomial(_EXPM1_SERIES, r)


@inlined
def exp(x: Any) -> Any:
    scale, series = _reduced(x)
    return if_less(x, _LEAST_EXPONENT, 0.0, if_less(_GREATEST_EXPONENT, x, math.inf, fma(scale, series, scale)))


@inlined
def expm1(x: Any) -> Any:
    scale, series = _reduced(x)
    return if_less(_GREATEST_EXPONENT, x, math.inf, fma(scale, series, scale - 1.0))


@inlined
def log(x: Any) -> Any:
    """n log 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m and m is within √2 of one."""
    n = binary_exponent(x * _ROOT_TWO)
    n = if_less(n, -1022.0, -1022.0, if_less(n, 1023.0, n, 1023.0))
    m = x * power_of_two(1.0 - n) * 0.5
    ratio = (m - 1.0) / (m + 1.0)
    result = if_equal(x, math.inf, math.inf, fma(ratio, _polynomial(_ATANH_SERIES, ratio * ratio), n * _LOG_TWO))
    return if_less(0.0, x, result, if_equal(x, 0.0, -math.inf, math.nan))


@inlined
def log1p(x: Any) -> Any:
    """The log of the rounded sum, corrected for what rounding lost."""
    total = x + 1.0
    correction = (x - (total - 1.0)) / total
    return log(total) + if_equal(correction, correction, correction, 0.0)


@inlined
def log_sigmoid(x: Any) -> Any:
    """min(x, 0) − log(1 + e), where e = exp(−|x|). That sum, or half of it, is within √2 of one."""
    e, limit = exp(if_less(x, 0.0, x, 0.0 - x)), _ROOT_TWO - 1
    halved = if_less(e, limit, 0.0, 1.0)
    ratio = (e - halved) / (e + halved + 2.0)
    return if_less(x, 0.0, x, 0.0) - fma(ratio, _polynomial(_ATANH_SERIES, ratio * ratio), halved * _LOG_TWO)


@inlined
def _erfcx(x: Any) -> Any:
    """exp(x²) erfc(x), for x ≥ 0."""
    t = 1.0 - 2 * _ERFCX_PIVOT / (x + _ERFCX_PIVOT)
    t4 = (t * t) * (t * t)
    return fma(_polynomial(_ERFCX_HIGH, t), t4 * t4 * t4, _polynomial(_ERFCX_LOW, t)) / fma(2.0, x, 1.0)


@inlined
def erfc(x: Any) -> Any:
    tail = _erfcx(if_less(x, 0.0, 0.0 - x, x)) * exp(0.0 - x * x)
    return if_less(x, 0.0, 2.0 - tail, tail)


@called
def log_ndtr(x: Any) -> Any:
    """log Φ, which in the left tail is finite long after Φ has underflowed."""
    scaled, exponent = 0.5 * _erfcx(if_less(x, 0.0, 0.0 - x, x) * (1 / _ROOT_TWO)), -0.5 * x * x
    return if_less(x, 0.0, log(scaled) + exponent, log1p(0.0 - scaled * exp(exponent)))


@called
def lgamma(x: Any) -> Any:
    for index in range(LANES):
        x = with_lane(x, math.lgamma(lane(x, index)), index)
    return x


@called
def digamma(x: Any) -> Any:
    """Of positive numbers, by the recurrence and then the asymptotic series."""
    total = if_less(0.0, x, 0.0, math.nan)
    for _ in range(12):
        total, x = total - 1.0 / x, x + 1.0
    y = 1.0 / (x * x)
    return total + log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))
