"""Which of a file's first rows is its header, among titles and units, if it has one."""

import re
from collections import Counter

import numpy as np

from torchcr.data.names import STRUCTURAL, fold, is_id_name
from torchcr.data.table import is_missing

_MOST_TITLE_ROWS = 40
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_CODE = re.compile(r"[012](?:[.,]0+)?(?:[eE][-+]?0+)?|true|false", re.IGNORECASE)
_DATE = re.compile(
    r"(?:\d{1,2}|\d{4})([-/. ]) ?(?:\d\d?|[^\W\d]+\.?)(?:\1|,) ?\d{1,4}(?:[T\s].*)?"
    r"|\d\d?[^\W\d]{3}\d{2,4}|[^\W\d]+\.? \d\d?\w*,? \d{4}.*"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|[kmµ]?g|[kcm]?m|[mµ]?l|°?c|%|days?|h|min|s|grams?|counts?|n|[dmy]{1,4}([-/.][dmy]{1,4}){2}|0/1",
    re.IGNORECASE,
)


def sort_of(text: str) -> str | None:
    """What a cell holds: a code, a date, a number or text; None if it is missing."""
    if is_missing(text):
        return None
    if _CODE.fullmatch(text):
        return "code"
    if _DATE.fullmatch(text) and text.strip("012."):  # 10.1.01 is more likely a history with dots
        return "date"
    is_mistyped_history = len(text) > 2 and sum(map(text.count, "01.")) >= len(text) - 1
    return "number" if is_mistyped_history or _NUMBER.fullmatch(text) else "text"


def _column_sort(sorts: list[str | None]) -> str | None:
    tally = Counter(filter(None, sorts[len(sorts) // 2 :])) or Counter(filter(None, sorts[1:]))
    if 2 * (tally["code"] + tally["number"]) > tally.total():
        return "code" if tally["code"] >= 0.9 * tally.total() else "number"
    return "date" if 2 * tally["date"] > tally.total() else None


def _agreement(row: list[str | None], columns: list[str | None]) -> tuple[int, int]:
    """How many of a row's cells are like the values in their columns, and how many unlike."""
    alike = [
        sort == usual or (sort, usual) == ("code", "number")
        for sort, usual in zip(row, columns, strict=True)
        if sort and usual
    ]
    return sum(alike), len(alike) - sum(alike)


def locate_header(rows: list[list[str]], *, spaced: bool) -> tuple[int | None, int]:
    """The header's row, if any, and the first row after it."""
    sorts = [[sort_of(text) for text in row] for row in rows]
    columns = [_column_sort(list(column)) for column in zip(*sorts, strict=True)]
    typed = sum(map(bool, columns))
    filled = [sum(map(bool, row)) for row in rows]
    usual_fill = float(np.median(filled))
    candidates: list[tuple[bool, int, int, int]] = []
    data_rows, run = [], 0
    for index, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        alike, unlike = _agreement(sorts[index], columns)
        known = sum(fold(text) in STRUCTURAL or is_id_name(text) for text in row if text.isprintable() and text)
        if filled[index] == 2 and {"number", "date"} & set(sorts[index]):
            known = 0  # a detail of the export, such as "Year, 2020"
        fits = filled[index] >= max(min(usual_fill, 2), usual_fill / 2)
        is_header = unlike > alike or not typed or _counts_up(row, columns) or (known and unlike >= alike)
        if is_header and fits and not row[0].startswith("# ") and not (candidates and is_units(row)):
            # Split at spaces, a long title has more cells than the table.
            is_full = filled[index] >= usual_fill - 1 and not (spaced and filled[index] > usual_fill)
            candidates.append((is_full, known, filled[index], index))
            run = 0
        elif alike and (2 * alike > typed or filled[index] >= usual_fill):
            data_rows.append(index)
            run += 1
            if run == 3:
                break
    if not candidates:
        return None, data_rows[0] if data_rows else 0
    best = max(candidates)
    # Among equals the header is the last before the data, unless it is a repeat or a faulty first row.
    equals = [index for *score, index in candidates if tuple(score) == best[:3]]
    header = equals[0] if best[1] or not typed else max(i for i in equals if i == equals[0] or i - 1 in equals)
    if not best[1] and any(index < header and filled[index] >= usual_fill for index in data_rows):
        return None, data_rows[0]
    return header, header + 1


def _counts_up(row: list[str], columns: list[str | None]) -> bool:
    """Whether the row numbers the occasions 1, 2, 3 above columns of zeros and ones."""
    above_codes = [text for text, sort in zip(row, columns, strict=True) if sort == "code" and text.isdigit()]
    numbers = list(map(str, range(len(above_codes) + 1)))
    return "3" in above_codes and above_codes in (numbers[1:], numbers[:-1])


def is_units(row: list[str]) -> bool:
    """Whether a row gives the units of the columns."""
    has_unit = "-" in row or any(map(_UNIT.fullmatch, row))
    return has_unit and all(is_missing(text) or _UNIT.fullmatch(text) for text in row)
