"""Signs that a table with a row per capture does not mean what it was taken to mean."""

from itertools import pairwise

import numpy as np

from torchcr.data import names
from torchcr.data.dates import as_dates, years_of
from torchcr.data.moments import Moments
from torchcr.data.options import Reading
from torchcr.data.selection import rows_by_code
from torchcr.data.table import Cells, Table
from torchcr.data.wording import option, quote
from torchcr.errors import InputError

_DETECTION_FLAGS = {"detected", "detect", "detection", "det", "caught", "captured", "seen", "observed", "present", "y"}
_LONG_BREAK_DAYS = 120
_STRAY_DAYS = 9 * 365  # a wrong decade, or worse


def check_one_season(table: Table, moments: Moments, reading: Reading) -> None:
    """Day 5 of one year is not day 5 of the next."""
    for name in names.named(names.YEARS | {"season", "session", "primary", "period"}, table.columns):
        cells = table.columns[name]
        if name in moments.columns or moments.dated or not 1 < len(cells.texts) <= 500:
            continue
        spans = sorted(
            (v.min(), v.max()) for v in (moments.values[r] for r in rows_by_code(cells.codes, len(cells.texts)))
        )
        if any(later[0] <= earlier[1] for earlier, later in pairwise(spans)):
            raise InputError(
                f"{table.name}: the times in {quote(moments.columns[0])} start again in each {quote(name)}. Use "
                f"{option('season', name)} for separate seasons, {option('time', name)} for one occasion each, "
                f"or choose one with {option('where')}."
            )
    if moments.unit == "year" and reading.time is None and (finer := names.named(names.MONTHS, table.columns)):
        raise InputError(
            f"{table.name} has a year and a month ({quote(finer[0])}) but no day. Add a column 'day', "
            f"or use {option('time', moments.columns[0])} for one occasion a year."
        )


def check_spacing(table: Table, moments: Moments, seasons: Cells, reading: Reading) -> None:
    """With no occasions table to check against, a mistyped year would become an occasion."""
    if not moments.dated:
        return
    days = np.unique(moments.values)
    if len(days) > 2:
        gaps = np.diff(days)
        widest = int(gaps.argmax())
        late = moments.values > days[widest]
        stray = late if 2 * late.sum() < len(late) else ~late
        few = len(np.unique(moments.values[stray])) <= max(1, len(days) // 20)
        if few and gaps[widest] > max(_STRAY_DAYS, 2 * (np.ptp(days) - gaps[widest])):
            table.refuse(
                moments.columns[0],
                stray,
                f"is {gaps[widest] / 365.25:.0f} years from the other dates. "
                "Correct the year or, if it is right, list the dates in an occasions table.",
            )
    for rows in rows_by_code(seasons.codes, len(seasons.texts)):
        days = np.unique(moments.values[rows])
        gaps = np.diff(days)
        if len(gaps) > 1 and gaps.max() > max(_LONG_BREAK_DAYS, 5 * np.median(gaps)) and reading.pool != "year":
            before, after = days[gaps.argmax() :][:2]
            row = rows[(moments.values[rows] == after).argmax()]
            years = len(np.unique(years_of(days)))
            advice = f", or use {option('season', 'year')} if each year is a season" if years > 1 else ""
            reading.note(
                f"{table.cell(moments.columns[0], row)} follows {gaps.max():,.0f} days with no captures, since "
                f"{as_dates(np.array([before]))[0]}. Check both dates{advice}."
            )


def check_detection_flags(table: Table, ids: Cells, season: np.ndarray, occasion: np.ndarray, reading: Reading) -> None:
    """A table with a row for every animal on every occasion also lists the times it was not caught."""
    rows_per_occasion = np.unique(season * (occasion.max() + 1) + occasion, return_counts=True)[1]
    complete = len(ids.texts) > 2 and len(rows_per_occasion) > 1 and (rows_per_occasion == len(ids.texts)).all()
    for name, cells in table.columns.items():
        is_flag = len(cells.texts) == 2 and {text.casefold() for text in cells.texts} in ({"0", "1"}, {"true", "false"})
        if not is_flag:
            continue
        varies = len(np.unique(ids.codes * 2 + cells.codes)) > len(ids.texts)
        yes = max(cells.texts, key=str.casefold)
        remedy = f"keep only the captures with {option('where', f'{name}={yes}')}"
        if names.fold(name) in _DETECTION_FLAGS and varies and complete:
            raise InputError(
                f"{table.name} has a row for every animal on every occasion, and {quote(name)} seems to say which are "
                f"captures. If so, {remedy}; if not, rename the column."
            )
        if names.fold(name) in _DETECTION_FLAGS or (varies and complete):
            reading.note(f"Every row was taken as a capture. If {quote(name)} says which rows are, {remedy}.")
