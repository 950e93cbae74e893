"""OpenDocument spreadsheets (.ods), as LibreOffice saves them."""

import io
import zipfile
from xml.parsers import expat

from torchcr.readers.files.delimited import RawTable
from torchcr.readers.formats.calamine import read_with_calamine
from torchcr.readers.formats.libraries import opened_as
from torchcr.readers.limits import require_table_within_limits, require_within_limit
from torchcr.readers.options import ReadContext, Wanted

_CELLS = ("table:table-cell", "table:covered-table-cell")


def read_ods(raw: bytes, wanted: Wanted, reading: ReadContext) -> RawTable:
    """The cells of the wanted sheet."""
    with opened_as("an .ods workbook", wanted.name):
        parser, size = expat.ParserCreate(), _ExpandedSize(wanted.name)
        parser.StartElementHandler, parser.CharacterDataHandler = size.element, size.text
        with zipfile.ZipFile(io.BytesIO(raw)).open("content.xml") as content:
            parser.ParseFile(content)
        return read_with_calamine(raw, wanted, reading)


class _ExpandedSize:
    """Holds the sheets to the limits. The format stores a repeated row, cell or space once, with a count."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._row = self._column = self._height = self._width = self._earlier_cells = self._bytes = 0
        self._row_copies = self._cell_copies = 1

    def element(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._earlier_cells += self._height * self._width
            self._row = self._height = self._width = 0
        elif tag == "table:table-row":
            self._row_copies = abs(int(attributes.get("table:number-rows-repeated", 1)))
            self._row, self._column = self._row + self._row_copies, 0
        elif tag in _CELLS:
            self._cell_copies = abs(int(attributes.get("table:number-columns-repeated", 1)))
            self._column += self._cell_copies
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                self._height, self._width = self._row, max(self._width, self._column)
                require_table_within_limits(self._height, self._width, self._name, self._earlier_cells)
                self.text(attributes.get("office:string-value", "") + attributes.get("table:formula", ""))
        elif tag == "text:s":
            self._add_bytes(abs(int(attributes.get("text:c", 1))))

    def text(self, text: str) -> None:
        if not text.isspace():
            self._add_bytes(len(text))

    def _add_bytes(self, count: int) -> None:
        self._bytes += count * self._row_copies * self._cell_copies
        require_within_limit("bytes", self._bytes, f"{self._name}, unpacked", "Keep only the rows you need.")
