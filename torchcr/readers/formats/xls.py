"""Excel's older .xls workbooks. The format itself holds a sheet to 65,536 rows and 256 columns."""

import io
from collections.abc import Iterator
from typing import Any

from torchcr.readers.files.delimited import RawTable
from torchcr.readers.formats.libraries import opened_as
from torchcr.readers.formats.sheets import read_sheet, shown
from torchcr.readers.options import ReadContext, Wanted


def read_xls(raw: bytes, wanted: Wanted, reading: ReadContext) -> RawTable:
    """The cells of the wanted sheet. xlrd, unlike calamine, gives the formats that keep a history's leading zeros."""
    with opened_as("an .xls workbook", wanted.name):
        import xlrd

        book = xlrd.open_workbook(
            file_contents=raw, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
        )

        def text(cell: Any) -> str:
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_DATE:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return shown(moment if cell.value >= 1 else moment.time())
            number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return shown(cell.value, number_format and number_format.format_str)

        def rows(title: str) -> Iterator[list[str]]:
            return (list(map(text, row)) for row in book.sheet_by_name(title).get_rows())

        return read_sheet(book.sheet_names(), rows, wanted, reading)
