"""How many animals each row of histories stands for."""

import numpy as np

from torchcr.data import names
from torchcr.data.limits import require_within_limit
from torchcr.data.numbers import parse_numbers
from torchcr.data.options import Reading
from torchcr.data.table import Table
from torchcr.data.wording import counted, option, quote
from torchcr.errors import InputError

CHECK_COUNTS = "Check the number of animals given for each history."
_PERHAPS_FREQUENCIES = {"n", "count", "counts", "number", "num", "nb", "f", "fr", "effectif", "nanimals", "animals"}


def read_frequencies(table: Table, codes: np.ndarray, reading: Reading) -> tuple[str | None, np.ndarray]:
    """The column that says how many animals share each history, and its values; negative for losses."""
    if reading.freq is None:
        name = next(iter(names.named(names.FREQUENCIES, table.columns)), None)
        if name is None:
            _refuse_possible_frequencies(table, codes, reading)
    else:
        name = None if reading.freq.casefold() == "none" else table.require(reading.freq, option("freq"))
    if name is None:
        return None, np.ones(len(table))
    values = parse_numbers(table, name)
    table.refuse(
        name,
        values != np.round(values),
        f"is not a whole number of animals. Correct it, or use {option('freq', 'none')} if this is a covariate.",
    )
    largest = table.cell(name, np.abs(values).argmax())
    require_within_limit("animals", np.abs(values).clip(max=1e15).sum(), largest, CHECK_COUNTS)
    if (values != 1).any():
        reading.note(f"{table.name}: each history stands for its count of animals; a negative count is of losses.")
    return name, values


def _refuse_possible_frequencies(table: Table, codes: np.ndarray, reading: Reading) -> None:
    for name, cells in table.columns.items():
        unnamed = name[:1] == "V" and name[1:].isdigit()
        if not (unnamed or names.fold(name) in _PERHAPS_FREQUENCIES) or name == reading.id:
            continue
        if not all(text.removeprefix("-").isdigit() for text in cells.texts) or list(cells.texts) == ["1"]:
            continue
        # A table of frequencies lists a history once, or once for each group.
        if 2 * len(np.unique(codes, axis=0)) >= len(codes) or not unnamed:
            raise InputError(
                f"{table.name}: column {quote(name)} may be the number of animals with each history. "
                f"If it is, use {option('freq', name)}; if not, use --freq none."
            )


def count_copies(table: Table, detected: np.ndarray, frequency: np.ndarray, reading: Reading) -> np.ndarray:
    """(rows,) how many animals each row adds."""
    unseen = ~detected.any(axis=1)
    for empty, description in ((unseen & (frequency != 0), "no detection"), (frequency == 0, "a count of 0")):
        if empty.any():
            reading.note(
                f"Left out {counted(int(empty.sum()), 'row')} with {description}; "
                f"the first is {table.place(empty.argmax())}."
            )
    copies = np.where(unseen, 0, np.abs(frequency)).astype(np.int64)
    if not copies.any():
        raise InputError(f"{table.name}: no history has a capture. Check which columns are occasions.")
    return copies
