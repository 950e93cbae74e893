"""Which layout a table of captures has."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.codes import STATES_HINT
from torchcr.readers.cells.dates import FIRST_YEAR, LAST_YEAR, parse_dates
from torchcr.readers.cells.ticks import ticks_as_codes
from torchcr.readers.cells.times import chosen_time_columns, dated_columns, find_time_columns
from torchcr.readers.files.repeated_names import refuse_repeated_names
from torchcr.readers.layouts.animals import id_candidates
from torchcr.readers.layouts.occasion_columns import (
    date_in,
    find_runs,
    has_row_per_animal,
    holds_codes,
    is_indicator,
    like_named,
    name_stem,
    only_run,
)
from torchcr.readers.options import ReadContext


@dataclass(frozen=True, eq=False)
class Layout:
    """Exactly one of `time`, `history` and `wide` is set."""

    time: tuple[str, ...] = ()  # a row per capture: the columns that say when
    history: str | None = None  # a column of histories
    wide: tuple[str, ...] = ()  # a column per occasion, in order of time
    times: np.ndarray | None = None  # what the names of the wide columns say: numbers, or days since 1970
    dated: bool = False


def find_layout(table: Table, reading: ReadContext) -> Layout:
    """The layout that the user named, or the only one that the table plausibly has."""
    if reading.history and reading.time:
        raise InputError(f"Give {option('time')} for a row per capture or {option('history')} for histories, not both.")
    if reading.history:
        return _chosen_history(table, reading)
    if reading.time:
        return Layout(time=chosen_time_columns(table, reading.time))
    if named := names.named(names.HISTORIES, table.columns):
        if len(named) > 1:
            raise InputError(f"{table.name}: any of {listing(named)} could be the history. Use {option('history')}.")
        return Layout(history=named[0])
    for columns in like_named(table).values():
        table, _ = ticks_as_codes(table, columns)
    runs = find_runs(
        table, [names.find_name(n, table.columns) for n in (reading.id, reading.season, reading.freq) if n]
    )
    if runs and is_indicator(table, runs[0]) and _unnamed_histories(table):
        runs = []
    if not (runs and has_row_per_animal(table, runs[0], reading)):
        time = find_time_columns(table, reading)
        if time and (id_candidates(table, reading, time) or not (runs or _unnamed_histories(table))):
            return Layout(time=time)
    if runs:
        _refuse_transposed(table, runs[0], reading)
        return _wide_layout(table, only_run(table, runs, reading), reading, keep_order=False)
    if len(histories := _unnamed_histories(table)) == 1:
        return Layout(history=histories[0])
    animals = [name for name in id_candidates(table, reading) if len(table.columns[name].texts) < len(table)]
    numbered = [name for name in table.columns if name not in animals and _may_number_occasions(table.columns[name])]
    if animals and len(found := list(filter(names.is_occasion_name, numbered))) == 1:
        return Layout(time=(found[0],))
    if animals and numbered:
        raise InputError(
            f"{table.name}: {quote(animals[0])} recurs, so each row seems to be a capture, but no column is named like "
            f"a date or an occasion. Name the one that says when, as in {option('time', (found or numbered)[0])}. "
            f"The columns are {listing(table.columns, 30)}."
        )
    raise _unknown_layout(table)


def _may_number_occasions(cells: Cells) -> bool:
    return not set(cells.texts) <= {"0", "1", ""} and cells.test(re.compile(r"\D{0,12}\d+").fullmatch).mean() > 0.8


def _refuse_transposed(table: Table, run: list[str], reading: ReadContext) -> None:
    """With no ids, and a date or an occasion of its own in each row, the columns are the animals."""
    if len(table) < 2 or id_candidates(table, reading) or name_stem(run[0]) in ("a date", "a month"):
        return
    usual = names.DATES | names.OCCASIONS | names.TIMES | names.YEARS
    for name in [*names.named(usual, table.columns), *dated_columns(table)]:
        if len(table.columns[name].texts) == len(table):
            raise InputError(
                f"{table.name}: each row has its own {quote(name)}, so the rows may be occasions and {quote(run[0])} "
                f"to {quote(run[-1])} animals. If so, transpose the table; if these columns are the occasions, say so "
                f"with {option('history', 'FIRST:LAST')}."
            )


def _unknown_layout(table: Table) -> InputError:
    binary = [name for name, cells in table.columns.items() if holds_codes([cells])]
    if len(binary) > 1:
        return InputError(
            f"{table.name}: the 0/1 columns {listing(binary)} are not numbered, so it is not clear which are "
            f"occasions. Name them in order with {option('history', 'FIRST:LAST')}, or as a list."
        )
    return InputError(
        f"{table.name}: found no dates, no histories and no numbered 0/1 columns among {listing(table.columns, 30)}. "
        f"For a row per capture name the columns with {option('id')} and {option('time')}; for a row per animal use "
        f"{option('history')}. {STATES_HINT}"
    )


def _chosen_history(table: Table, reading: ReadContext) -> Layout:
    known = list(table.columns)
    chosen: list[str] = []
    for part in reading.history:
        ends = [part] if names.find_name(part, known) else part.split(":", 1)
        first, last = (known.index(table.require(end.strip(), option("history"))) for end in (ends[0], ends[-1]))
        chosen += known[first : last + 1] if first <= last else known[last : first + 1][::-1]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{option('history')} names {quote(max(chosen, key=chosen.count))} twice. Name each once.")
    return Layout(history=chosen[0]) if len(chosen) == 1 else _wide_layout(table, chosen, reading, keep_order=True)


def _wide_layout(table: Table, columns: list[str], reading: ReadContext, *, keep_order: bool) -> Layout:
    """The columns in order of time, with the dates or numbers in their names."""
    refuse_repeated_names(table, columns, reading)
    stems = set(map(name_stem, columns))
    digits = [re.findall(r"\d+", name) for name in columns]
    if stems == {"a date"}:
        header = Table.of(
            {"header": Cells.of(list(map(date_in, columns)))}, f"{table.name}, occasion", np.arange(len(columns)) + 1
        )
        times = parse_dates(header, "header", reading)
    elif len(stems) == 1 and "a month" not in stems and all(len(found) == 1 and len(found[0]) < 10 for found in digits):
        times = np.array([float(found[0]) for found in digits])
    else:
        return Layout(wide=tuple(columns))
    if stems == {"v#"}:  # positions in a file with no header say nothing about time
        return Layout(wide=tuple(columns if keep_order else np.array(columns, dtype=object)[np.argsort(times)]))
    if keep_order and not (np.diff(times) > 0).all():
        return Layout(wide=tuple(columns))
    if not _can_sort(columns, times):
        raise InputError(
            f"{table.name}: the columns {listing(columns)} are not in order of their numbers or dates. "
            f"Correct the names, or list them in order of time with {option('history')}."
        )
    order = np.argsort(times)
    dated = stems == {"a date"}
    spaced = dated or _are_times([found[0] for found in digits])
    return Layout(wide=tuple(columns[index] for index in order), times=times[order] if spaced else None, dated=dated)


def _are_times(numbers: list[str]) -> bool:
    """Whether numbers in names count occasions, days or years, and are not codes such as 0513, 201912 or 101, 201."""
    values = np.sort(np.array(numbers, dtype=float))
    if (np.diff(values) == 1).all():
        return True
    if {len(number) for number in numbers} == {3} and (values % 100 < 20).all() and np.ptp(values) > 80:
        return False
    is_count = values[-1] <= 366 and max(map(len, numbers)) < 4
    is_serial_date = values[0] >= 20_000 and values[-1] < 60_000
    return bool(is_count or is_serial_date or (values[0] >= FIRST_YEAR and values[-1] <= LAST_YEAR))


def _can_sort(columns: list[str], times: np.ndarray) -> bool:
    """Whether the numbers give the order of time. In weeks 51, 52, 1, 2 they do not."""
    steps, sorted_steps = np.diff(times), np.diff(np.sort(times))
    is_alphabetical = all(earlier < later for earlier, later in pairwise(columns))
    is_shuffled_run = (sorted_steps == 1).all() and not ((steps < 0).sum() == 1 and times[-1] < times[0])
    return bool(sorted_steps.all() and ((steps > 0).all() or (steps < 0).all() or is_alphabetical or is_shuffled_run))


def _unnamed_histories(table: Table) -> list[str]:
    """Columns that hold histories, under any name."""
    return [
        name
        for name, cells in table.columns.items()
        if not names.is_id_name(name)
        and not names.is_date_name(name)
        and cells.test(re.compile(r"[012.]+").fullmatch).mean() > 0.8
        and cells.test(re.compile(r"[012.]{3,}|0[01]").fullmatch).mean() > 0.2
        and not all(re.fullmatch(r"\d\.\d+|\d", text) for text in cells.texts)
    ]
