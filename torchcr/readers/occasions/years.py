"""The year of a study, which starts in January unless its sampling runs over New Year."""

import calendar

import numpy as np

from torchcr.readers.cells.dates import as_dates
from torchcr.readers.options import ReadContext

_SHORTEST_BREAK_DAYS = 62  # so that it holds the first of a month


def study_years(days: np.ndarray, reading: ReadContext) -> np.ndarray:
    """The year in which each day's season began. The first table that is asked about settles it for the others."""
    if not reading.first_months:
        reading.first_months.append(first_month(days))
    months = as_dates(days).astype("datetime64[M]").astype(np.int64)
    return (months - reading.first_months[0] + 1) // 12 + 1970


def years_in_words(reading: ReadContext) -> str:
    """What `study_years` gave, for a note."""
    month = reading.first_months[0]
    if month == 1:
        return "calendar years"
    return f"years from 1 {calendar.month_name[month]}, named by their start, since the sampling runs over New Year"


def first_month(days: np.ndarray) -> int:
    """The month in the middle of the yearly break in sampling, if that is far longer than the break at New Year."""
    dates = as_dates(np.unique(days))
    in_year = np.unique((dates - dates.astype("datetime64[Y]")).astype(int))
    breaks = np.diff(in_year, append=in_year[0] + 365)
    longest = int(breaks.argmax())
    if breaks[longest] < max(_SHORTEST_BREAK_DAYS, 2 * breaks[-1]):
        return 1
    middle = as_dates(np.array(in_year[longest] + breaks[longest] // 2 + 15))
    return int(middle.astype("datetime64[M]").astype(int)) % 12 + 1
