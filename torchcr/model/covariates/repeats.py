"""Whether the differences between an animal's measurements are real change, or error in a constant."""

from typing import NamedTuple

import numpy as np

_FEW_PAIRS = 10
_MOST_SLIPS = 0.1  # of the repeats
_GROSS = 6.0  # a difference of so many typical ones is a slip among errors
_MOST_ERROR, _MOST_ERROR_OF_FEW = 0.45, 0.1  # of the variance
_EVIDENT = 3.3  # a standard score
_EVIDENT_RATIO = 5.0  # which errors exceed about once in eighty studies
_TIE = 0.5  # in log likelihood


class Repeats(NamedTuple):
    """`verdict` is "constant", "slips", "error" or "change", and `error_sd` that of one measurement, were it error."""

    verdict: str
    pairs: int
    differing: int
    error_sd: float


def judge_repeats(x: np.ndarray, animal: np.ndarray, time: np.ndarray, group: np.ndarray) -> Repeats:
    """From each detection's value, NaN if there is none; the detections are sorted by animal and time.

    Errors are small beside the spread between the animals of a `group`, go up as often as down, and do not persist from
    one capture to the next. A constant with errors must also fit no worse than an Ornstein–Uhlenbeck process.
    """
    known = ~np.isnan(x)
    x, animal, time, group = x[known], animal[known], time[known], group[known]
    later = np.flatnonzero(np.diff(animal) == 0) + 1
    step = x[later] - x[later - 1]
    pairs, differing = len(later), int((step != 0).sum())
    if not differing:
        return Repeats("constant", pairs, 0, 0.0)
    one_animal = len(np.unique(animal[later[step != 0]])) == 1 and pairs - differing >= 2
    if one_animal or differing <= _MOST_SLIPS * pairs:
        return Repeats("slips", pairs, differing, 0.0)

    slipped = np.abs(step) > _GROSS * np.quantile(np.abs(step), 0.9)
    if slipped.any():
        kept = ~np.isin(animal, animal[later[slipped]])
        return judge_repeats(x[kept], animal[kept], time[kept], group[kept])
    x = x - (np.bincount(group, x) / np.bincount(group).clip(1))[group]
    gap, error = time[later] - time[later - 1], float(np.square(step).mean() / 2)
    if pairs < _FEW_PAIRS:
        is_error = error < _MOST_ERROR_OF_FEW * x.var()
    else:
        is_error = (
            error * np.exp(2 * np.sqrt(2 / pairs)) < _MOST_ERROR * x.var()  # with two standard errors to spare
            and abs(step.sum()) < _EVIDENT * np.sqrt(np.square(step).sum())
            and _persistence(x, animal, later, gap) < _EVIDENT_RATIO
            and _as_constant(x, animal, later) > _as_changing(x, later, gap) - _TIE
        )
    return Repeats("error" if is_error else "change", pairs, differing, error**0.5)


def _persistence(x: np.ndarray, animal: np.ndarray, later: np.ndarray, gap: np.ndarray) -> float:
    """Twice the log likelihood ratio of deviations that fade with time to independent ones, about each animal's level.

    It is of the restricted likelihood, so whatever is constant for an animal drops out.
    """
    heights = []
    for rate in (np.inf, *np.logspace(-2, 0.7, 12) / np.median(gap)):
        decay, level, whitened = np.exp(-rate * gap), np.ones(len(x)), x.copy()
        sd = np.sqrt(1 - decay**2)
        level[later], whitened[later] = (1 - decay) / sd, (x[later] - decay * x[later - 1]) / sd
        weight = np.bincount(animal, level**2).clip(1)
        squares = whitened @ whitened - (np.bincount(animal, level * whitened) ** 2 / weight).sum()
        heights.append(-len(later) * np.log(squares) - 2 * np.log(sd).sum() - np.log(weight).sum())
    return float(max(heights) - heights[0])


def _as_constant(x: np.ndarray, animal: np.ndarray, later: np.ndarray) -> float:
    """The greatest log likelihood of the later values, each predicted by the shrunken mean of those before it."""
    first = np.searchsorted(animal, animal[later])
    total, count = np.append(0.0, x.cumsum()), later - first
    noise = np.logspace(-4, 1, 41)[:, None]  # the error's variance over the animals'
    return _best(x[later] - (total[later] - total[first]) / (count + noise), 1 + 1 / (count + noise))


def _as_changing(x: np.ndarray, later: np.ndarray, gap: np.ndarray) -> float:
    """The same, each predicted by the one before it, decayed towards the mean."""
    decay = np.exp(-np.logspace(-4, 1, 41)[:, None] * gap / np.median(gap))
    return _best(x[later] - decay * x[later - 1], 1 - decay**2)


def _best(residual: np.ndarray, shape: np.ndarray) -> float:
    """Over candidates on the first axis, each with variances in proportion to `shape`; less a constant."""
    scale = (residual**2 / shape).mean(1)
    return float((-0.5 * (residual.shape[1] * np.log(scale) + np.log(shape).sum(1))).max())
