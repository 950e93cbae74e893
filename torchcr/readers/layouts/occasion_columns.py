"""Runs of like-named 0/1 columns, and which of them holds the occasions of a wide table."""

import re

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.codes import CAUGHT, NOT_CAUGHT, RESIGHTED, STRAY, cell_codes
from torchcr.readers.cells.dates import is_date, month_number
from torchcr.readers.layouts.animals import id_candidates
from torchcr.readers.options import ReadContext

_FEWEST_ROWS_TO_JUDGE = 20


def holds_codes(columns: list[Cells]) -> bool:
    """Whether the cells are mostly 0, 1 and 2. A few strays must not hide an occasion: they are reported later."""
    codes = np.concatenate([cell_codes(cells)[:5000] for cells in columns])
    usual = np.isin(codes, (NOT_CAUGHT, CAUGHT, RESIGHTED)).sum()
    return bool((codes == CAUGHT).any() and usual >= 2 * (codes == STRAY).sum())


def date_in(name: str) -> str | None:
    """The date in a column's name, which R may have prefixed with X."""
    return next((text for text in (name, re.sub(r"^[^\W\d]+", "", name)) if len(text) > 5 and is_date(text)), None)


def name_stem(name: str) -> str | None:
    """What the names of one run of occasions have in common."""
    if date_in(name):
        return "a date"
    letters = re.findall(r"[^\W\d_]+", name)
    if len(letters) == 1 and len(letters[0]) > 2 and month_number(letters[0]) and letters[0].casefold() not in "viii":
        return "a month"
    return re.sub(r"\d+", "#", "".join(re.findall(r"[^\W_]+", name)).casefold()) if re.search(r"\d", name) else None


def like_named(table: Table) -> dict[str, list[str]]:
    """The numbered or dated columns, by the stem of their names."""
    by_stem: dict[str, list[str]] = {}
    for name in table.columns:
        if stem := name_stem(name):
            by_stem.setdefault(stem, []).append(name)
    return by_stem


def find_runs(table: Table, skip: list[str | None]) -> list[list[str]]:
    """Runs of like-named columns of codes, the likeliest to be occasions first."""
    table = table.without(skip)
    by_stem = like_named(table)
    if len(by_stem.get("v#", ())) == len(table.columns):
        by_stem = {"v#": _bare_occasions(table)}
    found = [run for run in by_stem.values() if len(run) > 1 and holds_codes([table.columns[name] for name in run])]
    return sorted(found, key=lambda run: (is_indicator(table, run), -len(run)))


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


def is_indicator(table: Table, columns: list[str]) -> bool:
    """Whether no row has more than one 1, as with the dummy columns of a site or a year."""
    return bool(_detections(table, columns).max() <= 1)


def has_row_per_animal(table: Table, run: list[str], reading: ReadContext) -> bool:
    """Whether 0/1 columns are histories even if the table also has an id and a date, such as that of marking."""
    if is_indicator(table, run) or (_detections(table, run) == 0).mean() > 0.5:
        return False
    seasons = [
        name for name in table.columns if names.fold(name) in {*names.YEARS, "season", names.fold(reading.season or "")}
    ]
    for name in id_candidates(table, reading):
        keys = np.column_stack([table.columns[column].codes for column in (name, *seasons)])
        if len(np.unique(keys, axis=0)) < 0.98 * len(table):
            return False
    return True


def only_run(table: Table, runs: list[list[str]], reading: ReadContext) -> list[str]:
    """The likeliest run, unless another run or column could as well be an occasion."""
    chosen = runs[0]
    unseen = _detections(table, chosen) == 0
    for rival in runs[1:]:
        as_long = 2 * len(rival) > len(chosen) and not is_indicator(table, rival)
        if as_long or (unseen.any() and (_detections(table, rival)[unseen] > 0).all()):
            raise InputError(
                f"{table.name}: the occasions could be {quote(chosen[0])} to {quote(chosen[-1])}, {quote(rival[0])} to "
                f"{quote(rival[-1])}, or both. Name them in order with {option('history', 'FIRST:LAST')}."
            )
    others = [name for name, cells in table.columns.items() if name not in chosen and holds_codes([cells])]
    others = [name for name in others if names.fold(name) not in names.FREQUENCIES | names.LOSSES | {"total"}]
    known = list(table.columns)
    span = known[known.index(chosen[0]) : known.index(chosen[-1]) + 1]
    for name in others:
        if (name in span and name_stem(name) not in map(name_stem, (run[0] for run in runs))) or (
            unseen.any() and (_detections(table, [name])[unseen] > 0).all() and unseen.sum() > 3
        ):
            raise InputError(
                f"{table.name}: the 0/1 column {quote(name)} is not named like the occasions {quote(chosen[0])} to "
                f"{quote(chosen[-1])} but may be one. List the occasions with {option('history')}."
            )
    _check_doubtful_run(table, chosen, others, reading)
    if others:
        reading.note(
            f"{table.name}: read as covariates, and not as occasions: {listing(others)}. "
            f"If one is an occasion, use {option('history')}."
        )
    return chosen


def _check_doubtful_run(table: Table, run: list[str], others: list[str], reading: ReadContext) -> None:
    span, remedy = f"{quote(run[0])} to {quote(run[-1])}", option("history", "FIRST:LAST")
    if is_indicator(table, run) and len(table) > 1:
        doubt = f"{table.name}: no row has a 1 in two of {span}, so they may be a site or a group, and not occasions."
        if len(others) > 1 and not is_indicator(table, others):
            raise InputError(f"{doubt} Name the occasions in order with {remedy}, or as a list.")
        reading.note(f"{doubt} If so, name the occasions with {remedy}.")
    if name_stem(run[0]) != "v#":
        return
    if len(table) >= _FEWEST_ROWS_TO_JUDGE and (cell_codes(table.columns[run[-1]]) == CAUGHT).all():
        raise InputError(
            f"{table.name}: the last 0/1 column, {quote(run[-1])}, is 1 in every row. If it counts the animals with "
            f"each history, use {option('freq', run[-1])}; if it is an occasion, use --history {run[0]}:{run[-1]}."
        )
    reading.note(
        f"{table.name}: nothing tells a 0/1 covariate from an occasion here. "
        f"If any of these columns is one, name the occasions with {remedy}."
    )
