"""The columns that say which animal a row is."""

import re
from collections.abc import Iterable

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.marks import lacks_id, partial_reads
from torchcr.readers.cells.rounding import SAVE_AS_TEXT, is_cut_short, is_scientific
from torchcr.readers.options import ReadContext

_MOST_CLASSES = 4
_DITTO = frozenset(['"', "''", "〃", "”", "″", ",,", "ditto", "idem", "same"])


def id_candidates(table: Table, reading: ReadContext, skip: Iterable[str] = ()) -> list[str]:
    """The columns that could identify the animals."""
    if reading.id is not None:
        return [table.require(reading.id, option("id"))]
    return [name for name in table.columns if names.is_id_name(name) and name not in skip]


def choose_id_column(table: Table, reading: ReadContext, skip: Iterable[str]) -> str:
    """The one column that identifies the animals in a table with a row per capture."""
    found = id_candidates(table, reading, skip) or _unnamed_id(table.without(skip))
    if found and found[0] in skip:
        raise InputError(f"{quote(found[0])} cannot be both the animal and the time. Change {option('id')} or --time.")
    if not found:
        raise InputError(
            f"{table.name}: no column is named like an animal's id. "
            f"Choose with {option('id')} from {listing(table.columns, 30)}."
        )
    # A database numbers its records in a column 'ID', beside the ring that recurs.
    rings = [name for name in found if names.fold(name) != "id" or len(table.columns[name].texts) < len(table)]
    if len(rings) == 1 and len(table.columns[rings[0]].texts) < len(table):
        found = rings
    # Columns that split the rows into the same animals are interchangeable.
    if any(not _same_animals(table.columns[found[0]], table.columns[other]) for other in found[1:]):
        raise InputError(f"{table.name}: any of {listing(found)} could identify the animals. Use {option('id')}.")
    return found[0]


def _unnamed_id(table: Table) -> list[str]:
    """In a file with no header, the only column that is neither a measurement nor a few classes, such as the sex."""
    if not all(re.fullmatch(r"V\d+", name) for name in table.columns):
        return []
    found = [
        name
        for name, cells in table.columns.items()
        if not any(re.fullmatch(r"-?\d*[.,]\d+", text) for text in cells.texts)
        and (len(cells.texts) > _MOST_CLASSES or len(table.columns) == 1)
    ]
    varied = [name for name, cells in table.columns.items() if len(cells.texts) > 1]
    return found if len(found) == 1 and (found in (["V1"], varied) or len(table.columns) == 1) else []


def _same_animals(first: Cells, second: Cells) -> bool:
    pairs = np.unique(first.codes.astype(np.int64) * len(second.texts) + second.codes)
    return len(pairs) == len(first.texts) == len(second.texts)


def check_ids(table: Table, name: str, reading: ReadContext) -> None:
    """Refuse ids that a spreadsheet has rounded, and report those that may be one animal typed in two ways."""
    cells = table.columns[name]
    joined = "\n".join(cells.texts)
    scientific = cells.test(is_scientific) if re.search(r"[eE][+\d]", joined) else False
    table.refuse(
        name,
        scientific | is_cut_short(cells),
        "is an id that a spreadsheet has rounded, so different animals may now share it. " + SAVE_AS_TEXT,
    )
    ditto = cells.test(lambda text: text.casefold() in _DITTO)
    table.refuse(name, ditto, "seems to mean the id above. Write the id in every row.")
    if "#" in joined and 0 < 2 * (commented := cells.test(lambda text: text.startswith("#"))).sum() < len(table):
        reading.note(f"{table.cell(name, commented.argmax())} was taken as an id. If the row is a comment, remove it.")
    _refuse_split_ids(table, name)
    seen: dict[str, str] = {}
    pairs = []
    for text in cells.texts:
        loose = text.casefold().replace(" ", "").replace("-", "").rstrip("*").removesuffix(".0").lstrip("0")
        if seen.setdefault(loose, text) != text and not lacks_id(text):
            pairs.append((seen[loose], text))
    if pairs:
        earlier, later = pairs[0]
        more = f" There are {len(pairs) - 1:,} more such pairs." if len(pairs) > 1 else ""
        reading.note(
            f"{table.cell(name, cells.test(later.__eq__).argmax())} and {quote(earlier)} were kept as two animals. "
            f"If they are one, spell them alike.{more}"
        )


def _refuse_split_ids(table: Table, name: str) -> None:
    """Ringers often keep a ring's prefix in a column of its own, and the rest recurs in every series."""
    cells = table.columns[name]
    for other, prefixes in table.columns.items():
        if other == name or not {"prefix", "series"} & set(names.words(other)):
            continue
        rows = np.flatnonzero(~(cells.test(lacks_id) | prefixes.test(is_missing)))
        _, first, same = np.unique(cells.codes[rows], return_index=True, return_inverse=True)
        clash = np.zeros(len(table), dtype=bool)
        clash[rows] = prefixes.codes[rows] != prefixes.codes[rows[first[same]]]
        table.refuse(name, clash, f"also occurs with another {quote(other)}. Join the two columns into one id.")


def unidentified_rows(table: Table, detected: np.ndarray, skip: list[str], reading: ReadContext) -> np.ndarray:
    """(rows,) bool: the histories that are no one animal's, as pivoting a table of sightings leaves them."""
    name = _history_id_column(table, skip, reading)
    if name is None:
        return np.zeros(len(table), dtype=bool)
    cells, detections = table.columns[name], detected.sum(axis=1)
    alone = (np.bincount(cells.codes) == 1)[cells.codes]
    pooled = alone & (detections == detections.max()) & (detections > 1)
    pooled[pooled] = [lacks_id(text) and not is_missing(text) for text in cells.texts[cells.codes[pooled]]]
    if pooled.any():
        reading.note(f"{table.cell(name, pooled.argmax())} was taken to stand for all unmarked animals, and left out.")
    return pooled | partial_reads(table, name, reading)


def _history_id_column(table: Table, skip: list[str], reading: ReadContext) -> str | None:
    return max(id_candidates(table, reading, skip), key=lambda name: len(table.columns[name].texts), default=None)


def history_ids(
    table: Table, copies: np.ndarray, season: np.ndarray, skip: list[str], reading: ReadContext
) -> tuple[str | None, Cells]:
    """The id column, if any, and an id for each animal once the frequencies are expanded."""
    record = np.repeat(np.arange(len(table)), copies)
    name = _history_id_column(table, skip, reading)
    if name is None:
        return None, Cells.of(np.arange(len(record)) + 1)
    if id_candidates(table, reading, skip) != ["id"]:
        reading.note(f"{table.name}: column {quote(name)} identifies the animals.")
    check_ids(table, name, reading)
    cells = table.columns[name]
    nameless = cells.test(lacks_id)
    rows = np.flatnonzero((copies > 0) & ~nameless)
    _, first, same = np.unique(
        season[rows] * len(cells.texts) + cells.codes[rows], return_index=True, return_inverse=True
    )
    if len(first) < len(rows):
        repeat = int((first[same] != np.arange(len(rows))).argmax())
        raise InputError(
            f"{table.cell(name, rows[repeat])} already has a history ({table.place(rows[first[same[repeat]]])}). Give "
            f"each animal one row, or use {option('season')} if the rows are different seasons, {option('time')} if "
            f"they are captures, or {option('id')}."
        )
    if (nameless & (copies > 0)).any():
        reading.note(f"{table.cell(name, nameless.argmax())} is no id; each such row was kept as an animal of its own.")
    texts = cells.texts[cells.codes[record]]
    for animal in np.flatnonzero((nameless | (copies > 1))[record]):
        texts[animal] = f"{texts[animal]}#{animal + 1}"
    return name, Cells.of(texts)
