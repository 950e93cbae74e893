"""One sheet of an .xlsx workbook to a grid of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from torchcr.data.names import find_name
from torchcr.data.table import cell_text
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError, suggest
from torchcr.readers.cells.rounding import SPREADSHEET_DIGITS
from torchcr.readers.files.delimited import RawTable, gather
from torchcr.readers.limits import require_within_limit
from torchcr.readers.options import ReadContext

_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def read_sheet(raw: bytes, name: str, role: str, reading: ReadContext, chosen: str | None) -> RawTable:
    """The grid of the sheet that holds the captures, the occasions or the scans, as `role` says."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        unpacked = sum(member.file_size for member in archive.infolist())
        require_within_limit("bytes", unpacked, f"{name}, unpacked", "Save the sheet as CSV.")
        _note_uncalculated(archive, name, reading)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it leaves out
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheet = _choose_sheet({sheet.title: sheet for sheet in book.worksheets}, name, role, reading, chosen)
            return gather(_rows(sheet), f"{name}, sheet {quote(sheet.title)}, row")
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise InputError(
            f"{name} cannot be read as an .xlsx workbook ({quote(error)}). Save it again as .xlsx or as CSV."
        ) from None


def _note_uncalculated(archive: zipfile.ZipFile, name: str, reading: ReadContext) -> None:
    for member in archive.namelist():
        if member.startswith("xl/worksheets/") and (cell := _UNCALCULATED.search(archive.read(member))):
            reading.note(
                f"{name}: formulas, such as that in cell {cell[1].decode()}, were saved without their values and are "
                "read as empty. Open the workbook in a spreadsheet program and save it again."
            )
            return


def _choose_sheet(sheets: dict[str, Any], name: str, role: str, reading: ReadContext, chosen: str | None) -> Any:
    if chosen is not None:
        title = find_name(chosen, sheets)
        if title is None:
            raise InputError(f"{name} has no sheet {quote(chosen)}. {suggest(chosen, sheets)}")
        return sheets[title]
    title = find_name(role, sheets)
    if title is None:
        tables = [title for title, sheet in sheets.items() if _holds_values(sheet)] or list(sheets)[:1]
        if len(tables) > 1:
            remedy = (
                f"Choose one or more with {option('sheet')}" if role == "captures" else f"Name the right one '{role}'"
            )
            raise InputError(f"{name} has several sheets that could hold the {role}: {listing(tables)}. {remedy}.")
        title = tables[0]
    if len(sheets) > 1:
        reading.note(f"{name}: the {role} were read from sheet {quote(title)}, of {listing(sheets)}.")
    return sheets[title]


def _holds_values(sheet: Any) -> bool:
    return sum(any(text[:1].isdigit() for text in row) for _, row in islice(_rows(sheet), 100)) > 1


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    for number, row in enumerate(sheet.iter_rows(), start=1):
        texts = [_shown(cell) for cell in row]
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            yield number, texts


def _shown(cell: Any) -> str:
    text = cell_text(cell.value)
    if cell.data_type != "n" or not text.isdigit():
        return text
    if len(text) > SPREADSHEET_DIGITS:  # the rest of a history or a tag is gone
        return f"{float(text):.14E}"
    return text.zfill(len(cell.number_format)) if re.fullmatch("0+", cell.number_format or "") else text
