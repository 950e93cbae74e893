"""Covariates, kept as the user's text and turned into numbers only when something asks for them."""

from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from torchcr.data.names import natural_order
from torchcr.data.numbers import is_mostly_numbers, lacks_number, parse_numbers
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import counted, number_text, option, quote

_MOST_LEVELS_TO_COMPARE = 8
_NO_VALUE_CODES = (-9999, -999, -99, 999, 9999)


@dataclass(frozen=True, eq=False)
class Column:
    """A covariate, with one float array per season; NaN is a missing value.

    A column of the captures has a value per detection, (c,); a column of the occasions has one per occasion, (T,).
    Text is coded as an index into `levels`.
    """

    name: str
    values: tuple[np.ndarray, ...]
    levels: tuple[str, ...] | None = None
    changes: bool = False  # a numeric column of the captures that differs between detections of one animal
    notes: tuple[str, ...] = ()  # near misses, for whoever uses the column
    conflict: str | None = None  # a note on rows that give one detection different categories


def _no_indices() -> np.ndarray:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Covariates:
    """Row `row[k]` of a table describes detection or occasion `target[k]`, counted through all the seasons."""

    table: Table = field(default_factory=lambda: Table.of({}, "no table, row", _no_indices()))
    row: np.ndarray = field(default_factory=_no_indices)
    target: np.ndarray = field(default_factory=_no_indices)

    @classmethod
    def of(cls, table: Table, row: np.ndarray, target: np.ndarray) -> "Covariates":
        """Covariates that keep only the rows in use, so that a fault in another row stops nothing."""
        used = np.bincount(row, minlength=len(table)) > 0
        if used.all():
            return cls(table, row, target)
        return cls(table.take(used), (np.cumsum(used) - 1)[row], target)

    def keep(self, kept: np.ndarray) -> "Covariates":
        """The covariates of the targets where `kept` is true."""
        pairs = kept[self.target]
        return Covariates.of(self.table, self.row[pairs], (np.cumsum(kept) - 1)[self.target[pairs]])

    def column(
        self, name: str, sizes: list[int], *, categorical: bool, owners: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Column:
        """One column. `sizes` counts each season's targets; `owners` is each target's animal, and the animals' ids."""
        cells = self.table.columns[name]
        notes: list[str] = []
        levels = None
        numeric = is_mostly_numbers(self.table, name) or all(map(is_missing, cells.texts))
        if numeric and not (categorical or cells.is_factor):
            by_row = parse_numbers(self.table, name, hint=" If the values are codes, use factor() in the formula.")
            notes += self._odd_numbers(name, by_row)
        else:
            by_row, levels = self._code_levels(name, numeric, notes)
        values = self._merge(by_row, sum(sizes), average=levels is None)
        changes, conflict = False, None
        if owners is not None and levels is None:
            known = ~np.isnan(values)
            changes = bool(((np.diff(owners[0][known]) == 0) & (np.diff(values[known]) != 0)).any())
        elif owners is not None:
            notes += self._changing_levels(name, by_row, *owners)
            conflict = self._conflict(name, by_row, values, *owners)
        return Column(name, tuple(np.split(values, np.cumsum(sizes)[:-1])), levels, changes, tuple(notes), conflict)

    def texts(self, name: str, size: int) -> np.ndarray:
        """(size,) the first text given for each target, as typed; None where there is none."""
        cells = self.table.columns[name]
        codes = self._merge(np.where(cells.test(is_missing), np.nan, cells.codes), size, average=False)
        return decode_levels(codes, tuple(cells.texts))

    def _merge(self, by_row: np.ndarray, size: int, *, average: bool) -> np.ndarray:
        given = ~np.isnan(by_row[self.row])
        target, values = self.target[given], by_row[self.row[given]]
        merged = np.full(size, np.nan)
        described, first = np.unique(target, return_index=True)
        merged[described] = values[first]
        if average and len(described) < len(target):
            # Averaging the differences from the first value leaves equal repeats exactly equal.
            share = 1 / np.bincount(target, minlength=size)[target]
            merged += np.bincount(target, values * share - merged[target] * share, minlength=size)
        return merged

    def _code_levels(self, name: str, numeric: bool, notes: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
        cells = self.table.columns[name]
        if numeric:
            cells = _one_spelling_per_number(self.table, name)
        uses = np.bincount(cells.codes, minlength=len(cells.texts))
        spellings: dict[str, str] = {}
        for index in sorted(range(len(uses)), key=lambda index: (-uses[index], cells.texts[index])):
            if not is_missing(text := cells.texts[index]):
                spellings.setdefault(loosely(text), text)
        variants = cells.test(lambda text: spellings.get(loosely(text), text) != text)
        if variants.any():
            row = int(variants.argmax())
            notes.append(
                f"{self.table.cell(name, row)} was taken as {quote(spellings[loosely(cells[row])])}, from which it "
                f"differs only in case or spacing ({counted(int(variants.sum()), 'such cell')})."
            )
        levels = tuple(sorted(spellings.values(), key=_level_order))
        notes += self._abbreviations(name, levels)
        position = {loosely(level): index for index, level in enumerate(levels)}
        return np.array([position.get(loosely(text), np.nan) for text in cells.texts], float)[cells.codes], levels

    def _abbreviations(self, name: str, levels: tuple[str, ...]) -> list[str]:
        """M beside Male. With many levels, such a pair is chance."""
        pairs = permutations(levels if len(levels) <= _MOST_LEVELS_TO_COMPARE else (), 2)
        return [
            f"{self.table.cell(name, self.table.columns[name].test(short.__eq__).argmax())} and {quote(full)} were "
            "kept as two categories. If they are one, spell them alike."
            for short, full in pairs
            if full.isalpha() and len(full) > len(short) + 2 and full.casefold().startswith(short.casefold())
        ]

    def _changing_levels(self, name: str, by_row: np.ndarray, animal: np.ndarray, ids: np.ndarray) -> list[str]:
        order = np.argsort(self.target, kind="stable")
        order = order[~np.isnan(by_row[self.row[order]])]
        rows, owner = self.row[order], animal[self.target[order]]
        changed = np.flatnonzero((np.diff(owner) == 0) & (np.diff(by_row[rows]) != 0))
        if not len(changed):
            return []
        before, after = rows[changed[0]], rows[changed[0] + 1]
        return [
            f"{self.table.cell(name, after)} differs from {quote(self.table.columns[name][before])}, given earlier for "
            f"animal {quote(ids[owner[changed[0]]])} ({self.table.place(before)}). The value changes for "
            f"{counted(len(np.unique(owner[changed])), 'animal')}; if it should not, correct the values or the ids."
        ]

    def _conflict(
        self, name: str, by_row: np.ndarray, merged: np.ndarray, animal: np.ndarray, ids: np.ndarray
    ) -> str | None:
        differs = np.abs(by_row[self.row] - merged[self.target]) > 0
        if not differs.any():
            return None
        row, owner = self.row[differs.argmax()], animal[self.target[differs.argmax()]]
        return (
            f"{self.table.cell(name, row)} differs from an earlier row for animal {quote(ids[owner])} on the same "
            f"occasion ({counted(len(np.unique(self.target[differs])), 'such capture')}). The first row's is used."
        )

    def _odd_numbers(self, name: str, values: np.ndarray) -> list[str]:
        known = values[~np.isnan(values)]
        if len(known) < 5:
            return []
        low, middle, high = np.quantile(known, [0.2, 0.5, 0.8], method="nearest").tolist()
        is_small_count = low < 10 and (known % 1 == 0).all()
        if 0 < high < 2.5 * low and not is_small_count:
            odd = (values > 5 * middle) | (values < middle / 5)  # a measurement with its decimal mark misplaced
        else:
            reach = 15 * (high - low) or np.inf
            odd = (values > high + reach) | (values < low - reach)
        odd |= _stands_apart(values)
        usual = values[~odd & ~np.isnan(values)]
        if odd.any() and len(usual):
            low, high = np.quantile(usual, [0.2, 0.8], method="nearest").tolist()
        for code in _NO_VALUE_CODES:
            if abs(code) > 2 * np.abs(known[known != code]).max(initial=0):
                odd |= values == code
        if not odd.any():
            return []
        return [
            f"{self.table.cell(name, odd.argmax())} is far from the usual {low:g} to {high:g} "
            f"({counted(int(odd.sum()), 'such value')}, used as given). Check its unit and decimal mark, "
            f"or list it in {option('missing')} if it means no value."
        ]


def _stands_apart(values: np.ndarray) -> np.ndarray:
    """(rows,) bool: the rarer side of a wide gap in a measurement, as with grams among kilograms, or 0 for no value."""
    distinct = np.unique(values[~np.isnan(values)])
    gaps = np.flatnonzero(distinct[1:] > 5 * distinct[:-1])
    if len(gaps) == 1 and distinct[0] >= 0:
        upper = distinct[gaps[0] + 1 :]
        if len(upper) >= 5 and upper[-1] < 2.5 * upper[0]:
            below, above = values < upper[0], values >= upper[0]
            return below if distinct[0] == 0 or below.sum() <= above.sum() else above
    return np.zeros(len(values), dtype=bool)


def decode_levels(codes: np.ndarray, levels: tuple[str, ...]) -> np.ndarray:
    """The text of each coded value; None for NaN."""
    return np.array([*levels, None], dtype=object)[np.nan_to_num(codes, nan=len(levels)).astype(np.int64)]


def loosely(text: str) -> str:
    """The form in which two spellings of one category are equal."""
    return " ".join(text.casefold().split())


def _level_order(text: str) -> tuple[float, list[tuple[str, int, str]]]:
    try:
        return float(text), natural_order(text)
    except ValueError:
        return np.inf, natural_order(text.casefold())


def _one_spelling_per_number(table: Table, name: str) -> Cells:
    """Makes 1 and 1.0 one category. A code with leading zeros keeps them."""
    cells = table.columns[name]
    values = np.full(len(cells.texts), np.nan)
    values[cells.codes] = parse_numbers(table, name, strict=False)
    texts = [
        "" if lacks_number(text) else text if np.isnan(value) or text.isdigit() else number_text(value)
        for text, value in zip(cells.texts, values, strict=True)
    ]
    return Cells.indexed(texts, cells.codes)
