"""When each row of a table happened: which column says so, and its dates or numbers."""

import re
from dataclasses import dataclass, replace

import numpy as np

from torchcr.data import names
from torchcr.data.numbers import is_mostly_numbers, is_number, parse_numbers
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.date_parts import (
    date_part_columns,
    in_order_of_size,
    join_date_parts,
    year_and_month_columns,
)
from torchcr.readers.cells.dates import FIRST_YEAR, LAST_YEAR, as_dates, is_date, parse_dates
from torchcr.readers.cells.digit_times import are_long_dates, question_numbers, with_separators
from torchcr.readers.cells.periods import month_starts, period_numbers, with_years
from torchcr.readers.options import ReadContext


@dataclass(frozen=True, eq=False)
class RowTimes:
    """A date or a number for each row of a table, from one column or from day, month and year."""

    columns: tuple[str, ...]
    values: np.ndarray  # (rows,) days since 1970 when dated; NaN where missing
    dated: bool

    @property
    def unit(self) -> str:
        """The unit in which the values are counted."""
        folded = names.fold(self.columns[0])
        if self.dated:
            return "day"
        return "occasion" if folded in names.OCCASIONS else "year" if folded in names.YEARS else "time unit"

    def take(self, rows: np.ndarray) -> "RowTimes":
        """Some of the rows."""
        return replace(self, values=self.values[rows])

    def require_all(self, table: Table) -> None:
        """Stop at a row that has no date or time."""
        table.refuse(self.columns[0], np.isnan(self.values), "gives no date or time. Fill it in, or remove the row.")


def find_date_columns(table: Table) -> tuple[str, ...]:
    """The column of dates, or the columns of year, month and day, or nothing."""
    known = [name for name in table.columns if not names.is_other_event(name)]
    dates = [name for name in known if names.is_date_name(name) and _holds_dates(table.columns[name], name)]
    dates = names.named(names.DATES, dates) or dates
    if len(dates) > 1:
        raise InputError(f"{table.name} has several columns of dates: {listing(dates)}. Choose with {option('time')}.")
    return (dates[0],) if dates else date_part_columns(table, known)


def find_time_columns(table: Table, reading: ReadContext) -> tuple[str, ...]:
    """The columns that say when, going by their names: dates first, then times, occasions and years."""
    table = table.without([reading.id and names.find_name(reading.id, table.columns)])  # a column serves one role
    if dates := find_date_columns(table):
        return dates
    season = reading.season and names.find_name(reading.season, table.columns)
    known = [name for name in table.columns if name != season and not names.is_other_event(name)]
    loose_dates = [name for name in known if names.is_date_name(name) and names.fold(name) != "data"]
    times = [name for name in names.named(names.TIMES, known) if not _holds_clock_times(table.columns[name])]
    times = list(dict.fromkeys(loose_dates + times))
    if len(times) > 1 or names.named(names.OCCASIONS, known) or dated_columns(table):
        times = [name for name in times if not _may_hold_clock_times(table.columns[name], name)]
    if times and names.named(names.MONTHS, known) and names.fold(times[0]) in names.DAYS:
        raise InputError(f"{table.name} has a day and a month but no year. Add a column 'year'.")
    for found in (names.named({"time"}, times), times, names.named(names.OCCASIONS, known)):
        if len(found) > 1:
            raise InputError(f"{table.name}: any of {listing(found)} could be the time. Choose with {option('time')}.")
        if found:
            return (found[0],)
    unnamed = [name for name in dated_columns(table) if name in known]
    if len(unnamed) == 1:
        return (unnamed[0],)
    months = year_and_month_columns(table, [*known, *filter(None, [season])])
    return months or tuple(names.named(names.YEARS, known)[:1])


def dated_columns(table: Table) -> list[str]:
    """The columns whose cells are dates, whatever they are called."""
    return [name for name, cells in table.columns.items() if _holds_dates(cells, name)]


def chosen_time_columns(table: Table, choice: str) -> tuple[str, ...]:
    """The column that the user named, or several named as 'year,month,day' or 'year,month'."""
    parts = [choice] if names.find_name(choice, table.columns) or choice.count(",") > 2 else choice.split(",")
    columns = [table.require(part.strip(), option("time")) for part in parts]
    if len(set(columns)) < len(columns):
        raise InputError(f"{option('time')} names a column twice. Name the year, the month and the day once each.")
    return in_order_of_size(columns)


def parse_times(table: Table, columns: tuple[str, ...], reading: ReadContext) -> RowTimes:
    """The dates or numbers in these columns."""
    if len(columns) > 1:
        if len(columns) == 2:
            reading.note(
                f"{table.name} has a year and a month but no day, so each month is an occasion, dated by its first "
                f"day. {option('time', columns[0])} gives one occasion a year."
            )
        return RowTimes(columns, join_date_parts(table, columns), dated=True)
    name = columns[0]
    cells = table.columns[name]
    if (spelt := with_separators(cells)) is not None:
        days = parse_dates(table.with_columns({name: spelt}), name, reading)
        row = int(np.isfinite(days).argmax())
        reading.note(f"{table.cell(name, row)} and its like were read as dates; this one is {as_dates(days[row])}.")
        return RowTimes(columns, days, dated=True)
    if not _holds_dates(cells, name):
        if is_mostly_numbers(table, name):
            return RowTimes(columns, _plain_times(table, name, reading), dated=False)
        if (completed := with_years(table, name, reading)) is not None:
            table = table.with_columns({name: completed})
        elif (numbers := period_numbers(cells)) is not None:
            return RowTimes(columns, numbers, dated=False)
        elif (starts := month_starts(cells)) is not None:
            reading.note(f"{table.name}: each month in {quote(name)} is dated by its first day.")
            return RowTimes(columns, starts, dated=True)
        elif not any(re.search(r"\d", text) for text in cells.texts):
            complaint = "is a name, which does not say when it was. Give the occasions dates or numbers."
            table.refuse(name, ~cells.test(is_missing), complaint)
    return RowTimes(columns, parse_dates(table, name, reading), dated=True)


def _holds_dates(cells: Cells, name: str) -> bool:
    sample = [text for text in cells.texts[:50] if not is_missing(text)]
    # A bare number is a date only under a name that says so: 45000 could be a ring.
    numbers_count = names.is_date_name(name)
    if sample and not names.is_id_name(name) and are_long_dates(sample):
        return True
    if numbers_count and with_separators(cells.take(slice(2000))) is not None:
        return True
    dates = sum((numbers_count or not is_number(text)) and is_date(text) for text in sample)
    return 2 * dates >= len(sample) > 0


def _holds_clock_times(cells: Cells) -> bool:
    return any(re.fullmatch(r"\d\d?[:h]\d\d.*", text) for text in cells.texts[:50])


def _may_hold_clock_times(cells: Cells, name: str) -> bool:
    """Ringers write 8:30 as 830 or 0830, and a spreadsheet may save it as a fraction of a day."""
    texts = [text for text in cells.texts if not is_missing(text)]
    if names.fold(name) != "time" or not texts:
        return False
    if all(re.fullmatch(r"0[.,]\d{4,}|0[.,]\d*5", text) for text in texts):
        return max(map(len, texts)) > 6
    if not all(re.fullmatch(r"(?:[01]?[0-9]|2[0-3])[0-5][0-9]", text) for text in texts):
        return False
    numbers = list(map(int, texts))
    return max(numbers) > 366 and not all(1900 <= number <= 2100 for number in numbers)


def _plain_times(table: Table, name: str, reading: ReadContext) -> np.ndarray:
    values = parse_numbers(table, name)
    table.refuse(name, np.abs(values) > 1e12, "is too large to be a time. Correct it.")
    question_numbers(table, name, values, reading)
    if names.is_date_name(name):
        is_year = (values >= FIRST_YEAR) & (values <= LAST_YEAR)
        table.refuse(
            name,
            ((values > 1000) & ~is_year) | (values % 1 > 0),
            "is not a date. Write it as year-month-day, or call the column 'time' if it holds plain numbers.",
        )
        reading.note(f"{table.name}: column {quote(name)} holds plain numbers, which were taken as times.")
    return values
