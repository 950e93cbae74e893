"""Times written as digits alone: dates without their separators, and numbers that make no sense as times."""

import re

import numpy as np

from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import number_text, option, quote
from torchcr.readers.cells.dates import as_dates, day_number, is_date
from torchcr.readers.options import ReadContext

_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[012])", r"(?:0[1-9]|[12]\d|3[01])"
_ORDINAL = re.compile(rf"({_YEAR})([0-3]\d\d)")


def with_separators(cells: Cells) -> Cells | None:
    """A column of times with its dates spelt out, if most are DDMMYYYY, YYYYMMDD, DDMMYY, YYYYDDD or the like.

    A spreadsheet may have stripped a leading zero, and the time of day may follow.
    """
    digits = cells.rewritten(lambda text: text.removesuffix(".0"))
    given = [text for text in digits.texts if not is_missing(text)][:2000]
    if not given or not all(text.isascii() and text.isdigit() for text in given[:50]):
        return None
    if all(map(_ORDINAL.fullmatch, given)):
        return digits.rewritten(_ordinal_date)
    if max(map(len, given)) == 5:  # unlike a spreadsheet's serial numbers, these end in a few years
        years = {text[-2:] for text in given}
        is_dated = len(given) > 2 and 2 * len(years) <= len(given) and "00" not in years
        return digits.rewritten(_short_date) if is_dated and all(is_date(_short_date(t)) for t in given) else None
    if max(map(len, given)) == 6:
        is_dated = not all(re.fullmatch(_YEAR + _MONTH, text) for text in given)
        is_dated = is_dated and sum(is_date(_short_date(text)) for text in given) >= 0.9 * len(given)
        return digits.rewritten(_short_date) if is_dated else None
    dated = sum(len(text) > 6 and is_date(_long_date(text)) for text in given)
    return digits.rewritten(_long_date) if 2 * dated >= len(given) else None


def are_long_dates(texts: list[str]) -> bool:
    """Whether all these are dates of eight digits, which few other numbers are."""
    return all(re.fullmatch(r"[0-9]{7,8}", text) and is_date(_long_date(text)) for text in texts)


def question_numbers(table: Table, name: str, values: np.ndarray, reading: ReadContext) -> None:
    """Refuse or report numbers whose differences are unlikely to be lengths of time."""
    texts = [text for text in table.columns[name].texts if not is_missing(text)]
    distinct = np.unique(values[~np.isnan(values)])

    def all_like(pattern: str, width: int = 0) -> bool:
        return bool(texts) and all(re.fullmatch(pattern, text.zfill(width)) for text in texts)

    is_week_code = all_like(_YEAR + r"(?:[0-4]\d|5[0-3])") and np.ptp(distinct // 100) > 0
    if all_like(_YEAR + _MONTH) or is_week_code:
        complaint = "looks like a date with no separators. Write it as year-month-day, such as 2024-05-31."
        table.refuse(name, ~np.isnan(values), complaint)
    if len(distinct) < 3:
        return
    doubt = None
    if distinct[-1] >= 100_000:
        doubt = "is very large for a time"
    elif distinct[-1] > 366 and not 1800 <= distinct[0] <= distinct[-1] <= 2200 and np.ptp(distinct) > 69:
        if all_like(_MONTH + _DAY, 4) or all_like(_DAY + _MONTH, 4):
            doubt = "may be a day and a month"
        elif all_like(r"(?:[01]\d|2[0-3])[0-5]\d", 4) and distinct[0] > 300 and (distinct % 100).any():
            doubt = "may be a time of day"
    if doubt:
        gaps = np.diff(distinct)
        reading.note(
            f"{table.cell(name, np.nanargmax(values))} {doubt}, but was taken as a plain number, which puts the "
            f"occasions {number_text(gaps.min())} to {number_text(gaps.max())} apart. If {quote(name)} holds dates, "
            f"write them as year-month-day; if it is not the time, choose another column with {option('time')}."
        )


def _long_date(text: str) -> str:
    if not text.isdigit():
        return text
    return text[:8] if len(text) in (12, 14) else text.zfill(8) if len(text) == 7 else text


def _short_date(text: str) -> str:
    return "/".join(re.findall("..", text.zfill(6))) if text.isdigit() and len(text) in (5, 6) else text


def _ordinal_date(text: str) -> str:
    match = _ORDINAL.fullmatch(text)
    if not match or not 0 < int(match[2]) <= 366:
        return text
    return str(as_dates(np.array(day_number(int(match[1]), 1, 1) + int(match[2]) - 1)))
