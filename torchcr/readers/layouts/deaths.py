"""Deaths, however a table writes them, as losses on capture or as rows to leave out."""

import re
from dataclasses import replace

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import counted, listing, option, quote
from torchcr.readers.cells.status import Fate, fate_columns
from torchcr.readers.cells.times import RowTimes
from torchcr.readers.layouts.frequencies import whole_numbers
from torchcr.readers.options import ReadContext

_COUNTS = names.FREQUENCIES | {"count", "counts", "effectif", "anzahl"}
_AS_CAPTURES = f"{option('status', 'none')} reads them as ordinary captures."


def row_fates(table: Table, ids: Cells, times: np.ndarray, marked: np.ndarray, reading: ReadContext) -> np.ndarray:
    """(rows,) the `Fate` of each row of a table with a row per capture."""
    fates = np.zeros(len(table), dtype=int)
    for name, own in fate_columns(table, reading):
        flagged = (own > 0) & marked
        if not flagged.any():
            continue
        said = listing(table.columns[name].take(flagged).texts, 4)
        last_alive = _latest(ids, times, marked & ~flagged)
        seen_again = flagged & (last_alive[ids.codes] > times)
        repeated = flagged & (_latest(ids, times, flagged)[ids.codes] > times)
        if flagged[marked].all() or 2 * seen_again.sum() > max(flagged.sum(), 2):
            reason = "is in every row" if flagged[marked].all() else "is mostly followed by later captures"
            reading.note(f"{table.name}: {said} in {quote(name)} {reason}, so it was not taken to mean a death.")
            continue
        if repeated.any() and not np.isfinite(last_alive[ids.codes[flagged]]).any():
            # The column describes the animal, in all of its rows.
            own = np.where(flagged, Fate.LOST, Fate.RELEASED)
        for fate, outcome in ((Fate.LOST, "taken as losses on capture"), (Fate.FOUND_DEAD, "left out as found dead")):
            if (rows := marked & (own == fate)).any():
                reading.note(
                    f"{table.name}: {counted(int(rows.sum()), 'row')} with "
                    f"{listing(table.columns[name].take(rows).texts, 4)} in {quote(name)} {outcome}; the first is "
                    f"{table.place(rows.argmax())}. {_AS_CAPTURES}"
                )
        if (returned := seen_again & (own == Fate.FOUND_DEAD)).any():
            row = returned.argmax()
            reading.note(f"{table.place(row)}: animal {quote(ids[row])} is dead here but caught later. Check its id.")
        fates = np.where((fates == Fate.LOST) | (own == Fate.RELEASED) | ~marked, fates, own)
    return fates


def history_losses(table: Table, reading: ReadContext) -> np.ndarray:
    """(rows,) bool: the animals that a table with a row per history gives as dead."""
    lost = np.zeros(len(table), dtype=bool)
    for name, fates in fate_columns(table, reading):
        if not fates.all():
            reading.note(
                f"{table.name}: {counted(int((fates > 0).sum()), 'row')} with "
                f"{listing(table.columns[name].take(fates > 0).texts, 4)} in {quote(name)} taken as losses at the last "
                f"capture. If that was the finding of a dead animal, write 0 for it and use {option('status', 'none')}."
            )
            lost |= fates > 0
    return lost


def without_minus_signs(table: Table, ids: Cells, when: RowTimes, reading: ReadContext) -> tuple[RowTimes, np.ndarray]:
    """The times, and (rows,) bool: where a minus sign before the occasion marks a death on capture, as in secr."""
    values = when.values
    negative, nobody = values < 0, np.zeros(len(table), dtype=bool)
    if when.dated or not negative.any() or not (values > 0).any() or (values == 0).any() or (values % 1 > 0).any():
        return when, nobody
    if when.unit != "occasion":  # other times may run from before some event
        is_last = _latest(ids, np.abs(values), ~nobody)[ids.codes] == np.abs(values)
        if not (is_last[negative].all() and np.isin(-values[negative], values).all() and negative.mean() < 0.5):
            reading.note(
                f"{table.cell(when.columns[0], negative.argmax())} was taken as a time before 0. If a minus sign marks "
                "a death on capture, call the column 'occasion'."
            )
            return when, nobody
    reading.note(
        f"{table.cell(when.columns[0], negative.argmax())} is a loss on capture at occasion "
        f"{-values[negative.argmax()]:g} ({counted(int(negative.sum()), 'such row')})."
    )
    return replace(when, values=np.abs(values)), negative


def row_counts(table: Table, reading: ReadContext) -> tuple[str | None, np.ndarray]:
    """The column of counts in a table with a row per capture, if any, and (rows,) its values; negative for a loss."""
    if reading.freq is None:
        name = next((name for name, cells in table.columns.items() if _holds_counts(name, cells)), None)
    else:
        name = None if reading.freq.casefold() == "none" else table.require(reading.freq, option("freq"))
    if name is None:
        return None, np.ones(len(table))
    filled = table.columns[name].rewritten(lambda text: "1" if is_missing(text) else text)
    counts = whole_numbers(table.with_columns({name: filled}), name)
    reading.note(
        f"{table.name}: {quote(name)} counts detections: {counted(int((counts == 0).sum()), 'row')} with 0 left out, "
        f"{(counts < 0).sum():,} negative taken as losses on capture, and {(abs(counts) > 1).sum():,} above 1 as one "
        f"capture of one animal. {option('freq', 'none')} keeps it as a covariate."
    )
    return name, counts


def _holds_counts(name: str, cells: Cells) -> bool:
    folded = names.fold(name)
    if folded not in _COUNTS | {"n", "number", "num", "nb"}:
        return False
    given = {text for text in cells.texts if not is_missing(text)}
    if folded not in _COUNTS:
        return given == {"1", "-1"}
    return "1" in given and all(re.fullmatch(r"-?\d{1,4}", text) for text in given)


def _latest(ids: Cells, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(ids,) the time of each animal's last row among these; minus infinity if it has none."""
    latest = np.full(len(ids.texts), -np.inf)
    np.fmax.at(latest, ids.codes[rows], times[rows])
    return latest
