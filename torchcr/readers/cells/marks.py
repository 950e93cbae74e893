"""Ids that are not one animal's: placeholders for the unmarked, and marks that were read only in part."""

import re
from collections import Counter

import numpy as np

from torchcr.data.table import MISSING_MARKS, Table
from torchcr.data.wording import counted, listing, option, quote
from torchcr.readers.options import ReadContext

_MARK = "(?:band|ring|tag|mark|flag|pit|chip|id)"
_NO_MARK = re.compile(
    rf"(?:un|not?|non|without)[ _-]?{_MARK}(?:ge?d|ped|ed)?|un(?:known|read|readable|identified)|not[ _-]?read|none"
    r"|un(?:marked|banded|ringed|tagged|known|identified)[ _-]?\d+"
    r"|illegible|missing|non[ _-]?(?:marqu|bagu)[eé]e?|unberingt|[^\w]+|_+"
)
_FILLER = re.compile(r"0+|-?9{2,}|-1|[xX]+|.*[^0]0{7,}|.*9{7,}|.*[xX.]{5,}")
_DIGIT = re.compile(r"\d")
_WILDCARDS = "*#_.-xX"
_FEWEST_ROWS = 5
_MOST_SUSPECTS = 3
_MOST_PARTIAL_READS_TO_MATCH = 50


def lacks_id(text: str) -> bool:
    """Whether an id cell says that the animal was not identified."""
    if text[-1:].isdigit() and text[0] not in "uU":
        return False
    text = text.casefold()
    return text in MISSING_MARKS or bool(_NO_MARK.fullmatch(text))


def partial_reads(table: Table, name: str, reading: ReadContext) -> np.ndarray:
    """(rows,) bool: the marks with a character unread, such as A?3. They are reported as left out."""
    cells = table.columns[name]
    joined = "".join(cells.texts)
    partial = {text for text in cells.texts if "?" in text and not lacks_id(text)} if "?" in joined else set()
    for wildcard in filter(joined.__contains__, _WILDCARDS):
        partial |= _with_wildcard(table, name, wildcard, reading)
    if not partial:
        return np.zeros(len(table), dtype=bool)
    rows = cells.test(partial.__contains__)
    reading.note(
        f"{table.cell(name, rows.argmax())} is a mark that was read only in part, so its animal is not known. "
        f"{counted(int(rows.sum()), 'such row')} left out. If any of {listing(sorted(partial), 4)} is a whole mark, "
        "spell it otherwise."
    )
    return rows


def _with_wildcard(table: Table, name: str, wildcard: str, reading: ReadContext) -> set[str]:
    """The ids in which a character stands where whole marks have a letter or a digit."""
    cells = table.columns[name]
    has = np.array([wildcard in text for text in cells.texts])
    usual = Counter(text.count(wildcard) for text in cells.texts[:1000]).most_common(1)[0][0]
    odd = [index for index in np.flatnonzero(has) if cells.texts[index].count(wildcard) > usual]
    odd = [index for index in odd if not lacks_id(cells.texts[index])]
    if not odd:
        return set()
    whole = np.delete(cells.texts, odd)
    lengths = set(map(len, whole))
    odd = [index for index in odd if len(cells.texts[index]) in lengths]
    if wildcard in "*#" or not odd:
        return {text for text in cells.texts[odd] if text.strip(wildcard) and not text.startswith("#")}
    # A dash may be a leg with no ring. Unlike such a mark, a partial read fits a whole one and seldom recurs.
    lines, uses = "\n".join(whole), np.bincount(cells.codes)
    if wildcard == "x" and lines.replace("x", "") != lines.replace("x", "").upper():
        return set()
    unread = r"\d" if wildcard == "X" else "."  # among letters, X is one of them
    fits = [
        bool(re.search("(?m)^" + unread.join(map(re.escape, text.split(wildcard))) + "$", lines))
        for text in cells.texts[odd[:_MOST_PARTIAL_READS_TO_MATCH]]
    ]
    seldom = uses[odd].mean() - 1 < (np.delete(uses, odd).mean() - 1) / 3
    if np.mean(fits) < 0.7 or not seldom:
        return set()
    if len(odd) > 2:
        return set(cells.texts[odd])
    reading.note(
        f"{table.cell(name, (cells.codes == odd[0]).argmax())} was taken as a whole mark. If {quote(wildcard)} stands "
        "for a character that was not read, write ? for it."
    )
    return set()


def placeholders(table: Table, name: str, times: np.ndarray, marked: np.ndarray, reading: ReadContext) -> np.ndarray:
    """(rows,) bool: the ids that behave as many animals do and do not look like marks. Other suspects are noted."""
    cells, found = table.columns[name], np.zeros(len(table), dtype=bool)
    uses = np.bincount(cells.codes[marked], minlength=len(cells.texts))
    if (uses > 0).sum() <= _FEWEST_ROWS:
        _note_filler(table, name, uses, reading)
        return found
    time = np.unique(times[marked], return_inverse=True)[1]
    pairs = np.sort(cells.codes[marked].astype(np.int64) * (time.max() + 1) + time)
    repeats = np.bincount(pairs[1:][np.diff(pairs) == 0] // (time.max() + 1), minlength=len(uses))
    has_digits = np.mean([bool(_DIGIT.search(text)) for text in cells.texts[:1000]]) > 0.75
    crowded = {index for index in _far_ahead(repeats, 3, ratio=3) if 4 * repeats[index] > repeats.sum()}
    suspects = _far_ahead(uses, _FEWEST_ROWS) | crowded
    commonest = int(uses.argmax())
    leads = uses[commonest] >= _FEWEST_ROWS and (uses == uses[commonest]).sum() == 1
    if leads and _FILLER.fullmatch(cells.texts[commonest]) and len(cells.texts[commonest]) > 3:
        suspects.add(commonest)
    for index in sorted(suspects | _far_ahead(repeats, 1)):
        text = cells.texts[index]
        is_unlike_a_mark = _FILLER.fullmatch(text) or (has_digits and not _DIGIT.search(text))
        rows = marked & (cells.codes == index)
        behaviour = (
            f"{table.cell(name, rows.argmax())} has {uses[index]:,} rows on "
            f"{counted(int(uses[index] - repeats[index]), 'occasion')}, unlike the other ids,"
        )
        if is_unlike_a_mark and (index in suspects or repeats[index] > 1):
            found |= rows
            reading.note(
                f"{behaviour} and was taken as a placeholder for unmarked animals and left out of the histories. "
                "If it is a real mark, spell it like the others."
            )
        elif index in suspects:
            reading.note(
                f"{behaviour} and was taken as one animal. If it is a placeholder for unmarked animals or a test tag, "
                f"use {option('missing', text)}."
            )
    uses[cells.codes[found]] = 0
    _note_filler(table, name, uses, reading)
    return found


def _far_ahead(counts: np.ndarray, least: int, ratio: int = 2) -> set[int]:
    """The few ids whose count is so many times that of any of the rest."""
    order = np.argsort(-counts, kind="stable")[: _MOST_SUSPECTS + 1]
    for size in range(len(order) - 1, 0, -1):
        if counts[order[size - 1]] >= max(least, ratio * counts[order[size]]):
            return set(order[:size].tolist())
    return set()


def _note_filler(table: Table, name: str, uses: np.ndarray, reading: ReadContext) -> None:
    texts = table.columns[name].texts
    for index in np.flatnonzero((uses == uses.max()) & (uses > 2))[:1000]:
        if re.fullmatch(r"0+|-?9{3,}|-1|[xX]+|(?i:u|un[bkmr]|new|n[bt])", texts[index]):
            reading.note(
                f"{table.name}: {quote(texts[index])} is the commonest id ({uses.max():,} rows) and was taken as one "
                f"animal. If it means no mark, empty those cells."
            )
