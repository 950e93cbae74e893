"""Multistate data: the code of each detection as the category `state`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchcr.data import names
from torchcr.data.captures import STATE
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.build import DetectionRows
from torchcr.readers.cells.codes import UNRECORDED, history_letters
from torchcr.readers.layouts.layout import Layout
from torchcr.readers.layouts.occasion_columns import like_named
from torchcr.readers.options import ReadContext

_MOST_CODES = 40  # in a column of one occasion
_ZERO = re.compile(r"0(?:[.,]0*)?")
_HISTORY = re.compile(r"[0-9A-Za-z.?]{3,}")


class StateCodes(NamedTuple):
    texts: list[str]
    codes: np.ndarray  # (row, occasion): an index into the texts

    def added_to(self, found: DetectionRows) -> DetectionRows:
        """The detections with a row of covariates for each history and occasion, and the state among them."""
        if other := names.find_name(STATE, found.table.columns):
            raise InputError(
                f"{found.table.name} has a column {quote(other)}, which is the name that {option('states')} gives the "
                "codes of the histories. Rename the column."
            )
        cells, row = np.unique(found.row * self.codes.shape[1] + found.occasion, return_inverse=True)
        states = Cells.indexed(self.texts, self.codes.ravel()[cells], is_factor=True).take(slice(None))
        table = found.table.take(cells // self.codes.shape[1]).with_columns({STATE: states})
        return replace(found, table=table, row=row)


def with_states_as_captures(table: Table, reading: ReadContext) -> Table:
    """The table as the search for its layout should see it, with 1 for whatever may be a state."""
    for stem, run in like_named(table).items():
        coded = [name for name in run if _may_hold_states(table.columns[name], is_bare=stem == "v#")]
        if len(coded) > 1 and any(_ZERO.fullmatch(text) or not text for n in coded for text in table.columns[n].texts):
            table = as_captures(table, coded)
    histories = {
        name: cells.rewritten(lambda text: re.sub(r"[^0.]", "1", text))
        for name, cells in table.columns.items()
        if _may_hold_histories(name, cells)
    }
    return table.with_columns(histories)


def as_captures(table: Table, columns: Sequence[str]) -> Table:
    """With 1 in place of each state in these columns of occasions, and -1 for one with a minus sign."""

    def code(text: str) -> str:
        return text if not _is_detection(text) else "-1" if text.startswith("-") else "1"

    return table.with_columns({name: table.columns[name].rewritten(code) for name in columns})


def read_states(table: Table, layout: Layout, reading: ReadContext) -> StateCodes:
    if layout.history:
        texts, codes = list(map(chr, range(128))), history_letters(table, layout.history, reading)
    else:
        columns = [table.columns[name] for name in layout.wide]
        starts = np.cumsum([0, *(len(cells.texts) for cells in columns)])
        texts = [re.sub(r"^-|(?<=\d)\.0$", "", text) for cells in columns for text in cells.texts]
        codes = np.column_stack([cells.codes + start for cells, start in zip(columns, starts, strict=False)])
    unrecorded = {UNRECORDED, *(mark.casefold() for mark in reading.missing)}
    texts = ["" if text.casefold() in unrecorded else text for text in texts]
    states = sorted({texts[code] for code in np.unique(codes) if _is_detection(texts[code].strip())})
    for state in states if layout.history else ():
        if state.islower() and state.upper() in states:
            raise InputError(
                f"{table.name}: the states {quote(state.upper())} and {quote(state)} differ only in case. If they are "
                "two states, give one another letter; if they are one, spell them alike."
            )
    return StateCodes(texts, codes)


def with_state_column(found: DetectionRows, reading: ReadContext, sites: str | None) -> DetectionRows:
    """The detections with their states as a category under its usual name, and a note of what they are.

    With no column of that name, the states are the `sites` by which the occasions are listed.
    """
    table = found.table
    name = names.find_name(STATE, table.columns)
    if name is None and sites in table.columns:
        name = sites
        reading.note(f"The states are in the column {quote(name)}, which formulas and results call '{STATE}'.")
    if name is None:
        raise InputError(
            f"{table.name} has a row per capture, and no column 'state' for {option('states')}. Leave that out, and "
            "name the column of states in the model: --covariate COLUMN=markov (MarkovChain in Python). "
            f"The columns are {listing(table.columns, 30)}."
        )
    cells = replace(table.columns[name], is_factor=True)
    states = sorted((text for text in cells.take(found.row).texts if not is_missing(text)), key=names.natural_order)
    if not states:
        raise InputError(f"{table.name}: no capture has a state. Leave out {option('states')}, or check --missing.")
    note = f"The data are multistate, with the states {listing(states, 30)}."
    if unrecorded := int(cells.test(is_missing)[found.row].sum()):
        note += f" The state is not recorded at {counted(unrecorded, 'capture')}."
    for state in states:
        if state.casefold() in ("u", "unk", "unknown"):
            note += f" If {quote(state)} means that the state was not recorded, use {option('missing', state)}."
    reading.note(note)
    return replace(found, table=table.without([name]).with_columns({STATE: cells}))


def _is_detection(text: str) -> bool:
    return text == UNRECORDED or not (is_missing(text) or _ZERO.fullmatch(text))


def _may_hold_states(cells: Cells, is_bare: bool) -> bool:
    """In a file with no header, only its zeros tell an occasion from a covariate such as the sex."""
    texts = [text for text in cells.texts if _is_detection(text)]
    if len(texts) > _MOST_CODES or any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*|\d{3,}.*", text) for text in texts):
        return False
    return not is_bare or "0" in cells.texts


def _may_hold_histories(name: str, cells: Cells) -> bool:
    """Ids also mix letters with zeros, but the same few codes do not recur in every position."""
    if names.is_id_name(name) or names.is_date_name(name) or not all(map(_HISTORY.fullmatch, cells.texts)):
        return False
    ends = [{text[place] == "0" for text in cells.texts} for place in (0, -1)]
    return len(set(map(len, cells.texts))) == 1 and all(len(end) == 2 for end in ends)
