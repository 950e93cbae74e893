"""DataFrames, and other columns that come with their names, to tables."""

import numpy as np
import pandas as pd

from torchcr.data.table import Cells, Table, cell_text, tidy
from torchcr.errors import InputError
from torchcr.readers.files.header import name_columns
from torchcr.readers.limits import require_table_within_limits
from torchcr.readers.options import ReadContext


def frame_table(frame: pd.DataFrame, name: str, reading: ReadContext) -> Table:
    """A DataFrame's columns, and its index if that holds anything."""
    require_table_within_limits(len(frame), len(frame.columns), name)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    labels = [cell_text(label) for label in frame.columns]
    has_row_names = frame.index.name is None and frame.index.inferred_type == "string"
    if labels == [str(position) for position in range(len(labels))]:
        labels = [f"V{position + 1}" for position in range(len(labels))]
    columns = [_cells(frame.iloc[:, position]) for position in range(len(labels))]
    if has_row_names and labels:
        labels, columns = ["", *labels], [_cells(frame.index.to_series()), *columns]
    return labelled_table(labels, columns, name, reading)


def labelled_table(labels: list[str], columns: list[Cells], name: str, reading: ReadContext) -> Table:
    """A table whose rows are counted from 1."""
    if not columns or not len(columns[0].codes):
        raise InputError(f"There are no rows or no columns in {name}.")
    named = name_columns(list(map(tidy, labels)), columns, name, reading)
    return Table.of(named, f"{name}, row", np.arange(1, len(columns[0].codes) + 1), reading.decimal)


def _cells(column: pd.Series) -> Cells:
    try:
        cells = Cells.of(column, is_factor=isinstance(column.dtype, pd.CategoricalDtype))
    except TypeError:  # lists and other unhashable values
        cells = Cells.of(column.map(cell_text))
    return cells.rewritten(tidy)
