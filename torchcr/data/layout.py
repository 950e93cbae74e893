"""Which layout a table of captures has, and which of its columns are occasions."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from torchcr.data import names
from torchcr.data.animals import id_candidates
from torchcr.data.codes import CAUGHT, NOT_CAUGHT, RESIGHTED, STRAY, cell_codes
from torchcr.data.dates import is_date, month_number, parse_dates
from torchcr.data.moments import chosen_time_columns, find_time_columns
from torchcr.data.options import Reading
from torchcr.data.table import Cells, Table
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError


@dataclass(frozen=True, eq=False)
class Layout:
    """Exactly one of `time`, `history` and `wide` is set."""

    time: tuple[str, ...] = ()  # a row per capture: the columns that say when
    history: str | None = None  # a column of histories
    wide: tuple[str, ...] = ()  # a column per occasion, in order of time
    times: np.ndarray | None = None  # what the names of the wide columns say: numbers, or days since 1970
    dated: bool = False


def find_layout(table: Table, reading: Reading) -> Layout:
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
    families = _families(table)
    if not (families and _has_row_per_animal(table, families[0], reading)):
        season = reading.season and names.find_name(reading.season, table.columns)
        time = find_time_columns(table, reading, [season])
        if time and (id_candidates(table, reading, time) or not (families or _unnamed_histories(table))):
            return Layout(time=time)
    if families:
        if _stem(families[0][0]) == "v#":
            reading.note(
                f"{table.name}: nothing tells a 0/1 covariate from an occasion here. "
                f"If any of these columns is one, name the occasions with {option('history', 'FIRST:LAST')}."
            )
        return _wide_layout(table, _only_family(table, families, reading), reading, keep_order=False)
    if len(histories := _unnamed_histories(table)) == 1:
        return Layout(history=histories[0])
    raise _unknown_layout(table)


def _unknown_layout(table: Table) -> InputError:
    binary = [name for name, cells in table.columns.items() if _holds_codes([cells])]
    if len(binary) > 1:
        return InputError(
            f"{table.name}: the 0/1 columns {listing(binary)} are not numbered, so it is not clear which are "
            f"occasions. Name them in order with {option('history', 'FIRST:LAST')}, or as a list."
        )
    return InputError(
        f"{table.name}: found no dates, no histories and no numbered 0/1 columns among {listing(table.columns, 30)}. "
        f"For a row per capture name the columns with {option('id')} and {option('time')}; for a row per animal use "
        f"{option('history')}."
    )


def _chosen_history(table: Table, reading: Reading) -> Layout:
    known = list(table.columns)
    chosen: list[str] = []
    for part in reading.history:
        ends = [part] if names.find_name(part, known) else part.split(":", 1)
        first, last = (known.index(table.require(end.strip(), option("history"))) for end in (ends[0], ends[-1]))
        chosen += known[first : last + 1] if first <= last else known[last : first + 1][::-1]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{option('history')} names {quote(max(chosen, key=chosen.count))} twice. Name each once.")
    return Layout(history=chosen[0]) if len(chosen) == 1 else _wide_layout(table, chosen, reading, keep_order=True)


def _holds_codes(columns: list[Cells]) -> bool:
    """Whether the cells are mostly 0, 1 and 2. A few strays must not hide an occasion: they are reported later."""
    codes = np.concatenate([cell_codes(cells)[:5000] for cells in columns])
    usual = np.isin(codes, (NOT_CAUGHT, CAUGHT, RESIGHTED)).sum()
    return bool((codes == CAUGHT).any() and usual >= 2 * (codes == STRAY).sum())


def _date_in(name: str) -> str | None:
    """The date in a column's name, which R may have prefixed with X."""
    return next((text for text in (name, re.sub(r"^[^\W\d]+", "", name)) if len(text) > 5 and is_date(text)), None)


def _stem(name: str) -> str | None:
    """What the names of one run of occasions have in common."""
    if _date_in(name):
        return "a date"
    letters = re.findall(r"[^\W\d_]+", name)
    if len(letters) == 1 and len(letters[0]) > 2 and month_number(letters[0]) and letters[0].casefold() not in "viii":
        return "a month"
    return re.sub(r"\d+", "#", "".join(re.findall(r"[^\W_]+", name)).casefold()) if re.search(r"\d", name) else None


def _families(table: Table) -> list[list[str]]:
    """Runs of like-named columns of codes, the likeliest to be occasions first."""
    by_stem: dict[str, list[str]] = {}
    for name in table.columns:
        if stem := _stem(name):
            by_stem.setdefault(stem, []).append(name)
    if len(by_stem.get("v#", ())) == len(table.columns):
        by_stem = {"v#": _bare_occasions(table)}
    found = [run for run in by_stem.values() if len(run) > 1 and _holds_codes([table.columns[name] for name in run])]
    return sorted(found, key=lambda run: (_is_indicator(table, run), -len(run)))


def _bare_occasions(table: Table) -> list[str]:
    """With no header, the columns from the first to the last that hold only codes."""
    known = list(table.columns)
    coded = [
        position
        for position, cells in enumerate(table.columns.values())
        if (cell_codes(cells) == STRAY).mean() <= (0.1 if len(table) >= 10 else 0.34)
    ]
    return known[coded[0] : coded[-1] + 1] if coded else []


def _detections(table: Table, columns: list[str]) -> np.ndarray:
    return sum(
        (np.isin(cell_codes(table.columns[n]), (CAUGHT, RESIGHTED, STRAY)) for n in columns), np.zeros(len(table))
    )


def _is_indicator(table: Table, columns: list[str]) -> bool:
    """Whether no row has more than one 1, as with the dummy columns of a site or a year."""
    return bool(_detections(table, columns).max() <= 1)


def _has_row_per_animal(table: Table, family: list[str], reading: Reading) -> bool:
    """Whether 0/1 columns are histories even if the table also has an id and a date, such as that of marking."""
    if _is_indicator(table, family) or (_detections(table, family) == 0).mean() > 0.5:
        return False
    seasons = [
        name for name in table.columns if names.fold(name) in {*names.YEARS, "season", names.fold(reading.season or "")}
    ]
    for name in id_candidates(table, reading):
        keys = np.column_stack([table.columns[column].codes for column in (name, *seasons)])
        if len(np.unique(keys, axis=0)) < 0.98 * len(table):
            return False
    return True


def _only_family(table: Table, families: list[list[str]], reading: Reading) -> list[str]:
    chosen = families[0]
    unseen = _detections(table, chosen) == 0
    for rival in families[1:]:
        as_long = 2 * len(rival) > len(chosen) and not _is_indicator(table, rival)
        if as_long or (unseen.any() and (_detections(table, rival)[unseen] > 0).all()):
            raise InputError(
                f"{table.name}: the occasions could be {quote(chosen[0])} to {quote(chosen[-1])}, {quote(rival[0])} to "
                f"{quote(rival[-1])}, or both. Name them in order with {option('history', 'FIRST:LAST')}."
            )
    others = [name for name, cells in table.columns.items() if name not in chosen and _holds_codes([cells])]
    others = [name for name in others if names.fold(name) not in names.FREQUENCIES | names.LOSSES]
    known = list(table.columns)
    span = known[known.index(chosen[0]) : known.index(chosen[-1]) + 1]
    for name in others:
        if (name in span and _stem(name) not in map(_stem, (run[0] for run in families))) or (
            unseen.any() and (_detections(table, [name])[unseen] > 0).all() and unseen.sum() > 3
        ):
            raise InputError(
                f"{table.name}: the 0/1 column {quote(name)} is not named like the occasions {quote(chosen[0])} to "
                f"{quote(chosen[-1])} but may be one. List the occasions with {option('history')}."
            )
    if others:
        reading.note(
            f"{table.name}: {listing(others)} taken as covariates, though coded 0 and 1. "
            f"If one is an occasion, use {option('history')}."
        )
    return chosen


def _wide_layout(table: Table, columns: list[str], reading: Reading, *, keep_order: bool) -> Layout:
    """The columns in order of time, with the dates or numbers in their names."""
    stems = set(map(_stem, columns))
    digits = [re.findall(r"\d+", name) for name in columns]
    if stems == {"a date"}:
        header = Table.of(
            {"header": Cells.of(list(map(_date_in, columns)))}, f"{table.name}, occasion", np.arange(len(columns)) + 1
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
    return Layout(wide=tuple(columns[index] for index in order), times=times[order], dated=stems == {"a date"})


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
