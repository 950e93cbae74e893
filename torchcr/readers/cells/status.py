"""What a table says of deaths: animals lost on capture, and animals found dead."""

import re
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import option, quote
from torchcr.readers.options import ReadContext


class Fate(IntEnum):
    """What a row says of its animal."""

    RELEASED = 0
    LOST = 1  # caught alive, and not released
    FOUND_DEAD = 2


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_YES, _NO = _set("1 1.0 -1 true t yes y x lost dead died"), _set("0 0.0 false f no n alive")
_DEAD = _set("dead death deceased mortality mortalities mort morte morts tot totfund muerto muerta morto dood carcass")
_DEAD |= _set("corpse killed roadkill predated depredated drowned")
_LOST = _set("died euthanised euthanized euthanasia sacrificed culled casualty")
# These mean death only in a column that says what happened to the animal.
_PERHAPS_DEAD = _set("recovery recoveries recovered recov reprise shot hunted harvest harvested")
_PERHAPS_LOST = _set("removed removal collected retained")
_IN_THE_HAND = _set("trap traps net nets hand handling capture captured processing ringing banding tagging marking")
_QUALIFIERS = _IN_THE_HAND | _set(
    "found fresh freshly long old in on at the a by during bird animal fish retrouve trouve gefunden encontrado "
    "road car cat predator hunter window natural recapture"
)
_ALIVE = _set("not no non alive live living")
_LIVE_EVENTS = _set("mark marked marking new recapture recaptured recap retrap capture alive live released resighting")
_LIVE_EVENTS |= _set("banded banding ringed ringing tagged tagging release resight resighted sighting")
_OF_OTHERS = _set(
    "nest mate partner chick chicks brood egg eggs clutch mother offspring host prey tree habitat perch plant "
    "vegetation substrate battery transmitter logger"
)
_STATUS_NAMES = _set(
    "status fate event type condition disposition outcome action encounter state record code recap recapture "
    "statut etat zustand estado"
)
_REMARK_NAMES = _set("comment comments note notes remark remarks")
_FLAG_NAMES = {
    **dict.fromkeys(_set("dead founddead isdead mortality mort recovery recovered deadrecovery"), Fate.FOUND_DEAD),
    **dict.fromkeys(_set("died death removed killed trapdeath trapmortality euthanised euthanized"), Fate.LOST),
}
_MOST_STATUSES = 100
_TELLING = _DEAD | _LOST | _PERHAPS_DEAD | _PERHAPS_LOST


def parse_losses(table: Table, reading: ReadContext) -> tuple[str | None, np.ndarray]:
    """The column that is named for losses on capture, if any, and (rows,) bool."""
    for name in names.named(names.LOSSES, table.columns) if not _is_turned_off(reading) else ():
        cells = table.columns[name]
        lost = cells.test(lambda text: text.casefold() in _YES)
        kept = cells.test(lambda text: text.casefold() in _NO or is_missing(text))
        remedy = f"Write 1 or 0, or use {option('status', 'none')} if the column means something else."
        table.refuse(name, ~(lost | kept), f"does not say whether the animal was lost on capture. {remedy}")
        reading.note(f"{table.name}: column {quote(name)} marks losses on capture.")
        return name, lost
    return None, np.zeros(len(table), dtype=bool)


def fate_columns(table: Table, reading: ReadContext) -> Iterator[tuple[str, np.ndarray]]:
    """Each column that tells of deaths, with its (rows,) `Fate` values."""
    if _is_turned_off(reading):
        return
    chosen = reading.status and table.require(reading.status, option("status"))
    for name in [chosen] if chosen else table.columns:
        cells = table.columns[name]
        if names.fold(name) in names.LOSSES or (not chosen and _OF_OTHERS & set(names.words(name))):
            continue
        fates = _flags(name, cells, bool(chosen))
        if fates is None:
            fates = _described(table, name, bool(chosen), reading)
        if fates.any():
            yield name, fates[cells.codes]
        elif chosen:
            reading.note(f"{table.name}: no value of {quote(name)} tells of a death. Write 'found dead' or 'died'.")


def _is_turned_off(reading: ReadContext) -> bool:
    return (reading.status or "").casefold() == "none"


def _flags(name: str, cells: Cells, chosen: bool) -> np.ndarray | None:
    """(texts,) the fates in a column of yes and no that is named for one."""
    folded = names.fold(name)
    if not (chosen or folded in _FLAG_NAMES or folded == "alive") or len(cells.texts) > _MOST_STATUSES:
        return None
    texts = [text.casefold() for text in cells.texts]
    if not all(text in _YES | _NO or is_missing(text) for text in texts) or {"dead", "died"} & set(texts):
        return None
    if folded == "alive":
        return np.array([text in _NO - {"alive"} for text in texts]) * Fate.FOUND_DEAD
    return np.array([text in _YES for text in texts]) * _FLAG_NAMES.get(folded, Fate.FOUND_DEAD)


def _described(table: Table, name: str, chosen: bool, reading: ReadContext) -> np.ndarray:
    """(texts,) the fates in a column of words."""
    cells, words = table.columns[name], set(names.words(name))
    is_remark = bool(words & _REMARK_NAMES) and not chosen
    is_status = chosen or bool(words & _STATUS_NAMES) or names.fold(name) in _FLAG_NAMES
    if len(cells.texts) > _MOST_STATUSES and not (chosen or is_remark):
        return np.zeros(len(cells.texts), dtype=int)
    texts = {text.casefold() for text in cells.texts if not is_missing(text)}
    if is_status and "d" in texts and (chosen or (len(texts) > 1 and texts <= {"a", "l", "d"})):
        return np.array([text.casefold() == "d" for text in cells.texts]) * Fate.FOUND_DEAD
    tells_events = is_status or bool(texts & _LIVE_EVENTS)
    fates = np.array([_fate(text, tells_events and not is_remark) for text in cells.texts])
    if is_remark or is_status:
        passed = [
            text
            for text, fate in zip(cells.texts, fates, strict=True)
            if not fate
            and (re.search(r"(?i)(?<!not )\b(?:dead|died|killed)\b", text) or (is_status and text in ("D", "X")))
        ]
        if passed:
            reading.note(
                f"{table.cell(name, cells.test(passed[0].__eq__).argmax())} was taken as a live capture. If the "
                "animal was dead, write 'found dead' there, or 'died' for a loss on capture."
            )
    return fates


def _fate(text: str, is_status: bool) -> Fate:
    """Outside a column of statuses, such as among places and remarks, the whole cell must say it."""
    words = set(names.words(text))
    if words == {"not", "released"}:
        return Fate.LOST
    telling = words & (_TELLING if is_status else _DEAD | _LOST)
    is_qualified = words - _TELLING <= _QUALIFIERS
    if not telling or words & _ALIVE or not (is_qualified or (is_status and telling & (_DEAD | _LOST))):
        return Fate.RELEASED
    if telling & _DEAD:
        return Fate.LOST if words & _IN_THE_HAND else Fate.FOUND_DEAD
    return Fate.LOST if telling & (_LOST | _PERHAPS_LOST) else Fate.FOUND_DEAD
