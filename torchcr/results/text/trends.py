"""Which seasons can be compared, and a trend over them whose interval allows for their scatter."""

import numpy as np

from torchcr.design.formulas.season_variables import season_days, season_years
from torchcr.results.record import FitData
from torchcr.results.rows import latest_occasion

FEWEST_SEASONS = 5  # which leave the scatter three degrees of freedom
# How far a season's length and first day may be from the usual ones, as a share of the usual length.
_TO_COMPARE, FOR_A_TREND = 0.25, 0.125


def comparable_seasons(fit: FitData, tolerance: float = _TO_COMPARE) -> np.ndarray:
    """A mask of the finished seasons whose length and first day are near the usual ones.

    A longer season sees more animals and longer stays, with no change in the population.
    """
    calendar = fit.built.calendar
    finished = np.array([latest_occasion(season) is None for season in fit.data.seasons])
    if fit.built.closed:
        return finished
    span, start = calendar.span, season_days(calendar)[:, 0]
    reach = tolerance * span[:, None]
    near = (np.abs(span - span[:, None]) <= reach) & (np.abs(start - start[:, None]) <= reach) & finished
    # The usual season is the one with most others near it, and of those the longest.
    return near[np.lexsort((span, near.sum(1)))[-1]]


def are_years(fit: FitData) -> bool:
    """Whether a slope is for a year, which it is not where the seasons are merely numbered."""
    years = season_years(fit.data)
    return years is not None and bool(((years > 1800) & (years < 2200)).all())


def slope_draws(fit: FitData, rows: dict[int, str]) -> np.ndarray | None:
    """Draws of the change in a year, from each season's row; None if the seasons are too few or have no years.

    In each posterior draw the values are regressed on the years, and the slope is drawn from that regression's own
    posterior: b + t(n − 2) × se(b).
    """
    years = season_years(fit.data)
    if years is None or len(np.unique(years[list(rows)])) < FEWEST_SEASONS:
        return None
    x = years[list(rows)] - years[list(rows)].mean()
    y = np.column_stack([fit.draws(row).ravel() for row in rows.values()])
    y = np.tile(y - y.mean(1, keepdims=True), (-(-4000 // len(y)), 1))
    slope, freedom = y @ x / (x @ x), len(x) - 2
    error = np.sqrt(np.square(y - slope[:, None] * x).sum(1) / freedom / (x @ x))
    return slope + error * np.random.default_rng(0).standard_t(freedom, len(slope))
