"""Scans of the marked share: how many of the animals checked on an occasion were marked."""

from dataclasses import replace

import numpy as np

from torchcr.data import names
from torchcr.data.numbers import parse_counts
from torchcr.data.table import Table, rows_by_code
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.times import find_date_columns, find_time_columns, parse_times
from torchcr.readers.files.repeated_names import refuse_repeated_names
from torchcr.readers.occasions.matching import match_occasions, match_seasons, seasons_by_date
from torchcr.readers.occasions.pooling import pooled
from torchcr.readers.occasions.schedule import Schedule
from torchcr.readers.occasions.selection import find_seasons, select_rows
from torchcr.readers.options import ReadContext


def with_scans(schedule: Schedule, table: Table, reading: ReadContext) -> Schedule:
    """The schedule with each scan in its season."""
    table = select_rows(table, reading, required=False)
    counts = _marked_and_checked(table, reading)
    incomplete = np.isnan(counts).any(axis=1)
    if incomplete.all():
        raise InputError(f"{table.name}: no scan has both 'marked' and 'checked'. Fill them in.")
    if incomplete.any():
        reading.note(
            f"Left out {counted(int(incomplete.sum()), 'scan')} with a missing count; "
            f"the first is {table.place(incomplete.argmax())}."
        )
        table, counts = table.take(~incomplete), counts[~incomplete]
    when = parse_times(table, _time_columns(table, schedule, reading), reading)
    when.require_all(table)
    refuse_repeated_names(table, [*when.columns, *names.named({"marked", "checked"}, table.columns)], reading)
    reading.note(f"{table.name} holds {counted(len(table), 'scan')}; {listing(when.columns)} gives their occasions.")
    seasons = find_seasons(table, when, reading)[1] or seasons_by_date(schedule, when, table, reading)
    if when.dated:
        when = pooled(when, seasons, reading, schedule)
    season = match_seasons(schedule, seasons, table)[1]
    scans = np.column_stack([match_occasions(schedule, season, when, table, reading), counts]).astype(np.int64)
    rows_of = rows_by_code(season, len(schedule.seasons))
    filled = tuple(replace(own, scans=scans[rows]) for own, rows in zip(schedule.seasons, rows_of, strict=True))
    return replace(schedule, seasons=filled)


def _marked_and_checked(table: Table, reading: ReadContext) -> np.ndarray:
    """(rows, 2) counts, NaN where missing."""
    marked, checked, unmarked = (names.find_name(name, table.columns) for name in ("marked", "checked", "unmarked"))
    other = checked or unmarked
    if marked is None or other is None:
        raise InputError(
            f"{table.name} has the columns {listing(table.columns, 30)}. The scans need a header that names the "
            "columns 'marked' and 'checked' (marked and unmarked together), or 'marked' and 'unmarked'."
        )
    counts = np.column_stack([parse_counts(table, name) for name in (marked, other)])
    if checked is None:
        reading.note(f"{table.name}: the number checked is {quote(marked)} plus {quote(other)}.")
        return counts.cumsum(axis=1)
    table.refuse(marked, counts[:, 0] > counts[:, 1], "is more than the number checked. Correct either.")
    return counts


def _time_columns(table: Table, schedule: Schedule, reading: ReadContext) -> tuple[str, ...]:
    """Scans often have both a date and a week: take the one that the occasions can be matched by."""
    if occasion := names.find_name("occasion", table.columns):
        return (occasion,)
    dates = find_date_columns(table)
    numbers = find_time_columns(table.without(dates), reading)
    shared = bool(numbers and schedule.table and names.find_name(numbers[0], schedule.table.columns))
    shared = shared and names.fold(numbers[0]) not in names.YEARS
    use_dates = (schedule.time_unit == "day" or reading.pool) and not shared
    columns = (dates or numbers) if use_dates else (numbers or dates)
    if not columns:
        raise InputError(
            f"{table.name} does not say when each scan was made. Add a column 'occasion' (counted from 1), or the "
            f"dates or times that the captures or {option('occasions')} use."
        )
    return columns
