"""Tests of independence in tables of two rows, treating sparse ones as U-CARE does."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

LEAST_EXPECTED = 2


class Component(NamedTuple):
    chi2: float
    df: int
    sign: float  # of the first cell's excess over its expectation


def independence(table: np.ndarray) -> Component:
    """Pearson's χ² of a (2, column) table. If merging leaves it sparse, the χ² that has Fisher's exact p-value."""
    if not table.sum(1).all():
        return Component(0.0, 0, 0.0)
    table = _merged(table)
    if table.shape[1] < 2 or not table.sum(0).all():
        return Component(0.0, 0, 0.0)
    expected = _expected(table)
    if expected.min() < LEAST_EXPECTED:
        statistic = NormalDist().inv_cdf(min(_fisher_exact(table), 1) / 2) ** 2
    else:
        statistic = ((table - expected) ** 2 / expected).sum()
    return Component(float(statistic), table.shape[1] - 1, float(np.sign(table[0, 0] - expected[0, 0])))


def _expected(table: np.ndarray) -> np.ndarray:
    return np.outer(table.sum(1), table.sum(0)) / table.sum()


def _merged(table: np.ndarray) -> np.ndarray:
    """While any cell is sparse, an end column joins its neighbour: first the last one, then the emptier end."""
    table = table[:, : np.flatnonzero(table.any(0))[-1] + 2]  # further empty columns would all join that last one
    totals = table.sum(0)
    enough = LEAST_EXPECTED * int(totals.sum()) / int(table.sum(1).min())  # the least total of a column not sparse
    up_to, sparse_up_to = totals.cumsum().tolist(), (totals < enough).cumsum().tolist()
    low, high, at_end = 0, len(totals) - 1, True  # the columns up to `low` are one, and so are those from `high` on
    first, last = up_to[0], totals[-1]
    while high - low > 1 and (min(first, last) < enough or sparse_up_to[high - 1] > sparse_up_to[low]):
        low, high = (low, high - 1) if at_end else (low + 1, high)
        first, last = up_to[low], up_to[-1] - up_to[high - 1]
        at_end = at_end if first == last else last < first
    return np.add.reduceat(table, [0, *range(low + 1, high + 1)], axis=1)


def _fisher_exact(table: np.ndarray) -> float:
    """The chance of a 2 × 2 table with these margins that is no likelier. scipy.stats is too slow to import here."""
    (first, second), column = table.sum(1), table[:, 0].sum()
    corner = np.arange(max(0, column - second), min(first, column) + 1)
    log_factorial = np.log(np.arange(first + second + 1).clip(1)).cumsum()
    log_ways = -log_factorial[np.stack([corner, first - corner, column - corner, second - column + corner])].sum(0)
    chances = np.exp(log_ways - log_ways.max())
    return max(float(chances[chances <= chances[table[0, 0] - corner[0]] * (1 + 1e-7)].sum() / chances.sum()), 1e-300)
