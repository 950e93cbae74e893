"""Which format a file has, going by its first bytes, and the names of the formats that are not read."""

import io
import re
import zipfile
from pathlib import Path

from torchcr.errors import InputError
from torchcr.readers.limits import require_within_limit

_READ = {
    rb"PK\x03\x04": "zip",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"RD[XAB][23]\r?\n|[XB]\n\x00*[\x02\x03]\x00|A\r?\n[23]\r?\n\d{5,6}\r?\n": "r",
}
_NOT_READ = {
    rb"%PDF": "a PDF document",
    rb"\{\\rtf": "a rich-text document",
    rb"SQLite format 3": "an SQLite database",
    rb"....Standard (?:Jet|ACE) DB": "an Access database",
    rb"\$FL[23]": "an SPSS file",
    rb"<stata_dta>": "a Stata file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS data set",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or NetCDF file",
    rb"ARROW1\x00|FEA1\x00": "an Arrow or Feather file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\x00 ]": "a tar archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00": "a picture",
    rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:': "a JSON file",
    rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html|table)\b)": "a web page (HTML)",
    rb"(?:\xef\xbb\xbf)?\s*<\?xml": "an XML file",
    rb"[A-Z]{3}[A-Z]\d[^|,;\t\n]{38}\d{8}[^|,;\t\n]{43}\r?(?:\n|$)": "in the fixed-width EURING 2000 code, not 2000+",
}
_NOT_READ_BY_SUFFIX = {".dbf": "a dBASE table", ".shp": "a shapefile", ".dta": "a Stata file", ".fst": "an fst file"}
_ZIP_MEMBERS_NOT_READ = {
    "xl/workbook.bin": "a binary .xlsb workbook",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers document",
}


def file_format(raw: bytes, name: str) -> str:
    """One of text, xlsx, xls, ods, parquet and r. Any other format that is known is refused by its name."""
    head = raw[:2000]
    for signature, kind in _READ.items():
        if re.match(signature, head):
            return _zipped_format(raw, name) if kind == "zip" else kind
    for signature, description in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise _not_read(name, description)
    if b"\0" in head and (by_suffix := _NOT_READ_BY_SUFFIX.get(Path(name).suffix.casefold())):
        raise _not_read(name, by_suffix)
    return "text"


def _zipped_format(raw: bytes, name: str) -> str:
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return "ods" if name.casefold().endswith(".ods") else "xlsx"  # whose reader reports the damage
    unpacked = sum(member.file_size for member in members)
    require_within_limit("bytes", unpacked, f"{name}, unpacked", "Save the sheet as CSV.")
    paths = {member.filename for member in members}
    for path, description in _ZIP_MEMBERS_NOT_READ.items():
        if path in paths:
            raise _not_read(name, description)
    if "content.xml" in paths:
        return "ods"
    if "[Content_Types].xml" in paths:
        return "xlsx"
    raise InputError(f"{name} is a zip archive. Unpack it, and give the table that is in it.")


def _not_read(name: str, description: str) -> InputError:
    return InputError(f"{name} is {description}, which torchcr does not read. Save the table as CSV or as .xlsx.")
