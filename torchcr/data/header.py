"""A grid to a table: find the header among titles, units and row names, or see that there is none."""

import re
from collections import Counter

import numpy as np

from torchcr.data.grid import SEPARATOR_NAMES, Grid
from torchcr.data.names import STRUCTURAL, fold, is_id_name
from torchcr.data.options import Reading
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError

_SAMPLE_ROWS = 200
_MOST_TITLE_ROWS = 40
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_CODE = re.compile(r"[012](?:[.,]0+)?(?:[eE][-+]?0+)?|true|false", re.IGNORECASE)
_DATE = re.compile(
    r"(?:\d{1,2}|\d{4})([-/. ]) ?(?:\d\d?|[^\W\d]+\.?)(?:\1|,) ?\d{1,4}(?:[T\s].*)?"
    r"|\d\d?[^\W\d]{3}\d{2,4}|[^\W\d]+\.? \d\d?\w*,? \d{4}.*"
)
_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average")
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|[kmµ]?g|[kcm]?m|[mµ]?l|°?c|%|days?|h|min|s|grams?|counts?|n|[dmy]{1,4}([-/.][dmy]{1,4}){2}|0/1",
    re.IGNORECASE,
)


def find_table(grid: Grid, reading: Reading, names: tuple[str, ...] = ()) -> Table:
    """The table in a grid. `names` are the user's own for a file with no header."""
    name = grid.source.rpartition(", ")[0]
    if not len(grid.lines):
        raise InputError(f"{name} is empty. Check that it was saved or exported in full.")
    rows = [grid.row(index) for index in range(min(_SAMPLE_ROWS, len(grid.lines)))]
    header, start = _locate(rows, spaced=grid.separator == " ")
    titles = start if header is None else header
    if titles:
        reading.note(
            f"{grid.source} {grid.lines[titles]} starts the table; {counted(titles, 'row')} above it taken as titles: "
            f"{listing((' '.join(filter(None, row)) for row in rows[:titles]), 3)}."
        )
    if header is not None and start < len(rows) and _is_units(rows[start]):
        reading.note(f"{grid.source} {grid.lines[start]} was taken as a row of units.")
        start += 1
    stop = len(grid.lines)
    if fold(next(filter(None, grid.row(stop - 1)))) in _SUMMARIES and stop > start:
        stop -= 1
        reading.note(f"{grid.source} {grid.lines[stop]} was taken as a summary of the rows above, and left out.")
    if start == stop:
        raise InputError(f"{name} has a header but no rows of data. Check that it was saved or exported in full.")
    body = grid.take(slice(start, stop))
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
    decimal = reading.decimal or ("," if grid.separator == ";" else None)
    return Table.of(name_columns(labels, body.columns, name, reading), grid.source, body.lines, decimal)


def name_columns(labels: list[str], columns: list[Cells], name: str, reading: Reading) -> dict[str, Cells]:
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
            label = f"V{position + 1}"
            reading.note(f"{name}: column {position + 1} has no name and is called {quote(label)}.")
        if label in named:
            if fold(label) in STRUCTURAL or re.search(r"\d", label):
                raise InputError(f"{name} has two columns called {quote(label)}. Rename or remove one.")
            reading.note(f"{name}: the second column called {quote(label)} is called '{label}_{position + 1}'.")
            label = f"{label}_{position + 1}"
        named[label] = cells
    return named


def _is_row_numbers(cells: Cells) -> bool:
    return len(cells.texts) == len(cells.codes) and all(re.fullmatch(r"0|[1-9]\d{0,6}", text) for text in cells.texts)


def _sort_of(text: str) -> str | None:
    if is_missing(text):
        return None
    if _CODE.fullmatch(text):
        return "code"
    if _DATE.fullmatch(text) and text.strip("012."):  # 10.1.01 is more likely a history with dots
        return "date"
    is_mistyped_history = len(text) > 2 and sum(map(text.count, "01.")) >= len(text) - 1
    return "number" if is_mistyped_history or _NUMBER.fullmatch(text) else "text"


def _column_sort(sorts: list[str | None]) -> str | None:
    tally = Counter(filter(None, sorts[len(sorts) // 2 :])) or Counter(filter(None, sorts[1:]))
    if 2 * (tally["code"] + tally["number"]) > tally.total():
        return "code" if tally["code"] >= 0.9 * tally.total() else "number"
    return "date" if 2 * tally["date"] > tally.total() else None


def _agreement(row: list[str | None], columns: list[str | None]) -> tuple[int, int]:
    """How many of a row's cells are like the values in their columns, and how many unlike."""
    alike = [
        sort == usual or (sort, usual) == ("code", "number")
        for sort, usual in zip(row, columns, strict=True)
        if sort and usual
    ]
    return sum(alike), len(alike) - sum(alike)


def _locate(rows: list[list[str]], *, spaced: bool) -> tuple[int | None, int]:
    """The header's row, if any, and the first row after it."""
    sorts = [[_sort_of(text) for text in row] for row in rows]
    columns = [_column_sort(list(column)) for column in zip(*sorts, strict=True)]
    typed = sum(map(bool, columns))
    filled = [sum(map(bool, row)) for row in rows]
    usual_fill = float(np.median(filled))
    candidates: list[tuple[bool, int, int, int]] = []
    data_rows, run = [], 0
    for index, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        alike, unlike = _agreement(sorts[index], columns)
        known = sum(fold(text) in STRUCTURAL or is_id_name(text) for text in row if text.isprintable() and text)
        if filled[index] == 2 and {"number", "date"} & set(sorts[index]):
            known = 0  # a detail of the export, such as "Year, 2020"
        fits = filled[index] >= max(min(usual_fill, 2), usual_fill / 2)
        is_header = unlike > alike or not typed or _counts_up(row, columns) or (known and unlike >= alike)
        if is_header and fits and not row[0].startswith("# ") and not (candidates and _is_units(row)):
            # Split at spaces, a long title has more cells than the table.
            is_full = filled[index] >= usual_fill - 1 and not (spaced and filled[index] > usual_fill)
            candidates.append((is_full, known, filled[index], index))
            run = 0
        elif alike and (2 * alike > typed or filled[index] >= usual_fill):
            data_rows.append(index)
            run += 1
            if run == 3:
                break
    if not candidates:
        return None, data_rows[0] if data_rows else 0
    best = max(candidates)
    # Among equals the header is the last before the data, unless it is a repeat or a faulty first row.
    equals = [index for *score, index in candidates if tuple(score) == best[:3]]
    header = equals[0] if best[1] or not typed else max(i for i in equals if i == equals[0] or i - 1 in equals)
    if not best[1] and any(index < header and filled[index] >= usual_fill for index in data_rows):
        return None, data_rows[0]
    return header, header + 1


def _counts_up(row: list[str], columns: list[str | None]) -> bool:
    """Whether the row numbers the occasions 1, 2, 3 above columns of zeros and ones."""
    above_codes = [text for text, sort in zip(row, columns, strict=True) if sort == "code" and text.isdigit()]
    numbers = list(map(str, range(len(above_codes) + 1)))
    return "3" in above_codes and above_codes in (numbers[1:], numbers[:-1])


def _is_units(row: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, row)) and all(is_missing(text) or _UNIT.fullmatch(text) for text in row)


def _label_bare_columns(body: Grid, name: str, names: tuple[str, ...], reading: Reading) -> list[str]:
    width = Counter(body.widths.tolist()).most_common(1)[0][0]
    width = max((position + 1 for position in range(width) if any(body.columns[position].texts)), default=1)
    if not names:
        reading.note(f"{name} has no header: its columns are called V1 to V{width}. {option('columns')} names them.")
        return [f"V{position + 1}" for position in range(width)]
    if len(names) != width:
        raise InputError(f"{name} has {counted(width, 'column')}, but {option('columns')} names {len(names)}.")
    return list(names)


def _align_header(labels: list[str], body: Grid) -> list[str]:
    """R's write.table leaves the row names out of the header, so each name belongs one column to the right."""
    one_short = (body.widths == len(labels) + 1).all() and any(body.columns[len(labels)].texts)
    first = body.columns[0]
    has_row_names = len(first.texts) == len(first.codes) and (_is_row_numbers(first) or not is_id_name(labels[0]))
    return ["", *labels] if one_short and has_row_names else labels


def _check_widths(body: Grid, labels: list[str], separator: str | None, reading: Reading) -> None:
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
            f"{remedy} quotes around any value that contains {SEPARATOR_NAMES.get(separator, quote(separator))}."
        )
    if short.any():
        reading.note(
            f"{body.source} {body.lines[short.argmax()]} has fewer than {width} cells "
            f"({counted(int(short.sum()), 'such row')}); the last columns were taken as empty."
        )
