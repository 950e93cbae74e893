"""Files and DataFrames to tables."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchcr.data.table import Table
from torchcr.data.wording import option
from torchcr.errors import InputError
from torchcr.readers.cells.codes import UNRECORDED
from torchcr.readers.files.decoding import decode
from torchcr.readers.files.delimited import RawTable, split_text
from torchcr.readers.files.frames import frame_table
from torchcr.readers.files.header import find_table
from torchcr.readers.files.stack import stack
from torchcr.readers.formats.compressed import unpacked
from torchcr.readers.formats.ods import read_ods
from torchcr.readers.formats.parquet import read_parquet
from torchcr.readers.formats.r_data import read_r_data
from torchcr.readers.formats.signatures import file_format
from torchcr.readers.formats.xls import read_xls
from torchcr.readers.formats.xlsx import read_xlsx
from torchcr.readers.limits import LIMITS, require_within_limit
from torchcr.readers.options import ReadContext, Source, Wanted
from torchcr.readers.programs.euring import euring_table, split_euring
from torchcr.readers.programs.headed import headed_text, looks_headed
from torchcr.readers.programs.inp import looks_like_inp, read_inp
from torchcr.readers.programs.secr import secr_text

_WORKBOOKS = {"xlsx": read_xlsx, "xls": read_xls, "ods": read_ods}


def load_table(source: Source, role: str, reading: ReadContext, sheet: str | None = None) -> Table:
    """The table of captures, occasions or scans, as `role` says."""
    if isinstance(source, pd.DataFrame):
        _refuse_sheet(sheet, "A DataFrame")
        table = frame_table(source, f"the {role} DataFrame", reading)
    elif isinstance(source, str | os.PathLike):
        table = _file_table(Wanted(str(Path(source)), role, sheet), reading)
    else:
        raise InputError(f"The {role} must be a path or a pandas DataFrame, not {type(source).__name__}.")
    if not reading.missing:
        return table
    marks = {mark.casefold() for mark in reading.missing}
    blank = UNRECORDED if reading.states and role == "captures" else ""  # in an occasion's column, still a capture
    columns = {
        n: c.rewritten(lambda text: blank if text.casefold() in marks else text) for n, c in table.columns.items()
    }
    return replace(table, columns=columns)


def load_captures_table(sources: Sequence[Source], reading: ReadContext) -> Table:
    """The rows of all the capture files, their columns matched by name."""
    if not sources:
        raise InputError("The list of capture files is empty. Give at least one.")
    paths = [os.path.realpath(source) for source in sources if isinstance(source, str | os.PathLike)]
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)} is given twice. Give each capture file once.")
    if len(set(reading.sheets)) < len(reading.sheets):
        raise InputError(f"{option('sheet')} names a sheet twice. Name each once.")
    sheets: Sequence[str | None] = reading.sheets or [None]
    tables = [load_table(source, "captures", reading, sheet) for source in sources for sheet in sheets]
    return tables[0] if len(tables) == 1 else stack(tables, reading)


def _refuse_sheet(sheet: str | None, name: str) -> None:
    if sheet is not None:
        raise InputError(f"{name} is not a workbook. Leave out {option('sheet')}.")


def _file_table(wanted: Wanted, reading: ReadContext) -> Table:
    name, role, sheet = wanted
    raw = unpacked(_file_bytes(name, role), name)
    kind = file_format(raw, name)
    if kind in ("text", "parquet"):
        _refuse_sheet(sheet, name)
    if kind == "text":
        text = decode(raw, name, reading)
        del raw
        if role == "captures":
            return _captures_in_text(text, name, reading)
        return find_table(split_text(text, name), reading, None)
    if role == "captures":
        _refuse_groups(name, reading)
    if kind not in _WORKBOOKS:
        return read_r_data(raw, wanted, reading) if kind == "r" else read_parquet(raw, name, reading)
    grid = _WORKBOOKS[kind](raw, wanted, reading)
    return _captures_in(grid, reading.columns, reading) if role == "captures" else find_table(grid, reading, None)


def _file_bytes(name: str, role: str) -> bytes:
    path = Path(name).expanduser()
    try:
        require_within_limit("bytes", path.stat().st_size, name, "Keep only the rows you need.")
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            raw = file.read() if path.is_file() else file.read(LIMITS["bytes"] + 1)
    except OSError as error:
        raise InputError(f"{name} cannot be opened: {error.strerror}. Check the path to the {role} file.") from None
    require_within_limit("bytes", len(raw), name, "Keep only the rows you need.")
    return raw


def _captures_in_text(text: str, name: str, reading: ReadContext) -> Table:
    if looks_headed(text):
        text = headed_text(text, name)
    elif Path(name).suffix.casefold() == ".inp" or looks_like_inp(text):
        return read_inp(text, name, reading)
    _refuse_groups(name, reading)
    text, labels = secr_text(text, name)
    return _captures_in(split_euring(text, name) or split_text(text, name), reading.columns or labels, reading)


def _captures_in(grid: RawTable, labels: tuple[str, ...], reading: ReadContext) -> Table:
    # A user who names the columns, or picks them by position, wants the fields as they stand.
    by_position = labels or re.fullmatch(r"V\d+", reading.time or reading.id or "")
    table = None if by_position else euring_table(grid, reading)
    return find_table(grid, reading, labels) if table is None else table


def _refuse_groups(name: str, reading: ReadContext) -> None:
    if reading.groups:
        raise InputError(f"{name} is not a MARK .inp file. Leave out {option('groups')}, which names its counts.")
