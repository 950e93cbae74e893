"""Dates pooled into occasions of so many days, a month or a year."""

from dataclasses import replace

import numpy as np

from torchcr.data.table import Cells
from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.dates import as_dates
from torchcr.readers.cells.times import RowTimes
from torchcr.readers.occasions.schedule import Schedule
from torchcr.readers.occasions.years import study_years
from torchcr.readers.options import ReadContext


def pool_days(reading: ReadContext) -> int | None:
    """The length in days of a pooled occasion; None for months, years and no pooling."""
    if reading.pool in (None, "month", "year"):
        return None
    text = {"day": "1", "week": "7"}.get(str(reading.pool), str(reading.pool))
    if not (text.isascii() and text.isdigit() and len(text) < 5 and int(text) > 0):
        raise InputError(f"{option('pool')} is {quote(text)}. Use week, month, year or a whole number of days.")
    return int(text)


def pooled(when: RowTimes, seasons: Cells, reading: ReadContext, schedule: Schedule | None = None) -> RowTimes:
    """Each date moved to the start of its pooled occasion. A schedule's own dates are those starts."""
    if reading.pool is None:
        return when
    days = pool_days(reading)
    if not when.dated:
        raise InputError(f"{option('pool')} needs dates, but {quote(when.columns[0])} holds numbers. Leave it out.")
    if reading.pool == "year":
        return RowTimes(when.columns, study_years(when.values, reading).astype(float), dated=False)
    if days is None:
        months = as_dates(when.values).astype("datetime64[M]")
        return replace(when, values=months.astype("datetime64[D]").astype(float))
    values = when.values.copy()
    if schedule is None:
        for rows in seasons.rows_by_text().values():
            values[rows] -= (values[rows] - values[rows].min()) % days
        return replace(when, values=values)
    for season in schedule.seasons:
        if season.dates is None:
            continue
        starts = season.dates.astype(float)
        if (np.diff(starts) < days).any():
            raise InputError(
                f"The occasions table has dates less than {days} days apart. With {option('pool')} it needs a row "
                "for each pooled occasion, dated by its first day."
            )
        start = starts[np.maximum(np.searchsorted(starts, when.values, side="right") - 1, 0)]
        inside = (when.values >= start) & (when.values < start + days)
        inside &= seasons.test({season.label, ""}.__contains__)
        values[inside] = start[inside]
    return replace(when, values=values)
