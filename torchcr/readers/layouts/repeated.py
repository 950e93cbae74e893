"""Measurements kept in a column per occasion, such as mass1, mass2 and mass3, as one covariate."""

import re
from dataclasses import replace

import numpy as np

from torchcr.data.names import find_name
from torchcr.data.numbers import is_mostly_numbers
from torchcr.data.table import Cells, Table
from torchcr.data.wording import quote
from torchcr.readers.build import DetectionRows
from torchcr.readers.layouts.occasion_columns import holds_codes
from torchcr.readers.options import ReadContext


def with_repeated_measurements(found: DetectionRows, numbers: list[str], reading: ReadContext) -> DetectionRows:
    """Add a covariate for each set of columns that is numbered from 1 to T, or with the occasions' own `numbers`."""
    sets = _numbered_sets(found.table, numbers)
    if not sets:
        return found
    table = found.table.take(found.row)
    joined = {}
    for name, columns in sets.items():
        parts = [table.columns[column] for column in columns]
        starts = np.cumsum([0, *(len(cells.texts) for cells in parts)])
        codes = np.zeros(len(table), dtype=np.int64)
        for occasion, cells in enumerate(parts):
            own = found.occasion == occasion
            codes[own] = starts[occasion] + cells.codes[own]
        joined[name] = Cells.indexed((text for cells in parts for text in cells.texts), codes).take(slice(None))
        reading.note(
            f"{table.name}: {quote(columns[0])} to {quote(columns[-1])} also make one covariate, {quote(name)}, "
            "with their values on the occasions when the animal was detected."
        )
    return replace(found, table=table.with_columns(joined), row=np.arange(len(table)))


def _numbered_sets(table: Table, numbers: list[str]) -> dict[str, list[str]]:
    by_stem: dict[str, dict[str, str]] = {}
    for name in table.columns:
        if match := re.fullmatch(r"(\D*[^\W\d_])[ ._]?0*(\d+)", name):
            by_stem.setdefault(match[1], {})[match[2]] = name
    sets = {}
    for stem, members in by_stem.items():
        for wanted in ([str(position + 1) for position in range(len(numbers))], numbers):
            if set(members) == set(wanted) and len(wanted) > 1:
                sets[stem] = [members[number] for number in wanted]
    return {
        stem: columns
        for stem, columns in sets.items()
        if stem not in ("V", "cov")  # the reader's own names for unnamed columns
        and find_name(stem, table.columns) is None
        and any(is_mostly_numbers(table, name) for name in columns)
        and not holds_codes([table.columns[name] for name in columns])
    }
