"""A grid to a table: name the columns, and leave out titles, totals and row names."""

import re
from collections import Counter

import numpy as np

from torchcr.data.names import fold, is_id_name, words
from torchcr.data.numbers import is_number
from torchcr.data.table import Cells, Table
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.files.delimited import SEPARATOR_NAMES, RawTable
from torchcr.readers.files.titles import is_units, locate_header, sort_of
from torchcr.readers.options import ReadContext

_SAMPLE_ROWS = 200
_MOST_FOOTER_ROWS = 40
_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average")


def find_table(grid: RawTable, reading: ReadContext, names: tuple[str, ...] | None) -> Table:
    """The table in a grid. `names` are the user's own for a file with no header; None where none can be given."""
    name = grid.source.rpartition(", ")[0]
    if not len(grid.lines):
        raise InputError(f"{name} is empty. Check that it was saved or exported in full.")
    rows = [grid.row(index) for index in range(min(_SAMPLE_ROWS, len(grid.lines)))]
    header, start = locate_header(rows, spaced=grid.separator == " ")
    titles = start if header is None else header
    if titles:
        reading.note(
            f"{grid.source} {grid.lines[titles]} starts the table; {counted(titles, 'row')} above it taken as titles: "
            f"{listing((' '.join(filter(None, row)) for row in rows[:titles]), 3)}."
        )
    if header is not None and start < len(rows) and is_units(rows[start]):
        reading.note(f"{grid.source} {grid.lines[start]} was taken as a row of units.")
        start += 1
    body = without_footer(grid, start, reading)
    if header is not None:
        body = _without_repeated_headers(body, rows[header], reading)
    if not len(body.lines):
        raise InputError(f"{name} has a header but no rows of data. Check that it was saved or exported in full.")
    if header is None:
        labels = _label_bare_columns(body, name, names, reading)
    elif names:
        raise InputError(
            f"{grid.source} {grid.lines[header]} already names the columns. "
            f"Leave out {option('columns')}, which is for .inp files and files with no header."
        )
    else:
        labels = _align_header(rows[header][: grid.widths[header]], body)
    _check_widths(body, labels, grid.separator, reading)
    decimal = reading.decimal or ("," if grid.separator == ";" and _has_decimal_commas(body) else None)
    return Table.of(name_columns(labels, body.columns, name, reading), grid.source, body.lines, decimal)


def name_columns(labels: list[str], columns: list[Cells], name: str, reading: ReadContext) -> dict[str, Cells]:
    """Columns by name, without the empty nameless ones and the row numbers that R and pandas write."""
    named: dict[str, Cells] = {}
    for position, (label, cells) in enumerate(zip(labels, columns, strict=False)):
        label = " ".join(label.split())
        if label in ("", "Unnamed: 0"):
            if not any(cells.texts):
                continue
            if position == 0 and _is_row_numbers(cells):
                reading.note(f"{name}: the first column has no name and was taken as row numbers.")
                continue
            is_ids = position == 0 and len(cells.texts) == len(cells.codes) and not any(map(is_id_name, labels))
            label = (
                "id" if is_ids and not any(sort_of(text) == "date" for text in cells.texts[:50]) else f"V{position + 1}"
            )
            reading.note(f"{name}: column {position + 1} has no name and is called {quote(label)}.")
        if label in named:
            earlier = named[label]
            if (earlier.texts[earlier.codes] != cells.texts[cells.codes]).any():
                reading.repeated_names.add((name, label))
            if not label.endswith(":"):  # a headed file repeats its labels
                reading.note(f"{name}: the second column called {quote(label)} is called '{label}_{position + 1}'.")
            label = f"{label}_{position + 1}"
        named[label] = cells
    return named


def without_footer(grid: RawTable, start: int, reading: ReadContext) -> RawTable:
    """The rows from `start` on, without the totals and remarks that stand below the data."""
    stop = len(grid.lines)
    while stop > max(start, len(grid.lines) - _MOST_FOOTER_ROWS):
        first, *others = filter(None, grid.row(stop - 1))
        is_remark = not others and len(grid.columns) > 1 and len(re.findall(r"[^\W\d]{2,}", first)) > 2
        if not (is_remark or fold(first) in _SUMMARIES or (words(first)[:1] == ("total",) and " " in first)):
            break
        stop -= 1
    if stop < len(grid.lines):
        reading.note(
            f"{grid.source} {grid.lines[stop]} ends the table; {counted(len(grid.lines) - stop, 'row')} left out as "
            f"totals or remarks, starting {quote(next(filter(None, grid.row(stop))))}."
        )
    return grid.take(slice(start, stop))


def _without_repeated_headers(body: RawTable, header: list[str], reading: ReadContext) -> RawTable:
    """Files that were joined end to end, and sheets laid out for printing, repeat their header."""
    repeats = np.full(len(body.lines), not all(sort_of(label) in (None, "code") for label in header))
    for label, cells in zip(header, body.columns, strict=True):
        repeats &= (cells.texts == label)[cells.codes]
    if not repeats.any():
        return body
    reading.note(
        f"{body.source} {body.lines[repeats.argmax()]} repeats the header; "
        f"{counted(int(repeats.sum()), 'such row')} left out."
    )
    return body.take(~repeats)


def _has_decimal_commas(body: RawTable) -> bool:
    return any("," in text and is_number(text) for cells in body.columns for text in cells.texts[:_SAMPLE_ROWS])


def _is_row_numbers(cells: Cells) -> bool:
    return len(cells.texts) == len(cells.codes) and all(map(re.compile(r"0|[1-9]\d{0,6}").fullmatch, cells.texts))


def _label_bare_columns(body: RawTable, name: str, names: tuple[str, ...] | None, reading: ReadContext) -> list[str]:
    width = Counter(body.widths.tolist()).most_common(1)[0][0]
    width = max((position + 1 for position in range(width) if any(body.columns[position].texts)), default=1)
    if not names:
        remedy = "" if names is None else f" {option('columns')} names them."
        reading.note(f"{name} has no header: its columns are called V1 to V{width}.{remedy}")
        return [f"V{position + 1}" for position in range(width)]
    if len(names) != width:
        raise InputError(f"{name} has {counted(width, 'column')}, but {option('columns')} names {len(names)}.")
    return list(names)


def _align_header(labels: list[str], body: RawTable) -> list[str]:
    """R's write.table leaves the row names out of the header, so each name belongs one column to the right."""
    is_secr = labels[0] == "#" and fold("".join(labels[1:2])) == "session" and not _is_row_numbers(body.columns[0])
    if is_secr:  # whose comment need not name the covariates
        return [*labels[1:], *[""] * (len(body.columns) - len(labels) + 1)]
    if labels[0] == "#" and (body.widths == len(labels) - 1).all():  # a header written as a comment
        return labels[1:]
    one_short = (body.widths == len(labels) + 1).all() and any(body.columns[len(labels)].texts)
    first = body.columns[0]
    if one_short and len(first.texts) == len(first.codes) and (_is_row_numbers(first) or not is_id_name(labels[0])):
        return ["", *labels]
    return labels


def _check_widths(body: RawTable, labels: list[str], separator: str | None, reading: ReadContext) -> None:
    if separator is None:  # in a sheet no cell can slip into its neighbour's place
        labels.extend([""] * (len(body.columns) - len(labels)))
        return
    while len(labels) > 1 and not labels[-1] and not (body.widths == len(labels)).all():
        labels.pop()
    width = len(labels)
    overfull = np.zeros(len(body.lines), dtype=bool)
    for cells in body.columns[width:]:
        overfull |= cells.test(bool)
    short = body.widths < width
    faulty = overfull | short if separator == " " else overfull
    if faulty.any():
        row = int(faulty.argmax())
        remedy = "Write NA for a missing value, and put" if separator == " " else "Put"
        raise InputError(
            f"{body.source} {body.lines[row]} has {counted(body.widths[row], 'cell')} where the table has {width}: "
            f"{quote(separator.join(body.row(row)[: body.widths[row]]))}. "
            f"{remedy} quotes around any value that contains {SEPARATOR_NAMES[separator]}."
        )
    if short.any():
        reading.note(
            f"{body.source} {body.lines[short.argmax()]} has fewer than {width} cells "
            f"({counted(int(short.sum()), 'such row')}); the last columns were taken as empty."
        )
