"""A workbook's cells through python-calamine, once its size has been checked."""

import io
from collections.abc import Iterator

from torchcr.readers.files.delimited import RawTable
from torchcr.readers.formats.sheets import read_sheet, shown
from torchcr.readers.options import ReadContext, Wanted


def read_with_calamine(raw: bytes, wanted: Wanted, reading: ReadContext) -> RawTable:
    """The cells of the wanted sheet."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))

    def rows(title: str) -> Iterator[list[str]]:
        for row in book.get_sheet_by_name(title).to_python(skip_empty_area=False):
            yield list(map(shown, row))

    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return read_sheet(titles, rows, wanted, reading)
