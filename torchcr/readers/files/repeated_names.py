"""Columns that share a name, which stop a reading only if one of them is used."""

from collections.abc import Iterable

from torchcr.data.table import Table
from torchcr.data.wording import quote
from torchcr.errors import InputError
from torchcr.readers.options import ReadContext


def refuse_repeated_names(table: Table, used: Iterable[str | None], reading: ReadContext) -> None:
    """Stop if a column in use had a namesake with other values."""
    for name in used:
        for source in table.sources:
            file = source.rpartition(", ")[0]
            if (file, name) in reading.repeated_names:
                raise InputError(f"{file} has two columns called {quote(name)}. Rename or remove one.")
