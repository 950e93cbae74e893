"""Rows of captures or scans to the seasons and occasions of a schedule."""

import numpy as np

from torchcr.data.names import find_name, natural_order
from torchcr.data.table import Cells, Table, rows_by_code
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.times import RowTimes, parse_times
from torchcr.readers.occasions.schedule import Schedule
from torchcr.readers.options import ReadContext


def match_seasons(schedule: Schedule, seasons: Cells, table: Table) -> tuple[Schedule, np.ndarray]:
    """The schedule with the rows' seasons, and each row's index among them."""
    if schedule.labels == [""] and any(seasons.texts):
        schedule = schedule.repeated(sorted(seasons.texts, key=natural_order))
    position = {label: index for index, label in enumerate(schedule.labels)}
    index = np.array([position.get(label, -1) for label in seasons.texts], dtype=np.int64)[seasons.codes]
    if (index < 0).any():
        row = int(index.argmin())
        raise InputError(
            f"{table.place(row)}: season {quote(seasons[row])} has no occasions; the seasons are "
            f"{listing(schedule.labels)}. Add its occasions, or leave it out with {option('where')}."
        )
    return schedule, index


def seasons_by_date(schedule: Schedule, when: RowTimes, table: Table, reading: ReadContext) -> Cells:
    """The season of rows that have no season column, from the one season that lists their date."""
    if len(schedule.seasons) == 1 and (schedule.labels != [""] or reading.season is None):
        return Cells.indexed(schedule.labels, np.zeros(len(table), dtype=np.int32))
    dates = [season.dates for season in schedule.seasons if season.dates is not None]
    days = np.concatenate(dates).astype(float) if dates else np.zeros(0)
    if not (when.dated and len(schedule.seasons) > 1 and 0 < len(days) == len(np.unique(days))):
        table.require(str(reading.season), option("season"))
    order = np.argsort(days)
    owner = np.repeat(np.arange(len(dates)), [len(part) for part in dates])[order]
    nearest = np.maximum(np.searchsorted(days[order], when.values, side="right") - 1, 0)
    return Cells.of(np.array(schedule.labels, dtype=object)[owner[nearest]])


def match_occasions(
    schedule: Schedule, season: np.ndarray, when: RowTimes, table: Table, reading: ReadContext
) -> np.ndarray:
    """(rows,) the occasion of each row within its season."""
    occasion = np.full(len(table), -1, dtype=np.int64)
    for keys, rows in zip(
        _keys(schedule, when, table, reading), rows_by_code(season, len(schedule.seasons)), strict=True
    ):
        order = np.argsort(keys)
        nearest = order[np.minimum(np.searchsorted(keys[order], when.values[rows]), len(keys) - 1)]
        occasion[rows] = np.where(keys[nearest] == when.values[rows], nearest, -1)
    if (occasion < 0).any():
        own = schedule.seasons[season[occasion.argmin()]]
        where = f" in {schedule.table.name}" if schedule.table else ""
        of = f" of season {own.label}" if own.label else ""
        table.refuse(
            when.columns[-1],
            occasion < 0,
            f"is not among the occasions{of}{where} ({own.occasions[0]} to {own.occasions[-1]}). "
            "Correct it, or add it to the occasions table.",
        )
    return occasion


def _keys(schedule: Schedule, when: RowTimes, table: Table, reading: ReadContext) -> list[np.ndarray]:
    """For each season, the value that stands for each occasion in the rows' own terms."""
    dates = [season.dates.astype(float) for season in schedule.seasons if season.dates is not None]
    name = when.columns[0]
    if when.dated and dates:
        return dates
    shared = schedule.table and find_name(name, schedule.table.columns)
    if not when.dated and schedule.table and shared and not reading.pool:
        values = parse_times(schedule.table, (shared,), reading).values
        keys = [values[rows] for rows in schedule.rows]
        if any(len(np.unique(own)) < len(own) for own in keys):
            raise InputError(
                f"{schedule.table.name}: column {quote(shared)} has repeats, so it cannot match the rows of "
                f"{table.name} to occasions. Give each occasion its own value, or match by date."
            )
        return keys
    positions = [np.arange(1.0, len(season.occasions) + 1) for season in schedule.seasons]
    labels = [] if dates else [np.array(season.occasions, dtype=float) for season in schedule.seasons]
    # Where the occasions have numbers of their own, such as 1981 to 1987, a row may use those instead.
    uses_labels = schedule.time_unit == "occasion" and np.isin(when.values, np.concatenate(labels)).any()
    if when.unit == "occasion" and not uses_labels and np.isin(when.values, max(positions, key=len)).all():
        reading.note(f"{table.name}: column {quote(name)} counts the occasions from 1, in order of time.")
        return positions
    if when.dated or dates:
        has, lacks = ("dates", "none") if when.dated else ("numbers", "dates")
        raise InputError(
            f"{table.name}: column {quote(name)} holds {has}, but the occasions have {lacks}. "
            "Use the same dates, times or occasion numbers here and in the occasions table."
        )
    return labels
