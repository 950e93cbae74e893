"""Text to numbers, with the decimal mark decided from the whole column."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from torchcr.data.table import Table, is_missing
from torchcr.data.wording import option

# Among numbers these can only mean that there is no value; among words they may be a category.
_NO_NUMBER = frozenset(["none", "missing", "unknown", "unk", "nr", "nm", "not measured", "not recorded", "no data"])
_PLAIN = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_WITH_UNIT = re.compile(r"[<>~]? ?-?\d[\d.,]* ?(?:[km]?g|gr|[kcm]?m|ml|°c?|%)", re.IGNORECASE)


def lacks_number(text: str) -> bool:
    """Whether a cell in a numeric column says that there is no value."""
    return is_missing(text) or text.casefold() in _NO_NUMBER


def is_number(text: str) -> bool:
    """Whether a cell is a number under some convention."""
    text = _plain_digits(text)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def is_mostly_numbers(table: Table, name: str) -> bool:
    """Whether a column is meant to hold numbers: half of its cells do, or nearly all of its distinct values."""
    cells = table.columns[name]
    numbers = np.array([bool(is_number(text) or _WITH_UNIT.fullmatch(text)) for text in cells.texts], dtype=bool)
    words = ~numbers
    words[words] = [not lacks_number(text) for text in cells.texts[words]]
    # A measurement that is seldom taken has many numbers and one mark, such as x, in most of its cells.
    varied = numbers.sum() >= 5 * words.sum() > 0
    return bool(numbers.all() or varied or numbers[cells.codes].sum() >= max(words[cells.codes].sum(), 1))


def parse_numbers(table: Table, name: str, *, strict: bool = True, hint: str = "") -> np.ndarray:
    """(rows,) floats, NaN where missing. Any other text stops the reading, or is NaN when not `strict`."""
    cells = table.columns[name]
    texts = [_plain_digits(text) for text in cells.texts]
    grouping = _grouping_mark(table, name, texts)
    values = np.array([_to_float(text, grouping) for text in texts], dtype=float)
    values[np.isinf(values)] = np.nan
    if strict:
        faulty = np.isnan(values)
        faulty[faulty] = [not lacks_number(text) for text in cells.texts[faulty]]
        table.refuse(
            name,
            faulty[cells.codes],
            f"is not a number. Correct it, empty the cell, or list it in {option('missing')} if it means no value."
            + hint,
        )
    return values[cells.codes]


def parse_counts(table: Table, name: str) -> np.ndarray:
    """(rows,) whole numbers from zero up as floats, NaN where missing."""
    if table.decimal is None and any(re.search(r"\d,(?!000)\d{3}$", text) for text in table.columns[name].texts):
        table = replace(table, decimal=".")  # a count has no decimals, so 1,349 is more than a thousand
    values = parse_numbers(table, name)
    faulty = (values < 0) | (values > 1e12) | (np.round(values) != values) & ~np.isnan(values)
    table.refuse(name, faulty, "is not a count. Write a whole number from 0 up, with no thousands separator.")
    return values


def _plain_digits(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")


def _grouping_mark(table: Table, name: str, texts: list[str]) -> str | None:
    """The mark, if any, that separates thousands in a value such as 1,234 or 1.234."""
    if table.decimal != "," and not any("," in text for text in texts):
        return None
    doubtful, decimals, thousands = set(), set(), set()
    for text in texts:
        grouped, plain = _GROUPED.fullmatch(text), _PLAIN.fullmatch(text)
        if grouped and plain:
            doubtful.add(grouped[1])
        elif grouped and grouped[1] in ".,":
            thousands.add(grouped[1])
            decimals.add("," if grouped[1] == "." else ".")
        elif grouped or plain:
            decimals.update(mark for mark in ".," if mark in text)
    if doubtful <= decimals:
        return None
    if doubtful == thousands and not thousands & decimals:
        return thousands.pop()
    if table.decimal and decimals <= {table.decimal}:
        return "," if table.decimal == "." else "."
    if decimals == {"."} and len(table.sources) == 1 and table.decimal is None:
        return ","
    table.refuse(
        name,
        table.columns[name].test(lambda text: _GROUPED.fullmatch(text) and set(text) & (doubtful - decimals)),
        f"could hold a decimal mark or a thousands separator. Say which mark is decimal with {option('decimal')}.",
    )
    return None


def _to_float(text: str, grouping: str | None) -> float:
    plain = _PLAIN.fullmatch(text)
    if plain and not (grouping and grouping in text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return float(text.replace(",", ".")) if plain else np.nan
