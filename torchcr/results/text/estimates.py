"""An estimate within a sentence: its posterior median, and its 95% interval in brackets."""

import numpy as np

from torchcr.results.record import FitData
from torchcr.results.rows import points
from torchcr.results.text.wording import with_interval

MOST_LISTED = 4  # more values than this are given as a range


def estimate(fit: FitData, row: str, unit: str = "", whole: bool = False) -> str:
    low, middle, high = points(fit, [row])[:, 0]
    return with_interval(low, middle, high, unit, whole)


def estimate_of(draws: np.ndarray, unit: str = "", whole: bool = False) -> str:
    low, middle, high = np.nanquantile(draws, [0.025, 0.5, 0.975])
    return with_interval(low, middle, high, unit, whole)
