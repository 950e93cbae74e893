"""The occasions of a study, from the occasions table or from the times in the captures."""

from dataclasses import dataclass, replace

import numpy as np

from torchcr.data import names
from torchcr.data.captures import Captures
from torchcr.data.covariates import Covariates
from torchcr.data.numbers import parse_counts
from torchcr.data.season import KIND_NAMES, Kind, Season, empty_season
from torchcr.data.table import Cells, Table
from torchcr.data.wording import counted, listing, number_text, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.dates import as_dates
from torchcr.readers.cells.times import RowTimes, chosen_time_columns, dated_columns, find_time_columns, parse_times
from torchcr.readers.files.repeated_names import refuse_repeated_names
from torchcr.readers.limits import require_within_limit
from torchcr.readers.occasions.schedule_notes import note_unused_columns
from torchcr.readers.occasions.selection import find_seasons, select_rows
from torchcr.readers.options import ReadContext


@dataclass(frozen=True, eq=False)
class Schedule:
    """Seasons with no animals yet, and the rows of the occasions table that they came from, if there is one."""

    seasons: tuple[Season, ...]
    time_unit: str
    table: Table | None = None
    rows: tuple[np.ndarray, ...] = ()  # for each season, the table's row for each occasion
    structural: tuple[str | None, ...] = ()  # the table's columns that are not covariates

    @property
    def labels(self) -> list[str]:
        """The seasons' labels."""
        return [season.label for season in self.seasons]

    @property
    def has_kinds(self) -> bool:
        """Whether the user said what was done on each occasion."""
        return self.table is not None and names.find_name("kind", self.table.columns) is not None

    def repeated(self, labels: list[str]) -> "Schedule":
        """The one season of this schedule under each of these labels."""
        seasons = tuple(replace(self.seasons[0], label=label) for label in labels)
        return replace(self, seasons=seasons, rows=self.rows * len(labels))

    def template(self, reading: ReadContext) -> Captures:
        """A study with these occasions and no animals."""
        covariates = Covariates()
        if self.table is not None:
            rows = np.concatenate(self.rows)
            covariates = Covariates.of(self.table.without(self.structural), rows, np.arange(len(rows)))
        return Captures(self.seasons, self.time_unit, tuple(reading.notes), occasion_covariates=covariates)


def season_at(label: str, values: np.ndarray, *, dated: bool, place: str) -> Season:
    """A season whose occasions are at these increasing days or numbers."""
    remedy = f"Check the dates, pool them with {option('pool')}, or split them with {option('season')}."
    require_within_limit("occasions in a season", len(values), place, remedy)
    dates = as_dates(values) if dated else None
    labels = map(number_text, values) if dates is None else map(str, dates)
    return empty_season(label, tuple(labels), values, dates)


def read_schedule(table: Table, reading: ReadContext, *, in_order: bool = False) -> Schedule:
    """The occasions table. Rows that stand for the positions in a history must be `in_order`."""
    table = select_rows(table, reading, required=False)
    when = table_times(table, reading)
    season_column, seasons = find_seasons(table, when, reading)
    seasons = seasons or Cells.blank(len(table))
    kind_column, count_column = (names.find_name(name, table.columns) for name in ("kind", "unmarked"))
    kinds = parse_kinds(table, kind_column) if kind_column else np.full(len(table), int(Kind.CAPTURE))
    note_unused_columns(table, kinds, reading)
    unmarked = np.full(len(table), np.nan)
    if count_column:
        unmarked = parse_counts(table, count_column)
        unsampled = kinds == Kind.NONE
        table.refuse(count_column, unsampled & (unmarked > 0), "is a count on an unsampled occasion. Correct either.")
        unmarked[unsampled] = np.nan
    numbering = None
    if when is not None and not when.dated and when.unit != "occasion":
        numbering = names.find_name("occasion", table.columns)
    built, rows_of = [], []
    for label, rows in seasons.rows_by_text().items():
        if when is None:
            season = season_at(label, np.arange(1.0, len(rows) + 1), dated=False, place=table.name)
        else:
            rows = _in_time_order(table, when, rows, in_order)
            season = season_at(label, when.values[rows], dated=when.dated, place=table.name)
        if numbering:
            season = _numbered(season, table, numbering, rows)
        built.append(replace(season, kinds=kinds[rows], unmarked=unmarked[rows]))
        rows_of.append(rows)
    if not reading.intervals and (when is None or when.unit == "occasion"):
        for name in names.named({"interval", "intervals", "timeinterval", "timeintervals", "gap"}, table.columns):
            raise InputError(
                f"{table.name}: column {quote(name)} may be the time before or after each occasion. Give a column "
                f"'time' that counts from the first occasion, or use {option('intervals')}."
            )
    source = f"{listing(when.columns)} gives their times" if when else "they are taken as equally spaced"
    if when and when.unit == "occasion" and not reading.intervals:
        source += ", as there is no column 'date' or 'time'"
    reading.note(f"{table.name} lists {counted(len(table), 'occasion')}; {source}.")
    structural = (*(when.columns if when else ()), season_column, kind_column, count_column)
    structural += (names.find_name("occasion", table.columns),)
    refuse_repeated_names(table, structural, reading)
    return Schedule(tuple(built), when.unit if when else "occasion", table, tuple(rows_of), structural)


def with_intervals(schedule: Schedule, reading: ReadContext) -> Schedule:
    """The schedule with the user's own times between occasions, if any were given."""
    if not reading.intervals:
        return schedule
    if schedule.time_unit == "day" or (schedule.table is not None and schedule.time_unit != "occasion"):
        raise InputError(f"The occasions already have dates or times. Leave out {option('intervals')}.")
    gaps = []
    for text in reading.intervals:
        try:
            gaps.append(float(text))
        except ValueError:
            gaps.append(np.nan)
        if gaps[-1] and not 1e-6 <= gaps[-1] <= 1e6:
            raise InputError(
                f"{option('intervals')} holds {quote(text)}. Each interval is a positive number, or zero between "
                "two occasions of one season."
            )
    for season in schedule.seasons:
        if len(gaps) != len(season.occasions) - 1:
            raise InputError(
                f"{option('intervals')} gives {counted(len(gaps), 'interval')}, but "
                f"{counted(len(season.occasions), 'occasion')} have {len(season.occasions) - 1} between them."
            )
    seasons = tuple(replace(season, times=np.cumsum([0.0, *gaps])) for season in schedule.seasons)
    return replace(schedule, seasons=seasons, time_unit="time unit")


def table_times(table: Table, reading: ReadContext) -> RowTimes | None:
    """The dates or times in an occasions table, if it has any."""
    chosen = reading.time and names.find_name(reading.time, table.columns)
    # An occasion number only joins the tables: the dates or times beside it still give the spacing.
    if chosen and names.fold(chosen) not in names.OCCASIONS:
        columns = chosen_time_columns(table, chosen)
    elif len(dated := dated_columns(table)) > 1 and not names.named(names.DATES, dated):
        columns = tuple(name for name in dated if {"start", "begin", "first", "from"} & set(names.words(name)))
        if len(columns) != 1:
            raise InputError(f"{table.name} has several columns of dates: {listing(dated)}. Call the right one 'date'.")
    else:
        columns = find_time_columns(table, reading)
    if columns and names.fold(columns[0]) in names.OCCASIONS:
        columns = tuple(dated_columns(table)[:1]) or columns
    if not columns:
        return None
    when = parse_times(table, columns, reading)
    when.require_all(table)
    return when


def parse_kinds(table: Table, name: str) -> np.ndarray:
    """(rows,) `Kind` values."""
    cells = table.columns[name]
    known = {word: int(kind) for kind, words in KIND_NAMES.items() for word in words}
    kinds = np.array([known.get(names.fold(text), -1) for text in cells.texts], dtype=np.int64)[cells.codes]
    table.refuse(name, kinds < 0, "is not a kind of occasion. Write capture, resight or none.")
    return kinds


def _in_time_order(table: Table, when: RowTimes, rows: np.ndarray, in_order: bool) -> np.ndarray:
    ordered = rows[np.argsort(when.values[rows], kind="stable")]
    repeats = np.flatnonzero(np.diff(when.values[ordered]) == 0)
    if len(repeats):
        raise InputError(
            f"{table.cell(when.columns[-1], ordered[repeats[0] + 1])} repeats the occasion of "
            f"{table.place(ordered[repeats[0]])}. Give each occasion one row. For several seasons use "
            f"{option('season')}; for several occasions in a day use a numeric 'time' column in place of dates; for "
            "several sites give this table and the captures a column 'site'."
        )
    backwards = np.flatnonzero(np.diff(when.values[rows]) < 0)
    if in_order and len(backwards):
        raise InputError(
            f"{table.cell(when.columns[-1], rows[backwards[0] + 1])} is earlier than the row before. The rows "
            "stand for the positions in each history, so correct it or put them in order of time."
        )
    return ordered


def _numbered(season: Season, table: Table, name: str, rows: np.ndarray) -> Season:
    """The season labelled by the user's occasion numbers, where they are numbers."""
    texts = [table.columns[name][row] for row in rows]
    if not all(text.isascii() and text.isdigit() and len(text) < 10 for text in texts):
        return season
    backwards = np.flatnonzero(np.diff(np.array(texts, dtype=int)) <= 0)
    if len(backwards):
        raise InputError(
            f"{table.cell(name, rows[backwards[0] + 1])} is out of order with the times of the occasions. "
            "Correct either, or rename the column that was taken for the time if it is a covariate."
        )
    return replace(season, occasions=tuple(str(int(text)) for text in texts))
