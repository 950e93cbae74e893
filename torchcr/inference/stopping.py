"""The stopping rule: what each reported value's effective sample sizes and R-hat must reach."""

import math
from typing import NamedTuple

import numpy as np

from torchcr.design.quantities import Quantity

NOWHERE_NEAR = 1.2
"""An R-hat above which the chains tell different stories."""

_TAIL_SHARE, _SINGLE_SHARE = 0.4, 0.25  # of the bulk ESS that is asked for


class Standards(NamedTuple):
    """For each row of the summary. A row that is not held to a figure has 0 for an ESS and infinity for R-hat."""

    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray
    is_main: np.ndarray

    @classmethod
    def of(cls, quantities: list[Quantity], ess: float, r_hat: float) -> "Standards":
        """N, stays, coefficients, scales and numbers present are held to `ess` and `r_hat`.

        Single random effects, and what follows from one alone, need a quarter of that ESS. The worst of many R-hats
        is high by chance, so their allowance above 1 grows by as much again for each tenfold of their number.
        """
        rows = [len(quantity.rows) for quantity in quantities]
        monitored = np.repeat([quantity.monitored for quantity in quantities], rows)
        main = monitored & np.repeat([quantity.headline or quantity.name == "present" for quantity in quantities], rows)
        single = monitored & ~main
        single_r_hat = round(1 + (r_hat - 1) * (1 + math.log10(max(1, single.sum()))), 3)
        limits = np.select([main, single], [r_hat, single_r_hat], np.inf)
        return cls(ess * (main + _SINGLE_SHARE * single), _TAIL_SHARE * ess * main, limits, main)

    def of_rows(self, rows: np.ndarray) -> "Standards":
        return Standards(*(column[rows] for column in self))

    def shortfalls(self, ess_bulk: np.ndarray, ess_tail: np.ndarray, r_hat: np.ndarray) -> np.ndarray:
        """(figure, row): about how many times as many draws each figure needs. A constant needs none."""
        excess = (np.nan_to_num(r_hat, nan=1.0, posinf=100.0) - 1) / (self.r_hat - 1)
        return np.nan_to_num(np.stack([self.ess_bulk / ess_bulk, self.ess_tail / ess_tail, excess]))
