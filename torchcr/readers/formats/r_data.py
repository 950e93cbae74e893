"""Data frames in R's .rds and .rda files. rdata parses them without R, and nothing in them is evaluated."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchcr.data.table import Table
from torchcr.data.wording import quote
from torchcr.errors import InputError
from torchcr.readers.files.frames import frame_table
from torchcr.readers.formats.libraries import opened_as
from torchcr.readers.formats.sheets import choose_table
from torchcr.readers.limits import require_table_within_limits, require_within_limit
from torchcr.readers.options import ReadContext, Wanted

_LATIN_1 = 1 << 2  # a flag of R's strings


def read_r_data(raw: bytes, wanted: Wanted, reading: ReadContext) -> Table:
    """The wanted data frame: the file's one object, or one of those in a workspace or a list."""
    with opened_as("an R data file", wanted.name):
        frames = dict(_data_frames(_parsed(raw, wanted.name)))
        if not frames:
            raise InputError(
                f"{wanted.name} holds no data frame. In R, convert the object with as.data.frame() and save it again."
            )
        title = choose_table(list(frames), lambda _: True, "data frame", wanted, reading)
        name = f"{wanted.name}, data frame {quote(title)}" if len(frames) > 1 else wanted.name
        frame = _frame(frames[title], name, reading)
    return frame_table(frame, name, reading)


def _parsed(raw: bytes, name: str) -> Any:
    from rdata import parser

    expanded = 0

    def checked(constructor: Any) -> Any:
        def expand(state: Any) -> Any:
            """R stores a sequence such as 1:1e9 as three numbers."""
            nonlocal expanded
            expanded += state.value[0]
            require_within_limit("rows", state.value[0], name, "Save the data frame alone, with saveRDS().")
            require_within_limit("cells", expanded, name, "Save the data frame alone, with saveRDS().")
            return constructor(state)

        return expand

    constructors = {
        kind: checked(constructor) if kind.startswith(b"compact_") else constructor
        for kind, constructor in parser.DEFAULT_ALTREP_MAP.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's extension
        return parser.parse_data(raw, altrep_constructor_dict=constructors).object


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The named items of a pairlist, as a workspace and an object's attributes are."""
    while node is not None and node.info.type.name == "LIST":
        item, rest = node.value
        yield _text((node.tag.referenced_object or node.tag).value) or "", item
        node = rest


def _text(string: Any) -> str | None:
    if string.value is None:
        return None
    try:
        return string.value.decode("cp1252" if string.info.gp & _LATIN_1 else "utf-8")
    except UnicodeError:
        return string.value.decode("latin-1")


def _texts(node: Any, attribute: str) -> list[str | None]:
    found = dict(_pairs(node.attributes)).get(attribute)
    return list(map(_text, found.value)) if found and found.info.type.name == "STR" else []


def _data_frames(root: Any) -> Iterator[tuple[str, Any]]:
    for title, node in _pairs(root) if root.info.type.name == "LIST" else [("", root)]:
        if "data.frame" in _texts(node, "class"):
            yield title or "data", node
        elif node.info.type.name == "VEC":
            for label, item in zip(_texts(node, "names") or range(1, len(node.value) + 1), node.value, strict=True):
                if "data.frame" in _texts(item, "class"):
                    yield f"{title}${label}" if title else str(label), item


def _frame(node: Any, name: str, reading: ReadContext) -> pd.DataFrame:
    vectors = []
    for label, column in zip(_texts(node, "names"), node.value, strict=True):
        is_matrix = "dim" in dict(_pairs(column.attributes))
        if column.info.type.name in ("LGL", "INT", "REAL", "STR") and not is_matrix:
            vectors.append((label, column))
        else:
            reading.note(f"{name}: column {quote(label)} holds a list or a matrix, and was left out.")
    require_table_within_limits(max((len(column.value) for _, column in vectors), default=0), len(vectors), name)
    frame = pd.DataFrame({position: _values(column) for position, (_, column) in enumerate(vectors)})
    frame.columns = [label or "" for label, _ in vectors]
    row_names = _texts(node, "row.names")
    return frame.set_axis(row_names) if row_names else frame


def _values(column: Any) -> Any:
    if column.info.type.name == "STR":
        return np.array(list(map(_text, column.value)), dtype=object)
    classes = _texts(column, "class")
    if "integer64" in classes:  # long tag numbers, kept in the bits of doubles
        numbers = column.value.view(np.int64)
        return np.where(numbers == np.iinfo(np.int64).min, "", numbers.astype(str))
    values = np.ma.filled(np.ma.asarray(column.value).astype(float), np.nan)
    if "factor" in classes:
        levels = np.array([None, *_texts(column, "levels")], dtype=object)
        return pd.Categorical(levels[np.nan_to_num(values).astype(int)])
    if "Date" in classes:
        return pd.to_datetime(np.floor(values), unit="D")
    if "POSIXct" in classes:
        # With no zone of its own R shows a time in the computer's, and so does this.
        zone = next(iter(_texts(column, "tzone")), None) or "tzlocal()"
        return pd.to_datetime(values, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    return values
