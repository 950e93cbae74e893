"""Columns of the occasions table that are only covariates, though they seem to say what was done."""

import re

import numpy as np

from torchcr.data import names
from torchcr.data.season import KIND_NAMES, Kind
from torchcr.data.table import Table
from torchcr.data.wording import counted, quote
from torchcr.readers.options import ReadContext


def note_unused_columns(table: Table, kinds: np.ndarray, reading: ReadContext) -> None:
    """Kinds and counts under other names, and capture occasions with no effort."""
    if names.find_name("kind", table.columns) is None:
        _note_misnamed_kinds(table, reading)
    if names.find_name("unmarked", table.columns) is None:
        for name in table.columns:
            if re.search("unmarked|unringed|unbanded|untagged", names.fold(name)):
                reading.note(f"{table.name}: {quote(name)} is only a covariate. Counts go in a column 'unmarked'.")
    _note_no_effort(table, kinds, reading)


def _note_misnamed_kinds(table: Table, reading: ReadContext) -> None:
    for name, cells in table.columns.items():
        texts = set(map(names.fold, cells.texts))
        capture, resight, none = (
            texts.intersection(KIND_NAMES[kind]) for kind in (Kind.CAPTURE, Kind.RESIGHT, Kind.NONE)
        )
        if names.fold(name) == "sampled" or resight or (capture and none):
            reading.note(
                f"{table.name}: {quote(name)} is only a covariate, and every occasion is a capture occasion. "
                "To say otherwise, give a column 'kind' of capture, resight or none."
            )


def _note_no_effort(table: Table, kinds: np.ndarray, reading: ReadContext) -> None:
    for name in names.named({"effort", "nethours", "trapnights"}, table.columns):
        idle = table.columns[name].test(re.compile(r"0(?:[.,]0*)?").fullmatch) & (kinds == Kind.CAPTURE)
        if idle.any():
            reading.note(
                f"{table.cell(name, idle.argmax())} is on a capture occasion ({counted(int(idle.sum()), 'such row')}). "
                "If nothing could be caught then, write 'none' in a column 'kind'."
            )
