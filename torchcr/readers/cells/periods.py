"""Times that are less than a full date: '13-May' beside a year, 'May 2020', '2019/20', 'week 3'."""

import re

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import quote
from torchcr.readers.cells.dates import day_number, is_date, month_number
from torchcr.readers.options import ReadContext

_DAY_AND_MONTH = re.compile(r"\d\d?[-/. ]?[^\W\d]{3,}\.?|[^\W\d]{3,}\.?[-/ ]\d\d?|\d\d?[-/]\d\d?|\d\d?\.\d\d?\.")


def with_years(table: Table, name: str, reading: ReadContext) -> Cells | None:
    """A column of days and months as full dates, where another column has the year."""
    cells, years = table.columns[name], names.named(names.YEARS, table.columns)
    given = [text for text in cells.texts if not is_missing(text)]
    if len(years) != 1 or not all(_DAY_AND_MONTH.fullmatch(text) and is_date(f"{text}/2000") for text in given):
        return None
    year = table.columns[years[0]]
    pairs, codes = np.unique(np.column_stack([cells.codes, year.codes]), axis=0, return_inverse=True)
    # In 'May-20' beside 2020 the number is the year again.
    if all(cells.texts[day][-2:] == year.texts[own][-2:] for day, own in pairs):
        return None
    reading.note(f"{table.name}: the dates in {quote(name)} take their years from {quote(years[0])}.")
    texts = ["" if is_missing(cells.texts[day]) else f"{cells.texts[day]}/{year.texts[own]}" for day, own in pairs]
    return Cells.indexed(texts, codes.ravel())


def period_numbers(cells: Cells) -> np.ndarray | None:
    """(rows,) the numbers in 'week 3', 'week 4', or the first years of '2019/20', '2020/21'."""
    numbered = [re.fullmatch(r"([^\W\d]+)[ .-]?(\d{1,6})", text) for text in cells.texts]
    if all(numbered) and len({names.fold(match[1]) for match in numbered if match}) == 1:
        return np.array([float(match[2]) for match in numbered if match])[cells.codes]
    spans = [re.fullmatch(r"(\d{4})[-/–](?:\d\d)?(\d\d)", text) for text in cells.texts]
    if all(match and (int(match[1]) + 1) % 100 == int(match[2]) for match in spans):
        return np.array([float(match[1]) for match in spans if match])[cells.codes]
    return None


def month_starts(cells: Cells) -> np.ndarray | None:
    """(rows,) days since 1970 of the first of each month, if every cell is a month with its year in full."""
    days = []
    for text in cells.texts:
        parts = sorted(re.findall(r"[0-9]+|[^\W\d_]+", text), key=lambda part: part.isdecimal() and len(part) == 4)
        if len(parts) != 2 or not re.fullmatch("[0-9]{4}", parts[1]):
            return None
        month = int(parts[0]) if re.fullmatch("[0-9]{1,2}", parts[0]) else month_number(parts[0])
        days.append(day_number(int(parts[1]), month or 0, 1))
    return None if np.isnan(days).any() else np.array(days)[cells.codes]
