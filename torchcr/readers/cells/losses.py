"""The column that says whether an animal was lost on capture."""

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import quote
from torchcr.readers.options import ReadContext

_YES, _NO = {"1", "1.0", "true", "t", "yes", "y", "lost"}, {"0", "0.0", "false", "f", "no", "n"}


def parse_losses(table: Table, reading: ReadContext) -> tuple[str | None, np.ndarray]:
    """The column of losses on capture, if any, and (rows,) bool."""
    found = names.named(names.LOSSES, table.columns)
    if not found:
        for name in filter(lambda name: _tells_of_losses(name, table.columns[name]), table.columns):
            reading.note(f"{table.name}: {quote(name)} is a covariate. Losses on capture go in a 0/1 column 'lost'.")
        return None, np.zeros(len(table), dtype=bool)
    cells = table.columns[found[0]]
    lost = cells.test(lambda text: text.casefold() in _YES)
    kept = cells.test(lambda text: text.casefold() in _NO or is_missing(text))
    table.refuse(found[0], ~(lost | kept), "does not say whether the animal was lost on capture. Write 1 or 0.")
    reading.note(f"{table.name}: column {quote(found[0])} marks losses on capture.")
    return found[0], lost


def _tells_of_losses(name: str, cells: Cells) -> bool:
    if names.fold(name) in ("dead", "died", "death", "removed", "mortality", "fate"):
        return True
    return len(cells.texts) < 20 and any({"dead", "died", "killed"} & set(names.words(text)) for text in cells.texts)
