"""Dates pooled into occasions of so many days, a month or a year."""

from dataclasses import replace

import numpy as np

from torchcr.data.table import Cells
from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.dates import as_dates, years_of
from torchcr.readers.cells.times import Moments
from torchcr.readers.occasions.schedule import Schedule
from torchcr.readers.options import Reading


def pool_days(reading: Reading) -> int | None:
    """The length in days of a pooled occasion; None for months, years and no pooling."""
    if reading.pool in (None, "month", "year"):
        return None
    text = {"day": "1", "week": "7"}.get(str(reading.pool), str(reading.pool))
    if not (text.isascii() and text.isdigit() and len(text) < 5 and int(text) > 0):
        raise InputError(f"{option('pool')} is {quote(text)}. Use week, month, year or a whole number of days.")
    return int(text)


def pooled(moments: Moments, seasons: Cells, reading: Reading, schedule: Schedule | None = None) -> Moments:
    """Each date moved to the start of its pooled occasion. A schedule's own dates are those starts."""
    if reading.pool is None:
        return moments
    days = pool_days(reading)
    if not moments.dated:
        raise InputError(f"{option('pool')} needs dates, but {quote(moments.columns[0])} holds numbers. Leave it out.")
    if reading.pool == "year":
        return Moments(moments.columns, years_of(moments.values).astype(float), dated=False)
    if days is None:
        months = as_dates(moments.values).astype("datetime64[M]")
        return replace(moments, values=months.astype("datetime64[D]").astype(float))
    values = moments.values.copy()
    if schedule is None:
        for rows in seasons.rows_by_text().values():
            values[rows] -= (values[rows] - values[rows].min()) % days
        return replace(moments, values=values)
    for season in schedule.seasons:
        if season.dates is None:
            continue
        starts = season.dates.astype(float)
        if (np.diff(starts) < days).any():
            raise InputError(
                f"The occasions table has dates less than {days} days apart. With {option('pool')} it needs a row "
                "for each pooled occasion, dated by its first day."
            )
        start = starts[np.maximum(np.searchsorted(starts, moments.values, side="right") - 1, 0)]
        inside = (moments.values >= start) & (moments.values < start + days)
        inside &= seasons.test({season.label, ""}.__contains__)
        values[inside] = start[inside]
    return replace(moments, values=values)
