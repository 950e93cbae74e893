"""Delimited text to a grid of cells, before anything is known about its header."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice, zip_longest

import numpy as np

from torchcr.data.table import Cells, tidied
from torchcr.errors import InputError
from torchcr.readers.limits import require_table_within_limits

SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_ROWS_PER_CHUNK = 100  # few enough that a chunk never sets off the garbage collector
_SAMPLE_LINES = 300


@dataclass(frozen=True, eq=False)
class RawTable:
    """The rows of a file that hold anything, padded to one width."""

    source: str  # ends with its word for a row: "birds.csv, line"
    columns: list[Cells]
    lines: np.ndarray  # (rows,) where each row starts
    widths: np.ndarray  # (rows,) cells before padding
    separator: str | None = None

    def row(self, index: int) -> list[str]:
        """The texts of one row."""
        return [cells[index] for cells in self.columns]

    def take(self, rows: np.ndarray | slice) -> "RawTable":
        """Some of the rows."""
        columns = [cells.take(rows) for cells in self.columns]
        return RawTable(self.source, columns, self.lines[rows], self.widths[rows], self.separator)


def gather(rows: Iterable[tuple[int, list[str]]], source: str, separator: str | None = None) -> RawTable:
    """A grid from numbered rows. They are coded a chunk at a time, so a repeated text is held once."""
    indexes: list[defaultdict[str, int]] = []
    codes: list[list[np.ndarray]] = []
    lines: list[int] = []
    widths: list[int] = []
    remaining = iter(rows)
    while chunk := list(islice(remaining, _ROWS_PER_CHUNK)):
        numbers, cells = zip(*chunk, strict=True)
        width, height = max(len(indexes), *map(len, cells)), len(lines) + len(chunk)
        require_table_within_limits(height, width, f"{source} {numbers[-1]}")
        while len(indexes) < width:
            indexes.append(defaultdict(count(1).__next__, {"": 0}))
            codes.append([np.zeros(len(lines), dtype=np.int32)])
        columns = zip_longest(*cells, [""] * width, fillvalue="")
        for index, coded, column in zip(indexes, codes, columns, strict=True):
            coded.append(np.fromiter(map(index.__getitem__, column), dtype=np.int32, count=len(chunk)))
        lines.extend(numbers)
        widths.extend(map(len, cells))
    tidy_columns = [tidied(list(index), np.concatenate(coded)) for index, coded in zip(indexes, codes, strict=True)]
    filled = np.zeros(len(lines), dtype=bool)
    for tidy_column in tidy_columns:
        filled |= tidy_column.codes != 0
    return RawTable(source, tidy_columns, np.array(lines, dtype=int), np.array(widths, dtype=int), separator).take(
        filled
    )


def split_text(text: str, name: str) -> RawTable:
    """The grid of a text file, whichever separator it uses."""
    declared = re.match(r'"?sep=([,;|\t ])"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    separator = declared[1] if declared else _find_separator(text)
    grid = gather(_rows(text, separator, name), f"{name}, line", separator)
    _refuse_swallowed_rows(grid, separator)
    return grid


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _rows(text: str, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    lines = _lines(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    start = 1
    try:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        for row in reader:
            if separator == " " and reader.line_num > start:
                raise csv.Error
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise _open_quote(f"{name}, line {start}") from None


def _open_quote(place: str) -> InputError:
    return InputError(f'{place}: a cell does not end, probably because a quote (") is not closed. Close or remove it.')


def _refuse_swallowed_rows(grid: RawTable, separator: str) -> None:
    for cells in grid.columns:
        if "\n" not in "".join(cells.texts):
            continue
        swallowed = cells.test(lambda text: "\n" in text and _holds_rows(text, separator, grid))
        if swallowed.any():
            raise _open_quote(f"{grid.source} {grid.lines[swallowed.argmax()]}")


def _holds_rows(text: str, separator: str, grid: RawTable) -> bool:
    return text.count(separator) >= grid.widths[:_SAMPLE_LINES].max() - 1


def _find_separator(text: str) -> str:
    lines = islice((line for line in _lines(text) if line.strip() and not line.startswith("#")), _SAMPLE_LINES)
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    if not sample:
        return ","
    words = {len(line.split()) for line in sample}
    spaced_evenly = len(words) == 1 and words != {1}
    best, best_score = None, (0.0, 0.0)
    for separator in "\t;,|":
        counts = [line.rstrip(" \t\n" if spaced_evenly else "\n").count(separator) for line in sample]
        present = [number for number in counts if number]
        if 2 * len(present) < len(counts) or (spaced_evenly and not counts[0]):
            continue
        score = (round(len(present) / len(counts), 3), Counter(present).most_common(1)[0][1] / len(present))
        # Decimal commas are as regular as separators, so in a tie the comma loses.
        if score[0] > best_score[0] or (score > best_score and separator != ","):
            best, best_score = separator, score
    if best:
        return best
    spaced = [line for line in sample if len(line.split()) > 1]
    # A single column of dates such as '3 May 2020' has spaces everywhere but in its header.
    return " " if 2 * len(spaced) > len(sample) and not _is_one_column(sample) else ","


def _is_one_column(sample: list[str]) -> bool:
    return len(sample[0].split()) == 1 and sample[0].strip().casefold() in ("date", "ch", "history")
