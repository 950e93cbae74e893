"""Values of a covariate that lie far from all the others."""

from collections.abc import Iterable

import numpy as np

from torchcr.data.covariates import Covariates
from torchcr.data.numbers import parse_numbers
from torchcr.data.wording import counted, option

_FEWEST_VALUES = 8
_FAR, _GAP, _RELATIVE_GAP = 6.0, 2.5, 0.9
_CENTRAL_WIDTH = 2.56  # of the middle 80% of a standard normal
_FEWEST_ALIKE = 3


def far_values(x: np.ndarray, groupings: Iterable[np.ndarray] = (), owner: np.ndarray | None = None) -> np.ndarray:
    """A mask of the values over six robust standard deviations from the median, and beyond a wide gap.

    A long tail has no such gap. A value is not far if it is usual in a group of three or more owners, such as the
    juveniles or one season; `groupings` holds a code for each value.
    """
    known = x[~np.isnan(x)]
    far = np.zeros(len(x), dtype=bool)
    if len(known) < _FEWEST_VALUES:
        return far
    low, middle, high = np.quantile(known, [0.1, 0.5, 0.9], method="nearest")
    # Counts and scores that are nearly all alike still differ by whole steps.
    sd = max((high - low) / _CENTRAL_WIDTH, float((known % 1 == 0).all()))
    for side in (1, -1) if sd else ():
        distance = side * (x - middle) / sd
        outward = np.unique(distance[distance >= 0])
        gaps = np.diff(outward) > np.maximum(_GAP, _RELATIVE_GAP * outward[:-1])
        far |= distance >= outward[1:][gaps & (outward[1:] > _FAR)].min(initial=np.inf)
    owner = np.arange(len(x)) if owner is None else owner
    for codes in groupings:
        for code in np.unique(codes[far]):
            group = (codes == code) & ~np.isnan(x)
            if len(np.unique(owner[group])) >= _FEWEST_ALIKE:
                far &= ~(group & (np.abs(x - np.median(x[group])) < _FAR * sd))
    return far


def far_warning(source: Covariates, name: str, x: np.ndarray, far: np.ndarray, left_out: bool) -> str:
    """Names the first of the `far` values of a column, with its line."""
    rows = source.row[source.target == far.argmax()]
    given = parse_numbers(source.table, name, strict=False)[rows]
    usual = x[~far & ~np.isnan(x)]
    row = rows[np.nanargmax(np.abs(given - np.median(usual)))]
    fate = "taken as not measured, since the model of the covariate cannot hold it" if left_out else "used as given"
    return (
        f"{source.table.cell(name, row)} is far from all the other values, {usual.min():g} to {usual.max():g} "
        f"({counted(int(far.sum()), 'such value')}). It is {fate}. Check its unit and decimal mark, or list it in "
        f"{option('missing')} if it means no value."
    )
