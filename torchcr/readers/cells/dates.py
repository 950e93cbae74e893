"""Text to days since 1970, with the order of day and month decided from the whole column."""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

from torchcr.data.names import fold
from torchcr.data.table import Table, is_missing
from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.readers.options import ReadContext

_MONTH_NAMES = (
    "january janvier januar enero janeiro gennaio januari",
    "february fevrier februar febrero fevereiro febbraio februari",
    "march mars marz marzo marco maart mrz mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dezembro dicembre",
)
_ROMAN_MONTHS = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_FILLER = re.compile(r"st|nd|rd|th|er|of|de|[年月日]|(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?")
_TIME_OF_DAY = re.compile(
    r"\s\d\d:\d\d:\d\d(?: [A-Z]{3,4})?(?= \d{4}$)|[T\s_]\d{1,2}[:h]\d\d.*|(?<=\d\d) \d\d?\.\d\d(?:\.\d\d)?$"
)
_ISO_WITH_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?", re.ASCII)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SERIAL_OF_EPOCH = 25_569
FIRST_YEAR, LAST_YEAR = 1800, 2200
_LAST_SHORT_YEAR = 49  # 49 is 2049 and 50 is 1950


def month_number(text: str) -> int | None:
    """The month that a name, its abbreviation or a Roman numeral stands for."""
    word = fold(text)
    if word in _ROMAN_MONTHS:
        return _ROMAN_MONTHS.index(word) + 1
    months = [n + 1 for n, names in enumerate(_MONTH_NAMES) if any(name.startswith(word) for name in names.split())]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def day_number(year: int, month: int, day: int) -> float:
    """Days since 1970, or NaN if there is no such date."""
    if year < 100:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    if not (FIRST_YEAR <= year <= LAST_YEAR and 1 <= month <= 12 and day <= 31):
        return np.nan
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def as_dates(days: np.ndarray) -> np.ndarray:
    """Days since 1970 as datetime64."""
    return days.astype(np.int64).astype("datetime64[D]")


def years_of(days: np.ndarray) -> np.ndarray:
    """The calendar year of each day."""
    return as_dates(days).astype("datetime64[Y]").astype(np.int64) + 1970


def is_date(text: str) -> bool:
    """Whether a text is a date in some order."""
    return not np.isnan(_readings(_TIME_OF_DAY.sub("", text))).all()


def parse_dates(table: Table, name: str, reading: ReadContext) -> np.ndarray:
    """(rows,) days since 1970, NaN where missing. Each file has its own order of day and month."""
    cells = table.columns[name].rewritten(_without_time)
    year_first = reading.date_order == "ymd"
    readings = np.array([_readings(text, year_first=year_first) for text in cells.texts]).reshape(-1, len(_ORDERS))
    given = ~cells.test(is_missing)
    table.refuse(
        name,
        given & np.isnan(readings).all(axis=1)[cells.codes],
        f"is not a full date between {FIRST_YEAR} and {LAST_YEAR}. Write it as year-month-day, such as 2024-05-31.",
    )
    if any(map(_SERIAL.fullmatch, cells.texts)):
        row = int(cells.test(_SERIAL.fullmatch).argmax())
        shown = as_dates(readings[cells.codes[row], :1])[0]
        reading.note(f"{table.cell(name, row)} and its like were read as spreadsheet dates; this one is {shown}.")
    days = np.full(len(table), np.nan)
    for source in range(len(table.sources)):
        rows = np.flatnonzero(given & (table.source == source))
        if len(rows):
            distinct, first = np.unique(cells.codes[rows], return_index=True)
            in_file_order = np.argsort(first)
            order = _choose_order(readings[distinct[in_file_order]], rows[first[in_file_order]], table, name, reading)
            days[rows] = readings[cells.codes[rows], order]
    return days


def _without_time(text: str) -> str:
    if _ISO_WITH_TIME.match(text):  # much faster, for a million distinct timestamps
        return text[:10]
    return _TIME_OF_DAY.sub("", text) if len(text) > 10 else text


def _readings(text: str, *, year_first: bool = False) -> tuple[float, float, float]:
    """The day that a text means when read day first, month first and year first.

    Beside a month's name a short year comes last, as in 12-Oct-20, unless the user has said `year_first`.
    """
    if serial := _SERIAL.fullmatch(text):
        return _settled(int(serial[1]) - _SERIAL_OF_EPOCH if int(serial[1]) < 80_000 else np.nan)
    if re.fullmatch(r"\d{8}", text):
        if not np.isnan(day := day_number(int(text[:4]), int(text[4:6]), int(text[6:]))) and text[:2] != "00":
            return _settled(day)
        text = f"{text[:2]}/{text[2:4]}/{text[4:]}"
    parts = re.findall(r"[0-9]+|[^\W\d_]+", unicodedata.normalize("NFKC", text[:60]).casefold())
    parts = [part for part in parts if not _FILLER.fullmatch(part)]
    digits = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) != 3 or len(digits) < 2 or any(len(p) not in (1, 2, 4) or p[:2] == "00" != p for p in digits):
        return _settled(np.nan)
    if len(digits) == 2:
        month = month_number(next(part for part in parts if part not in digits)) or 0
        day_text, year_text = digits[::-1] if len(digits[0]) == 4 or year_first else digits
        return _settled(day_number(int(year_text), month, int(day_text)) if len(year_text) > 1 else np.nan)
    first, second, third = map(int, digits)
    if len(digits[0]) == 4:
        return _settled(day_number(first, second, third))
    as_ymd = day_number(first, second, third) if len(digits[0]) == 2 else np.nan
    if len(digits[2]) == 1:
        return np.nan, np.nan, as_ymd
    return day_number(third, second, first), day_number(third, first, second), as_ymd


def _settled(day: float) -> tuple[float, float, float]:
    return day, day, day


def _choose_order(readings: np.ndarray, rows: np.ndarray, table: Table, name: str, reading: ReadContext) -> int:
    """Which column of `readings`, a row per distinct date, is right."""
    fails = np.isnan(readings)
    labels = list(_ORDERS.values())
    if reading.date_order:
        order = list(_ORDERS).index(reading.date_order)
        if fails[:, order].any():
            raise InputError(
                f"{table.cell(name, rows[fails[:, order].argmax()])} is not a date with the {labels[order]}. "
                f"Correct it, or change {option('date_order')}."
            )
        return order
    possible = [order for order in range(len(labels)) if not fails[:, order].any()]
    if not possible:
        likeliest = int(fails.sum(axis=0).argmin())
        odd = fails[:, likeliest].argmax()
        other = rows[fails[:, (~fails[odd]).argmax()].argmax()]
        raise InputError(
            f"{table.cell(name, rows[odd])} cannot have the {labels[likeliest]}, as "
            f"{quote(table.columns[name][other])} ({table.place(other)}) has. Write all the dates in one order."
        )
    if len(possible) > 1 and possible[-1] == 2:
        # With two-digit years, taking days for years scatters a study over decades.
        spans = np.ptp(readings[:, possible], axis=0)
        if spans[-1] > 2 * spans[:-1].max() + 365:
            possible.pop()
    if len(possible) > 1:
        possible = _orders_in_whole_column(possible, table, name, table.source[rows[0]], reading)
    differs = (readings[:, possible] != readings[:, possible[:1]]).any(axis=1)
    if differs.any():
        choices = " or ".join(list(_ORDERS)[order] for order in possible)
        raise InputError(
            f"{table.cell(name, rows[differs.argmax()])} could have the "
            f"{' or the '.join(labels[order] for order in possible)}, and no date in the column settles it. "
            f"Say which with {option('date_order', choices)}."
        )
    order = possible[0]
    _refuse_half_converted(readings[:, order], fails.any(axis=1), rows, table, name)
    if len(possible) < len(labels):
        example = int(fails.any(axis=1).argmax())
        shown = as_dates(readings[example, order : order + 1])[0]
        reading.note(f"{table.cell(name, rows[example])} is {shown}: the dates have the {labels[order]}.")
    return order


def _orders_in_whole_column(
    possible: list[int], table: Table, name: str, source: int, reading: ReadContext
) -> list[int]:
    """The rows that `where` left out may settle the order."""
    whole = reading.whole_tables.get(table.sources)
    if whole is None:
        return possible
    texts = whole.columns[name].take(whole.source == source).rewritten(_without_time).texts
    fails = np.isnan([_readings(text) for text in texts])
    fails = fails[~fails.all(axis=1)]
    return [order for order in possible if not fails[:, order].any()] or possible


def _refuse_half_converted(days: np.ndarray, is_text: np.ndarray, rows: np.ndarray, table: Table, name: str) -> None:
    """A spreadsheet set to the other order swaps day and month wherever it can, and leaves the rest as text."""
    dates = as_dates(days)
    day_of_month = (dates - dates.astype("datetime64[M]")).astype(int) + 1
    months_converted = np.unique(dates[~is_text].astype("datetime64[M]"))
    months_left = np.unique(dates[is_text].astype("datetime64[M]"))
    splits_at_twelve = is_text.any() and ((day_of_month > 12) == is_text).all()
    if splits_at_twelve and len(np.setdiff1d(months_converted, months_left)) > 1:
        raise InputError(
            f"{table.cell(name, rows[is_text.argmin()])} may have its day and month swapped: a spreadsheet has "
            f"converted the dates up to the 12th and left the others as text ({table.place(rows[is_text.argmax()])}). "
            "Check them against the original, and write them all as year-month-day."
        )


def occasion_label(occasion: object) -> str:
    """As the data spell it, from text, a number or any kind of date."""
    if isinstance(occasion, np.datetime64):
        occasion = pd.Timestamp(occasion)
    return str(occasion).removesuffix(" 00:00:00").removesuffix(".0")
