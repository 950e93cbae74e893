"""How many animals each row of histories stands for."""

import re
from dataclasses import replace

import numpy as np

from torchcr.data import names
from torchcr.data.numbers import parse_numbers
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.codes import CAUGHT, RESIGHTED
from torchcr.readers.limits import require_within_limit
from torchcr.readers.options import ReadContext, as_texts

_WHOLE = re.compile(r"[-+]?[0-9]{1,15}(?:\.0+)?")
CHECK_COUNTS = "Check the number of animals given for each history."
_FEWEST_ROWS_TO_JUDGE = 7
_COUNT_WORDS = {"n", "count", "counts", "number", "num", "nb", "f", "fr", "effectif", "nanimals", "animals", "anzahl"}
_GROUP_COUNT_WORDS = {"freq", "frequency", "males", "females", "adults", "juveniles", "individuals", "birds"}
_GROUP_COUNT_WORDS |= {"count", "counts", "effectif", "animals", "ind", "indiv", "inds", "cnt", "tally"}
_MOST_GROUPS = 12


def records_by_group(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The record and the group of each count in (records, groups) that is not zero."""
    # A record with no animals keeps one row, so that it is reported with the other empty histories.
    kept = counts != 0
    kept[:, 0] |= ~kept.any(axis=1)
    record, group = np.nonzero(kept)
    return record, group


def with_groups(table: Table, reading: ReadContext) -> tuple[Table, ReadContext]:
    """Where `freq` names a column of counts for each group: a row per history and group, with one column of counts."""
    parts = as_texts(reading.freq)
    if len(parts) < 2 or names.find_name(str(reading.freq), table.columns):
        return table, reading
    groups = [table.require(part, option("freq")) for part in parts]
    if len(set(groups)) < len(groups) or names.named({"group", "freq"}, table.without(groups).columns):
        raise InputError(
            f"{table.name}: the counts in {option('freq')} become the columns 'group' and 'freq'. "
            "Name each count once, and rename any other column that is called so."
        )
    counts = np.column_stack([whole_numbers(table, name) for name in groups])
    record, group = records_by_group(counts)
    table = table.without(groups).take(record)
    added = {
        "group": Cells.of(np.array(groups, dtype=object)[group], is_factor=True),
        "freq": Cells.of(counts[record, group]),
    }
    reading.note(f"{table.name}: {listing(groups)} count the animals in each 'group'.")
    return table.with_columns(added), replace(reading, freq="freq")


def read_frequencies(table: Table, codes: np.ndarray, reading: ReadContext) -> tuple[str | None, np.ndarray]:
    """The column that says how many animals share each history, and its values; negative for losses."""
    if reading.freq is None:
        name = next(iter(names.named(names.FREQUENCIES, table.columns)), None)
        if name is None:
            _refuse_possible_frequencies(table, codes, reading)
    else:
        name = None if reading.freq.casefold() == "none" else table.require(reading.freq, option("freq"))
    if name is None:
        return None, np.ones(len(table))
    values = whole_numbers(table, name)
    if reading.freq is None and len(table) >= _FEWEST_ROWS_TO_JUDGE and _counts_captures(values, codes):
        raise InputError(
            f"{table.name}: column {quote(name)} equals the number of captures in each history. If it is that, use "
            f"{option('freq', 'none')}; if it counts the animals with each history, use --freq {name}."
        )
    largest = table.cell(name, np.abs(values).argmax())
    require_within_limit("animals", np.abs(values).clip(max=1e15).sum(), largest, CHECK_COUNTS)
    if (values != 1).any():
        reading.note(f"{table.name}: each history stands for its count of animals; a negative count is of losses.")
    return name, values


def whole_numbers(table: Table, name: str) -> np.ndarray:
    """(rows,) a column of counts, with their signs."""
    values = parse_numbers(table, name)
    table.refuse(
        name,
        values != np.round(values),
        f"is not a whole number of animals. Correct it, or use {option('freq', 'none')} if this is a covariate.",
    )
    return values


def _counts_captures(values: np.ndarray, codes: np.ndarray) -> bool:
    return bool(values.max() > 1 and (values == ((codes == CAUGHT) | (codes == RESIGHTED)).sum(axis=1)).all())


def _refuse_possible_frequencies(table: Table, codes: np.ndarray, reading: ReadContext) -> None:
    whole = {
        name: cells.rewritten(lambda text: "0" if is_missing(text) else text)
        for name, cells in table.columns.items()
        if name != reading.id and not names.is_id_name(name) and _holds_whole_numbers(name, cells)
    }
    # A table of frequencies lists a history once, or once for each group. A list of animals repeats the common ones.
    distinct = len(np.unique(np.ascontiguousarray(codes).view(f"V{codes.shape[1]}"))) if whole else 0
    groups = [cells for name, cells in table.columns.items() if name not in whole and len(cells.texts) <= _MOST_GROUPS]
    once_per_group = bool(whole) and _is_each_row_distinct(codes, groups) and len(codes) >= _FEWEST_ROWS_TO_JUDGE
    is_tally = 2 * distinct >= len(codes) or once_per_group
    lists_each_once = once_per_group and distinct >= max(_FEWEST_ROWS_TO_JUDGE, 2 ** min(codes.shape[1] - 1, 40))
    found = _signed_group_counts(whole)
    for name, cells in whole.items():
        values = cells.texts.astype(float)[cells.codes]
        is_row_number = len(values) > 2 and (values == np.arange(len(values)) + 1).all()
        if (
            name in found
            or (values == 1).all()
            or is_row_number
            or (len(values) > 2 and _counts_captures(values, codes))
        ):
            continue
        is_named = bool(re.fullmatch(r"V\d+|S:.*", name) or _GROUP_COUNT_WORDS & set(names.words(name)))
        is_named = is_named or (names.fold(name) in ("male", "female") and values.max() > 2)
        are_signs = set(values) == {1, -1} and values.mean() > 0.4
        if (
            are_signs
            or names.fold(name) in _COUNT_WORDS
            or (is_tally and is_named)
            or (lists_each_once and values.max() > 2)
        ):
            found.append(name)
    if found:
        raise InputError(
            f"{table.name}: {listing(found)} may be the number of animals with each history. "
            f"If so, use {option('freq', ','.join(found[:8]))}; if not, use --freq none."
        )


def _holds_whole_numbers(name: str, cells: Cells) -> bool:
    """Under the name of a count, some cells may be empty."""
    if names.fold(name) not in _COUNT_WORDS:
        return all(map(_WHOLE.fullmatch, cells.texts))
    given = [text for text in cells.texts if not is_missing(text)]
    return bool(given) and all(map(_WHOLE.fullmatch, given))


def _is_each_row_distinct(codes: np.ndarray, groups: list[Cells]) -> bool:
    rows = np.column_stack([codes, *(cells.codes.astype(np.int8) for cells in groups)])
    return len(np.unique(np.ascontiguousarray(rows).view(f"V{rows.shape[1]}"))) == len(rows)


def _signed_group_counts(whole: dict[str, Cells]) -> list[str]:
    """Columns laid out as in MARK: a count in one of them in each row, and a negative one for a loss."""
    groups = [name for name, cells in whole.items() if "0" in cells.texts]
    if len(groups) < 2:
        return []
    counts = np.column_stack([whole[name].texts.astype(float)[whole[name].codes] for name in groups])
    return groups if counts.min() < 0 and ((counts != 0).sum(axis=1) == 1).all() else []


def count_copies(table: Table, detected: np.ndarray, frequency: np.ndarray, reading: ReadContext) -> np.ndarray:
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
