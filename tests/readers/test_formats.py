"""Files that are not text."""

import bz2
import contextlib
import datetime
import gzip
import io
import lzma
import pickle
import random
import struct
import subprocess
import sys
import zipfile

import pandas as pd
import pytest
import xlwt

from torchcr.errors import InputError
from torchcr.readers import limits
from torchcr.readers.formats import xlsx
from torchcr.readers.read import read_captures

DAYS = [datetime.date(2020, 5, day) for day in (3, 3, 14, 20)]
FRAME = pd.DataFrame(
    {"id": ["007", "7", "007", "7"], "date": DAYS, "mass": [10.1, 9, None, 9.75], "sex": ["Mâle", "F", "Mâle", None]}
)
ROWS = [list(FRAME), *([None if pd.isna(cell) else cell for cell in row] for row in FRAME.values)]


def zipped(members):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return saved.getvalue()


def ods(rows=ROWS, repeats=1):
    def cell(value):
        kind = {str: ("string", "string-value"), datetime.date: ("date", "date-value")}.get(type(value))
        kind, attribute = kind or ("float", "value")
        given = "" if value is None else f' office:value-type="{kind}" office:{attribute}="{value}"'
        return f"<table:table-cell{given}/>"

    row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'.format
    body = "".join(row(repeats, "".join(map(cell, values))) for values in rows)
    body += row(1_000_000, '<table:table-cell table:number-columns-repeated="16384"/>')  # as LibreOffice ends a sheet
    content = f'<office:spreadsheet><table:table table:name="birds">{body}</table:table></office:spreadsheet>'
    mime = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": mime, "content.xml": content, "META-INF/manifest.xml": "<manifest:manifest/>"})


def xls(rows=ROWS, number_format="General"):
    book = xlwt.Workbook()
    sheet = book.add_sheet("birds")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            shown = "DD/MM/YYYY" if isinstance(value, datetime.date) else number_format
            sheet.write(i, j, value, xlwt.easyxf(num_format_str=shown))
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def excel(frame=FRAME):
    frame.to_excel(saved := io.BytesIO(), index=False)
    return saved.getvalue()


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def r_string(text):
    return integers(9, -1) if text is None else integers(0x8009, len(text.encode())) + text.encode()


def r_pairs(items):
    return b"".join(integers(0x402, 1) + r_string(name) + item for name, item in items.items()) + integers(254)


def r_vector(kind, values, **attributes):
    """R's serialisation of a vector of integers (13), doubles (14), strings (16) or objects (19)."""
    pack = {13: integers, 14: struct.Struct(">d").pack, 16: r_string, 19: bytes}[kind]
    given = r_pairs({name.strip("_"): value for name, value in attributes.items()}) if attributes else b""
    return integers(kind | 0x200 * bool(attributes), len(values)) + b"".join(map(pack, values)) + given


def r_frame(date=None):
    days = [(day - datetime.date(1970, 1, 1)).days for day in DAYS]
    columns = [
        r_vector(16, list(FRAME["id"])),
        date(days) if date else r_vector(14, days, class_=r_vector(16, ["Date"])),
        r_vector(14, list(FRAME["mass"])),
        r_vector(13, [2, 1, 2, -(2**31)], levels=r_vector(16, ["F", "Mâle"]), class_=r_vector(16, ["factor"])),
    ]
    return r_vector(19, columns, names=r_vector(16, list(FRAME)), class_=r_vector(16, ["tbl_df", "data.frame"]))


def rds(content):
    return b"X\n" + integers(2, 0x40300, 0x20300) + content


def midnights_in_auckland(days):
    seconds = [day * 86_400 - 12 * 3600 for day in days]
    return r_vector(14, seconds, class_=r_vector(16, ["POSIXct", "POSIXt"]), tzone=r_vector(16, ["Pacific/Auckland"]))


FORMATS = {
    "parquet": FRAME.to_parquet,
    "parquet of other types": lambda: FRAME.astype({"mass": "float32", "sex": "category"}).set_index("id").to_parquet(),
    "rds": lambda: rds(r_frame()),
    "rds with times": lambda: gzip.compress(rds(r_frame(midnights_in_auckland))),
    "rda": lambda: lzma.compress(b"RDX2\n" + rds(r_pairs({"n": r_vector(13, [1]), "birds": r_frame()}))),
    "csv.bz2": lambda: bz2.compress(FRAME.to_csv(index=False).encode()),
    "ods": ods,
    "xls": xls,
    "xlsx": excel,
}


@pytest.mark.parametrize("name", FORMATS)
def test_reads_as_the_frame_does_whatever_its_extension(name, write):
    assert read_captures(write(FORMATS[name](), ".dat")).fingerprint == read_captures(FRAME).fingerprint


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("what", ["rows", "columns", "cells"])
def test_limits_hold(name, what, write, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, what, 3)
    with pytest.raises(InputError, match=f"{what} is past the limit"):
        read_captures(write(FORMATS[name]()))


def r_sequence(length):
    kind = integers(2, 1) + r_string("compact_intseq") + integers(254)
    return rds(integers(238) + kind + r_vector(14, [length, 1, 1]) + integers(254))


@pytest.mark.parametrize(
    "content",
    [
        *(lambda pack=module.compress: pack(rds(r_vector(16, ["a" * 200_000]))) for module in (gzip, bz2, lzma)),
        lambda: pd.DataFrame({"id": ["a" * 200_000], "t": 1}).to_parquet(compression="zstd"),
        lambda: ods([["a" * 1000]], repeats=200),
        lambda: ods([[1]], repeats=10**9),
        lambda: r_sequence(1e9),
    ],
)
def test_small_files_that_unpack_past_a_limit(content, write, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes", 100_000)
    raw = content()
    assert len(raw) < 100_000
    with pytest.raises(InputError, match="past the limit"):
        read_captures(write(raw))


@pytest.mark.parametrize("name", FORMATS)
def test_damaged_files_are_read_or_refused(name, write):
    raw, rng = FORMATS[name](), random.Random(1)
    with pytest.raises(InputError):
        read_captures(write(raw[: len(raw) // 3]))
    for _ in range(15):
        at = rng.randrange(len(raw))
        with contextlib.suppress(InputError):
            assert read_captures(write(raw[:at] + rng.randbytes(2) + raw[at + 2 :])).fingerprint


def test_a_workspace_with_several_frames(write):
    path = write(b"RDX2\n" + rds(r_pairs({"north": r_frame(), "south": r_frame()})))
    with pytest.raises(InputError, match=r"several data frames.*--sheet"):
        read_captures(path)
    assert read_captures(path, sheet="south").totals()["captures"] == 4


def test_an_old_workbook_keeps_formatted_zeros(write, histories):
    assert list(histories(read_captures(write(xls([["ch"], [11], [1010]], "0000")))).values()) == ["0011", "1010"]


def test_large_workbooks_read_the_same_through_calamine(write, monkeypatch):
    monkeypatch.setattr(xlsx, "_LARGE_BYTES", 0)
    plain, with_error = write(excel()), write(excel(FRAME.assign(mass="#DIV/0!")))
    assert read_captures(with_error).animal_column("mass").levels == ("#DIV/0!",)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert read_captures(plain).fingerprint == read_captures(FRAME).fingerprint


@pytest.mark.parametrize(("name", "library"), [("parquet", "pyarrow"), ("rds", "rdata"), ("ods", "python_calamine")])
def test_a_missing_library_is_named(name, library, write, monkeypatch):
    path = write(FORMATS[name]())
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"needs the library {library}.*torchcr\[formats\]"):
        read_captures(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(FRAME), "Python pickle"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\0\1\0\0Standard Jet DB\0", "Access"),
        (b'[{"id": "a", "t": 1}]', "JSON"),
        (zipped({"birds.csv": "id,t"}), "zip archive"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}), "xlsb"),
        (gzip.compress(gzip.compress(b"id,t")), "compressed twice"),
        (rds(r_vector(13, [1, 2])), "no data frame"),
        (
            b"ZZZA0Q.....100104ZZ0186001860N0MNUF23U-----0208202200700ZZ01+500000+0100000082004-------------\n",
            "2000 code",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(content, message, write):
    with pytest.raises(InputError, match=message):
        read_captures(write(content))


def test_no_format_imports_torch(write):
    paths = [str(write(FORMATS[name]())) for name in ("parquet", "rda", "ods", "xls")]
    code = "import sys, torchcr; list(map(torchcr.read_captures, sys.argv[1:])); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
