"""Dates that are kept in columns of year, month and day."""

import re
from collections.abc import Iterable

import numpy as np

from torchcr.data import names
from torchcr.data.numbers import parse_numbers
from torchcr.data.table import Table, is_missing
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.dates import day_number, month_number

_ROLES = (names.YEARS | {"y", "yy"}, names.MONTHS | {"m", "mth"}, names.DAYS | {"d", "dy", "dom", "dayofmonth"})
_JOINED = re.compile(r"(.*?)(year|month|day)(.*)")  # bandingyear, dayofcapture


def date_part_columns(table: Table, known: Iterable[str]) -> tuple[str, ...]:
    """The columns of year, month and day, whose names may share a word, as in 'Banding Year'; or nothing."""
    sets = _sets(known)
    complete = {rest: tuple(parts.values()) for rest, parts in sets.items() if len(parts) == 3}
    complete = {rest: columns for rest, columns in complete.items() if _hold_parts(table, columns, rest)}
    if "" in complete or len(complete) == 1:
        return complete.get("") or next(iter(complete.values()))
    if complete:
        choices = [",".join(columns) for columns in complete.values()]
        raise InputError(
            f"{table.name} has several dates in columns of their own: {listing(choices)}. "
            f"Choose with {option('time', quote(choices[0]))}."
        )
    spelt_out = [item for parts in sets.values() for item in parts.items() if _JOINED.fullmatch(names.fold(item[1]))]
    if sorted(role for role, _ in spelt_out) == [0, 1, 2]:
        columns = tuple(name for _, name in sorted(spelt_out))
        if _hold_parts(table, columns, "unlike"):
            return columns
    return ()


def year_and_month_columns(table: Table, known: Iterable[str]) -> tuple[str, ...]:
    """The columns of year and month, if some year has several months; or nothing."""
    found = [(parts[0], parts[1]) for parts in _sets(known).values() if 0 in parts and 1 in parts]
    found = [columns for columns in found if _hold_parts(table, columns, "no day")]
    if len(found) != 1:
        return ()
    years, months = (table.columns[name] for name in found[0])
    pairs = np.unique(years.codes.astype(np.int64) * len(months.texts) + months.codes)
    return found[0] if len(pairs) > len(years.texts) else ()


def in_order_of_size(columns: list[str]) -> tuple[str, ...]:
    """Columns that the user named, as year, month and day if their names say which is which."""
    by_role = {role: name for name in columns for role, _ in _roles(name)}
    is_settled = sorted(by_role) == list(range(len(columns))) and len(set(by_role.values())) == len(columns)
    return tuple(by_role[role] for role in sorted(by_role)) if is_settled else tuple(columns)


def join_date_parts(table: Table, columns: tuple[str, ...]) -> np.ndarray:
    """(rows,) days since 1970, NaN where missing. With no column of days, each month is dated by its first."""
    months = table.columns[columns[1]].rewritten(lambda text: str(month_number(text) or text))
    numeric = table.with_columns({columns[1]: months})
    given = np.column_stack([parse_numbers(numeric, name) for name in columns])
    parts = np.pad(given, ((0, 0), (0, 3 - len(columns))), constant_values=1)
    in_range = ((parts % 1 == 0) & (parts >= 0) & (parts < [10_000, 100, 100])).all(axis=1)
    distinct, inverse = np.unique((parts[in_range] @ [10_000, 100, 1]).astype(int), return_inverse=True)
    days = np.full(len(table), np.nan)
    days[in_range] = np.array([day_number(n // 10_000, n // 100 % 100, n % 100) for n in distinct.tolist()])[inverse]
    faulty = np.isnan(days) & ~np.isnan(given).all(axis=1)
    if faulty.any():
        row = int(faulty.argmax())
        shown = ", ".join(f"{name} {quote(table.columns[name][row])}" for name in columns[::-1])
        raise InputError(f"{table.place(row)}: {shown} is not a date. Correct it, or choose with {option('time')}.")
    return days


def _roles(name: str) -> list[tuple[int, str]]:
    """Whether a name is of the year (0), the month (1) or the day (2), each with the rest of the name."""
    folded, words = names.fold(name), names.words(name)
    if whole := [(role, "") for role, usual in enumerate(_ROLES) if folded in usual]:
        return whole
    if folded in names.DAYS_OF_YEAR:
        return []
    by_word = [
        (role, "".join(words[:position] + words[position + 1 :]))
        for role, usual in enumerate(_ROLES)
        for position, word in enumerate(words)
        if word in usual
    ]
    joined = _JOINED.fullmatch(folded)
    return by_word or ([(("year", "month", "day").index(joined[2]), joined[1] + joined[3])] if joined else [])


def _sets(known: Iterable[str]) -> dict[str, dict[int, str]]:
    """The column of each role, in order, for each rest of a name."""
    sets: dict[str, dict[int, str]] = {}
    # The usual names come first, and 'Tag' last, which is a day only in German.
    usual = (names.YEARS | names.MONTHS | names.DAYS) - {"tag", "mm"}
    for name in sorted(known, key=lambda name: (names.fold(name) not in usual, "tag" in names.words(name))):
        for role, rest in _roles(name):
            parts = sets.setdefault(rest, {})
            is_german = any({"jahr", "monat"} & set(names.words(other)) for other in parts.values())
            if role != 2 or is_german or _ROLES[2] & set(names.words(name)) != {"tag"}:
                parts.setdefault(role, name)
    return {rest: dict(sorted(parts.items())) for rest, parts in sets.items()}


def _hold_parts(table: Table, columns: tuple[str, ...], rest: str) -> bool:
    """The plain names are believed, so that a fault in a cell is reported. Others must mostly hold such values."""
    if not rest and all(len(names.fold(name)) > 1 for name in columns):
        return True
    patterns = (r"(?:1[89]|2[01])?\d\d", r"0?[1-9]|1[012]", r"0?[1-9]|[12]\d|3[01]")
    for name, pattern in zip(columns, patterns, strict=False):
        cells = table.columns[name].rewritten(lambda text: str(month_number(text) or text).removesuffix(".0"))
        if cells.test(re.compile(pattern).fullmatch).sum() <= 0.8 * (~cells.test(is_missing)).sum():
            return False
    return True
