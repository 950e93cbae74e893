"""Excel's .xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from importlib.util import find_spec

from torchcr.readers.files.delimited import RawTable
from torchcr.readers.formats.calamine import read_with_calamine
from torchcr.readers.formats.libraries import opened_as
from torchcr.readers.formats.sheets import read_sheet, shown
from torchcr.readers.limits import LIMITS
from torchcr.readers.options import ReadContext, Wanted

_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_LARGE_BYTES = 200_000


def read_xlsx(raw: bytes, wanted: Wanted, reading: ReadContext) -> RawTable:
    """The cells of the wanted sheet."""
    with opened_as("an .xlsx workbook", wanted.name), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it leaves out
        archive = zipfile.ZipFile(io.BytesIO(raw))
        _note_uncalculated(archive, wanted.name, reading)
        if len(raw) > _LARGE_BYTES and find_spec("python_calamine") and _suits_calamine(archive):
            return read_with_calamine(raw, wanted, reading)
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)

        def rows(title: str) -> Iterator[list[str]]:
            book[title].reset_dimensions()  # some programs record a wrong size, which would cut the table short
            for row in book[title].iter_rows():
                yield [shown(cell.value, cell.number_format or "") for cell in row]

        return read_sheet([sheet.title for sheet in book.worksheets], rows, wanted, reading)


def _sheets(archive: zipfile.ZipFile) -> Iterator[bytes]:
    return (archive.read(member) for member in archive.namelist() if member.startswith("xl/worksheets/"))


def _note_uncalculated(archive: zipfile.ZipFile, name: str, reading: ReadContext) -> None:
    for cell in filter(None, map(_UNCALCULATED.search, _sheets(archive))):
        reading.note(
            f"{name}: formulas, such as that in cell {cell[1].decode()}, were saved without their values and are "
            "read as empty. Open the workbook in a spreadsheet program and save it again."
        )
        return


def _suits_calamine(archive: zipfile.ZipFile) -> bool:
    """calamine is much faster, but drops formatted zeros and error cells, and holds a sheet's whole rectangle."""
    if "xl/styles.xml" in archive.namelist() and re.search(rb'formatCode="00+"', archive.read("xl/styles.xml")):
        return False
    cells = 0
    for sheet in _sheets(archive):
        columns = set(re.findall(rb'<c r="([A-Z]+)', sheet))
        if b't="e"' in sheet or sheet.count(b"<c ") != sheet.count(b'<c r="') or max(map(len, columns), default=0) > 2:
            return False
        width = max((26 * (name[0] - 64) * (len(name) - 1) + name[-1] - 64 for name in columns), default=0)
        cells += width * max(map(int, re.findall(rb'<c r="[A-Z]+(\d+)', sheet)), default=0)
    return 0 < cells <= LIMITS["cells"] // 5
