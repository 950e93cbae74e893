"""What all workbooks share: the choice of a sheet, and cells as they are shown."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from torchcr.data.names import find_name
from torchcr.data.table import cell_text
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError, suggest
from torchcr.readers.cells.rounding import SPREADSHEET_DIGITS
from torchcr.readers.files.delimited import RawTable, gather
from torchcr.readers.options import ReadContext, Wanted

SheetRows = Callable[[str], Iterable[list[str]]]
"""The texts of a sheet's rows, from its first, given its title."""


def read_sheet(titles: Sequence[str], rows: SheetRows, wanted: Wanted, reading: ReadContext) -> RawTable:
    """The cells of the sheet that holds the wanted table."""

    def holds_values(title: str) -> bool:
        return sum(any(text[:1].isdigit() for text in row) for _, row in islice(_filled(rows(title)), 100)) > 1

    title = choose_table(titles, holds_values, "sheet", wanted, reading)
    return gather(_filled(rows(title)), f"{wanted.name}, sheet {quote(title)}, row")


def choose_table(
    titles: Sequence[str], holds_values: Callable[[str], bool], noun: str, wanted: Wanted, reading: ReadContext
) -> str:
    """The table that the user chose, or that is named for its role, or the only one with values."""
    name, role, chosen = wanted
    if chosen is not None:
        title = find_name(chosen, titles)
        if title is None:
            raise InputError(f"{name} has no {noun} {quote(chosen)}. {suggest(chosen, titles)}")
        return title
    if len(titles) == 1:
        return titles[0]
    title = find_name(role, titles)
    if title is None:
        tables = list(filter(holds_values, titles)) or titles[:1]
        if len(tables) > 1:
            remedy = (
                f"Choose one or more with {option('sheet')}" if role == "captures" else f"Name the right one '{role}'"
            )
            raise InputError(f"{name} has several {noun}s that could hold the {role}: {listing(tables)}. {remedy}.")
        title = tables[0]
    reading.note(f"{name}: the {role} were read from {noun} {quote(title)}, of {listing(titles)}.")
    return title


def shown(value: object, number_format: str = "") -> str:
    """A cell's text, with the leading zeros of its format, and without digits that the spreadsheet has lost."""
    text = cell_text(value)
    if isinstance(value, str | bool) or not text.isdigit():
        return text
    if len(text) > SPREADSHEET_DIGITS:  # the rest of a history or a tag is gone
        return f"{float(text):.14E}"
    return text.zfill(len(number_format)) if number_format and re.fullmatch("0+", number_format) else text


def _filled(rows: Iterable[list[str]]) -> Iterator[tuple[int, list[str]]]:
    for number, texts in enumerate(rows, start=1):
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            yield number, texts
