"""Signs that a table with a row per capture does not mean what it was taken to mean."""

import re
from itertools import pairwise

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.dates import as_dates, years_of
from torchcr.readers.cells.times import RowTimes, dated_columns
from torchcr.readers.limits import LIMITS
from torchcr.readers.options import ReadContext

_DETECTION_FLAGS = {"detected", "detect", "detection", "det", "caught", "captured", "seen", "observed", "present", "y"}
_NOT_DETECTED = {"0", "false", "no", "n"}
_MOST_FLAG_VALUES = 30
_FEWEST_ROWS_TO_JUDGE = 20
_LONG_BREAK_DAYS = 120
_STRAY_DAYS = 9 * 365  # a wrong decade, or worse


def check_one_season(table: Table, when: RowTimes, reading: ReadContext) -> None:
    """Day 5 of one year is not day 5 of the next."""
    coarser = names.YEARS | {"season", "session", "primary", "period"}
    if reading.time is None and names.fold(when.columns[0]) == "time":  # which may be the hour
        coarser |= names.DAYS_OF_YEAR | {"day"}
    for name in names.named(coarser, table.columns):
        if name not in when.columns and not when.dated and _starts_again(when, table.columns[name], name):
            raise InputError(
                f"{table.name}: the times in {quote(when.columns[0])} start again in each {quote(name)}. Use "
                f"{option('season', name)} for separate seasons, {option('time', name)} for one occasion each, "
                f"or choose one with {option('where')}."
            )


def _starts_again(when: RowTimes, periods: Cells, name: str) -> bool:
    if not 1 < len(periods.texts) <= LIMITS["seasons"]:
        return False
    groups = periods.rows_by_text().items()
    spans = sorted(
        (when.values[rows].min(), when.values[rows].max(), text) for text, rows in groups if not is_missing(text)
    )
    if names.fold(name) in names.YEARS and len(spans) > 1:
        if names.fold(when.columns[0]) in names.DAYS_OF_YEAR and when.values.max() <= 366:
            return True
        if any(names.natural_order(later[2]) < names.natural_order(earlier[2]) for earlier, later in pairwise(spans)):
            return True
    return any(later[0] <= earlier[1] for earlier, later in pairwise(spans))


def check_spacing(table: Table, when: RowTimes, seasons: Cells, reading: ReadContext) -> None:
    """With no occasions table to check against, a mistyped year would become an occasion."""
    if not when.dated:
        return
    days = np.unique(when.values)
    if len(days) > 2:
        gaps = np.diff(days)
        widest = int(gaps.argmax())
        late = when.values > days[widest]
        stray = late if 2 * late.sum() < len(late) else ~late
        few = len(np.unique(when.values[stray])) <= max(1, len(days) // 20)
        if few and gaps[widest] > max(_STRAY_DAYS, 2 * (np.ptp(days) - gaps[widest])):
            table.refuse(
                when.columns[0],
                stray,
                f"is {gaps[widest] / 365.25:.0f} years from the other dates. "
                "Correct the year or, if it is right, list the dates in an occasions table.",
            )
    for rows in seasons.rows_by_text().values():
        days = np.unique(when.values[rows])
        gaps = np.diff(days)
        if len(gaps) > 1 and gaps.max() > max(_LONG_BREAK_DAYS, 5 * np.median(gaps)) and reading.pool != "year":
            before, after = days[gaps.argmax() :][:2]
            row = rows[(when.values[rows] == after).argmax()]
            years = len(np.unique(years_of(days)))
            advice = f", or use {option('season', 'year')} if each year is a season" if years > 1 else ""
            reading.note(
                f"{table.cell(when.columns[0], row)} follows {gaps.max():,.0f} days with no captures, since "
                f"{as_dates(np.array([before]))[0]}. Check both dates{advice}."
            )


def check_detection_flags(
    table: Table, ids: Cells, season: np.ndarray, occasion: np.ndarray, reading: ReadContext
) -> None:
    """A table with a row for every animal on every occasion also lists the times it was not caught."""
    rows_per_occasion = np.unique(season * (occasion.max() + 1) + occasion, return_counts=True)[1]
    complete = len(ids.texts) > 2 and len(rows_per_occasion) > 1 and (rows_per_occasion == len(ids.texts)).all()
    for name, cells in table.columns.items():
        is_named = names.fold(name) in _DETECTION_FLAGS
        if not (is_named or complete) or len(cells.texts) > _MOST_FLAG_VALUES:
            continue
        absent = cells.test(lambda text: text.casefold() in _NOT_DETECTED)
        if absent.all() or not absent.any() or any(re.search(r"\d[.,]\d*[1-9]", text) for text in cells.texts):
            continue
        wanted = sorted(cells.take(~absent).texts, key=names.natural_order)
        remedy = f"keep only the captures with {option('where', ' --where '.join(f'{name}={v}' for v in wanted[:5]))}"
        varies = len(np.unique(ids.codes * 2 + absent)) > len(ids.texts)
        if complete and varies and (is_named or len(table) >= _FEWEST_ROWS_TO_JUDGE):
            raise InputError(
                f"{table.name} has a row for every animal on every occasion, and {quote(name)} seems to say which are "
                f"captures. If so, {remedy}; if not, remove the column."
            )
        if is_named or varies:
            reading.note(f"Every row was taken as a capture. If {quote(name)} says which rows are, {remedy}.")


def check_recaptures(table: Table, id_column: str, when: RowTimes, marked: np.ndarray, reading: ReadContext) -> None:
    """With no recaptures the id may be a record's number, or the date that of marking."""
    ids, values = table.columns[id_column].codes[marked], when.values[marked]
    _, first, animal = np.unique(ids, return_index=True, return_inverse=True)
    repeats = len(ids) - len(first)
    blank = table.columns[id_column].test("".__eq__)
    if not repeats and blank.sum() > 1 and not blank[0] and (np.diff(when.values)[blank[1:]] > 0).all():
        complaint = "seems to continue the animal above, as no id occurs twice. Write the id in every row of an animal."
        table.refuse(id_column, blank, complaint)
    if not repeats and len(ids) >= _FEWEST_ROWS_TO_JUDGE and reading.id is None:
        raise InputError(
            f"{table.name}: no value of {quote(id_column)} occurs twice, so it may number the records. Name the column "
            f"that identifies the animals with {option('id')}, even if it is this one."
        )
    if not repeats and len(ids) > 1:
        reading.note(f"No value of {quote(id_column)} occurs twice, so nothing was recaptured. Check {option('id')}.")
    if repeats >= 5 and reading.time is None and np.ptp(values) and (values == values[first][animal]).all():
        raise InputError(
            f"{table.name}: {quote(when.columns[0])} is the same in all of an animal's rows, so it may be when the "
            f"animal was marked. Name the column that says when each row was recorded with {option('time')}."
        )


def check_recapture_dates(table: Table, time_columns: tuple[str, ...], reading: ReadContext) -> None:
    """Recaptures that are kept beside the first capture, in columns of their own, would be lost."""
    is_later = re.compile("recap|retrap|resight|reencounter|recatch")
    if any(is_later.search(names.fold(name)) for name in time_columns):
        return
    others = [name for name in table.columns if not is_later.search(names.fold(name))]
    for name in dated_columns(table.without(others))[:1]:
        doubt = (
            f"{table.name}: {quote(name)} seems to hold the dates of recaptures, but only {quote(time_columns[0])} is "
            "read as the time. Give each recapture a row of its own"
        )
        if reading.time is None:
            raise InputError(f"{doubt} or, if it has one, use {option('time', ','.join(time_columns))}.")
        reading.note(f"{doubt}, if it has none.")
