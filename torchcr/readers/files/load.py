"""Files and DataFrames to tables."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchcr.data.table import Cells, Table, cell_text, tidy
from torchcr.data.wording import option
from torchcr.errors import InputError
from torchcr.readers.files.decoding import decode
from torchcr.readers.files.delimited import split_text
from torchcr.readers.files.header import find_table, name_columns
from torchcr.readers.files.inp import looks_like_inp, read_inp
from torchcr.readers.files.stack import stack
from torchcr.readers.files.workbook import read_sheet
from torchcr.readers.limits import LIMITS, require_within_limit
from torchcr.readers.options import ReadContext, Source

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "compressed, or an R data file",
    b"{\\rtf": "a rich-text document",
}


def load_table(source: Source, role: str, reading: ReadContext, sheet: str | None = None) -> Table:
    """The table of captures, occasions or scans, as `role` says."""
    if isinstance(source, pd.DataFrame):
        _refuse_sheet(sheet, "A DataFrame")
        table = _frame_table(source, f"the {role} DataFrame", reading)
    elif isinstance(source, str | os.PathLike):
        table = _file_table(Path(source), role, reading, sheet)
    else:
        raise InputError(f"The {role} must be a path or a pandas DataFrame, not {type(source).__name__}.")
    if not reading.missing:
        return table
    marks = {mark.casefold() for mark in reading.missing}
    columns = {n: c.rewritten(lambda text: "" if text.casefold() in marks else text) for n, c in table.columns.items()}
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
        raise InputError(f"{name} is not an .xlsx workbook. Leave out {option('sheet')}.")


def _file_table(path: Path, role: str, reading: ReadContext, sheet: str | None) -> Table:
    name = str(path)
    try:
        require_within_limit("bytes", path.expanduser().stat().st_size, name, "Keep only the rows you need.")
        with path.expanduser().open("rb") as file:
            # A pipe has no size to check beforehand.
            raw = file.read() if path.is_file() else file.read(LIMITS["bytes"] + 1)
    except OSError as error:
        raise InputError(f"{name} cannot be opened: {error.strerror}. Check the path to the {role} file.") from None
    require_within_limit("bytes", len(raw), name, "Keep only the rows you need.")
    for signature, description in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"{name} is {description}. Save the table as CSV or as a plain .xlsx workbook.")
    names = reading.columns if role == "captures" else None
    if raw.startswith(b"PK\x03\x04"):
        grid = read_sheet(raw, name, role, reading, sheet)
    else:
        _refuse_sheet(sheet, name)
        text = decode(raw, name, reading)
        del raw
        if role == "captures" and (path.suffix.casefold() == ".inp" or looks_like_inp(text)):
            return read_inp(text, name, reading)
        grid = split_text(text, name)
    if reading.groups and role == "captures":
        raise InputError(f"{name} is not a MARK .inp file. Leave out {option('groups')}, which names its counts.")
    return find_table(grid, reading, names)


def _frame_table(frame: pd.DataFrame, name: str, reading: ReadContext) -> Table:
    if frame.empty:
        raise InputError(f"There are no rows or no columns in {name}.")
    for what, size in (("rows", len(frame)), ("columns", frame.shape[1]), ("cells", frame.size)):
        require_within_limit(what, size, name, "Keep only the rows and columns you need.")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    labels = [tidy(cell_text(label)) for label in frame.columns]
    has_row_names = frame.index.name is None and frame.index.inferred_type == "string"
    if labels == [str(position) for position in range(len(labels))]:
        labels = [f"V{position + 1}" for position in range(len(labels))]
    columns = [_frame_cells(frame.iloc[:, position]) for position in range(len(labels))]
    if has_row_names:
        labels, columns = ["", *labels], [_frame_cells(frame.index.to_series()), *columns]
    named = name_columns(labels, columns, name, reading)
    return Table.of(named, f"{name}, row", np.arange(1, len(frame) + 1), reading.decimal)


def _frame_cells(column: pd.Series) -> Cells:
    try:
        cells = Cells.of(column, is_factor=isinstance(column.dtype, pd.CategoricalDtype))
    except TypeError:  # lists and other unhashable values
        cells = Cells.of(column.map(cell_text))
    return cells.rewritten(tidy)
