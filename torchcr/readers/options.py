"""What the user said about the files, and what the reader has to say back."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from torchcr.data.table import Table
from torchcr.data.wording import option, quote
from torchcr.errors import InputError

Source = str | os.PathLike[str] | pd.DataFrame


class Wanted(NamedTuple):
    """Which table of a file is to be read."""

    name: str  # the file's
    role: str  # captures, occasions or scans
    sheet: str | None  # as the user chose


@dataclass(frozen=True)
class ReadContext:
    """The options of one call of `read_captures`, which documents them, and the notes gathered so far."""

    id: str | None = None
    time: str | None = None
    season: str | None = None
    where: Mapping[str, object] = field(default_factory=dict)
    intervals: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    history: tuple[str, ...] = ()
    freq: str | None = None
    counts: bool = False
    states: bool = False
    pad_histories: int | None = None
    pool: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    sheets: tuple[str, ...] = ()
    status: str | None = None
    counts_occasions: bool = False  # the format numbers them from 1, so a number with no captures is an occasion too
    notes: list[str] = field(default_factory=list)
    whole_tables: dict[tuple[str, ...], Table] = field(default_factory=dict)  # by their sources, before `where`
    repeated_names: set[tuple[str, str]] = field(default_factory=set)  # a file, and a name that two columns have
    first_months: list[int] = field(default_factory=list)  # the month in which the study's year starts, once known

    def __post_init__(self) -> None:
        for name, allowed in (("date_order", ("dmy", "mdy", "ymd")), ("decimal", (".", ","))):
            value = getattr(self, name)
            if value is not None and value not in allowed:
                raise InputError(f"{option(name)} is {quote(value)}. Use {' or '.join(map(quote, allowed))}.")
        for name in ("id", "season", "freq", "encoding", "status"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name}= is {quote(getattr(self, name))}. Give a name, as text.")
        if self.pad_histories is not None and not (str(self.pad_histories).isdecimal() and int(self.pad_histories)):
            raise InputError(f"{option('pad_histories')} is {quote(self.pad_histories)}. Give the number of occasions.")
        if not isinstance(self.states, bool):
            raise InputError(f"states= is {quote(self.states)}. Give True; for another column use MarkovChain.")
        if self.states and self.counts:
            raise InputError(f"The codes are states or counts, not both. Leave out {option('counts')} or --states.")
        if not isinstance(self.where, Mapping):
            raise InputError(f"where= is {quote(self.where)}. Give a mapping, such as where={{'year': 2009}}.")

    def note(self, text: str) -> None:
        """Tell the user of a choice or a near miss, once."""
        if text not in self.notes:
            self.notes.append(text)


def as_texts(value: object) -> tuple[str, ...]:
    """An option given as a list, or as one comma-separated string."""
    if value is None:
        return ()
    if isinstance(value, str):
        value = value.split(",")
    return tuple(str(part).strip() for part in (value if isinstance(value, Iterable) else [value]))
