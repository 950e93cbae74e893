"""A table of text cells that remembers where each row came from."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchcr.data.names import find_name
from torchcr.data.wording import number_text, quote
from torchcr.errors import InputError, suggest

MISSING_MARKS = frozenset(
    ["", ".", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "<na>", "#n/a", "nan", "nat", "nd", "n.d.", "null"]
)
# How spreadsheets are told that a cell is text: '0011, '=x and ="0011".
_TEXT_GUARD = re.compile(r"""'('*[=+\-@].*|[\d.]+)|="(.*)\"""", re.DOTALL)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def is_missing(text: str) -> bool:
    """Whether a cell is empty or holds a usual mark for a missing value."""
    return text.casefold() in MISSING_MARKS


def tidy(text: str) -> str:
    """A cell without padding, invisible characters or a spreadsheet's guard."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\xa0", " ")
    text = text.strip()
    if text.startswith(("'", "=")) and (guarded := _TEXT_GUARD.fullmatch(text)):
        return guarded[1] or guarded[2]
    return text


def tidied(texts: list[str], codes: np.ndarray) -> "Cells":
    """The cells `texts[codes]` made tidy, where the texts are distinct. Most columns need no change."""
    joined = "".join(texts)
    if joined.isascii() and "'" not in joined and "=" not in joined and list(map(str.strip, texts)) == texts:
        return Cells(np.array(texts, dtype=object), codes)
    return Cells.indexed(map(tidy, texts), codes)


def cell_text(value: object) -> str:
    """A value from a DataFrame or a workbook, as it would stand in a CSV file."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else number_text(float(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def rows_by_code(codes: np.ndarray, size: int) -> list[np.ndarray]:
    """The rows that have each code from 0 to size - 1, in file order."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=size))[:-1])


@dataclass(frozen=True, eq=False)
class Cells:
    """A column, as its distinct texts and an index into them, so that each text is parsed once."""

    texts: np.ndarray  # (k,) str objects, each used by some row
    codes: np.ndarray  # (rows,) index into texts
    is_factor: bool = False  # declared categorical, even if its texts look like numbers

    @classmethod
    def of(cls, values: Sequence[object] | np.ndarray | pd.Series, *, is_factor: bool = False) -> "Cells":
        """The cells that hold these values."""
        column = values if isinstance(values, np.ndarray | pd.Series) else pd.Series(values, dtype=object)
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        return cls.indexed(map(cell_text, distinct), codes, is_factor=is_factor)

    @classmethod
    def indexed(cls, texts: Iterable[str], codes: np.ndarray, *, is_factor: bool = False) -> "Cells":
        """The cells `texts[codes]`, where the texts may repeat."""
        index: dict[str, int] = {}
        merged = np.array([index.setdefault(text, len(index)) for text in texts], dtype=np.int32)
        return cls(np.array(list(index), dtype=object), merged[codes], is_factor)

    @classmethod
    def blank(cls, rows: int) -> "Cells":
        """So many empty cells."""
        return cls(np.array([""], dtype=object), np.zeros(rows, dtype=np.int32))

    def __getitem__(self, row: int | np.integer) -> str:
        return self.texts[self.codes[row]]

    def rewritten(self, rewrite: Callable[[str], str]) -> "Cells":
        """These cells with each text rewritten."""
        return Cells.indexed(map(rewrite, self.texts), self.codes, is_factor=self.is_factor)

    def take(self, rows: np.ndarray | slice) -> "Cells":
        """Some of the rows."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.texts)) > 0
        return Cells(self.texts[used], (np.cumsum(used, dtype=np.int32) - 1)[codes], self.is_factor)

    def rows_by_text(self) -> dict[str, np.ndarray]:
        """The rows that hold each text, in file order."""
        return dict(zip(self.texts, rows_by_code(self.codes, len(self.texts)), strict=True))

    def test(self, holds: Callable[[str], object]) -> np.ndarray:
        """(rows,) bool: where the text passes a test."""
        return np.fromiter(map(bool, map(holds, self.texts)), dtype=bool, count=len(self.texts))[self.codes]


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of text. Row i is line `line[i]` of `sources[source[i]]`."""

    columns: dict[str, Cells]
    sources: tuple[str, ...]  # each ends with its word for a row: "birds.csv, line"
    source: np.ndarray
    line: np.ndarray
    decimal: str | None = None  # the decimal mark, where the user or the separator settles it

    @classmethod
    def of(cls, columns: dict[str, Cells], source: str, lines: np.ndarray, decimal: str | None = None) -> "Table":
        """A table from one source."""
        return cls(columns, (source,), np.zeros(len(lines), dtype=np.int32), lines, decimal)

    def __len__(self) -> int:
        return len(self.line)

    @property
    def name(self) -> str:
        """The file or files, for messages."""
        return " and ".join(source.rpartition(", ")[0] for source in self.sources)

    def place(self, row: int | np.integer) -> str:
        """The file and line of a row."""
        return f"{self.sources[self.source[row]]} {self.line[row]}"

    def cell(self, name: str, row: int | np.integer) -> str:
        """The opening of a message about one cell."""
        text = self.columns[name][row]
        return f"{self.place(row)}, column {quote(name)}: {quote(text) if text else 'an empty cell'}"

    def refuse(self, name: str, faulty: np.ndarray, complaint: str) -> None:
        """Stop at the first faulty cell of a column, if there is one."""
        if faulty.any():
            others = int(faulty.sum()) - 1
            tail = f" The same holds for {others:,} more of its cells." if others else ""
            raise InputError(f"{self.cell(name, faulty.argmax())} {complaint}{tail}")

    def require(self, name: str, purpose: str) -> str:
        """The table's own spelling of a column that the user named."""
        found = find_name(name, self.columns)
        if found is None:
            raise InputError(f"{self.name} has no column {quote(name)} for {purpose}. {suggest(name, self.columns)}")
        return found

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows."""
        columns = {name: cells.take(rows) for name, cells in self.columns.items()}
        return replace(self, columns=columns, source=self.source[rows], line=self.line[rows])

    def with_columns(self, columns: dict[str, Cells]) -> "Table":
        """The table with these columns added, or in place of those of the same name."""
        return replace(self, columns=self.columns | columns)

    def without(self, names: Iterable[str | None]) -> "Table":
        """The other columns."""
        dropped = set(names)
        return replace(self, columns={name: cells for name, cells in self.columns.items() if name not in dropped})
