"""Program MARK's .inp files to a table with a history, a frequency, a group and covariates."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from torchcr.data.names import FREQUENCIES, HISTORIES, LOSSES, named
from torchcr.data.numbers import parse_numbers
from torchcr.data.table import Cells, Table
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.files.delimited import RawTable, gather
from torchcr.readers.layouts.frequencies import records_by_group
from torchcr.readers.options import ReadContext

_OTHER_DATA_TYPES = {
    r"recovery\s+matrix": "a recovery matrix (dead recoveries)",
    r"known\s+fate": "known-fate data",
    r"nest\s+survival": "nest-survival data",
    r"(?:un)?marked\s+(?:seen|unidentified)|known\s+marks": "mark-resight data",
    r"proc\s+\w+|glabel": "commands for MARK or RELEASE around its data",
}
COMMENT = re.compile(r"/\*(?:.*?\*/|.*)", re.DOTALL)


def looks_like_inp(text: str) -> bool:
    """Whether a file with another extension starts as an .inp file does."""
    return bool(re.match(r"\s*(?:/\*|[0-9A-Za-z.?]{2,}(?:[ \t]+-?[\d.]+)+[ \t]*;[ \t]*(?:\n|/\*|$))", text[:20_000]))


def read_inp(text: str, name: str, reading: ReadContext) -> Table:
    """A row for each record and group that has a count."""
    body, comments = without_comments(text, name)
    for pattern, description in _OTHER_DATA_TYPES.items():
        if found := re.search(rf"(?im)^[ \t]*(?:{pattern})", body):
            line = body.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{name}, line {line}: {quote(found[0].strip())} shows that this file holds {description}. "
                "torchcr reads live encounter histories only: a history, its counts and a semicolon on each line."
            )
    grid = gather(_records(body), f"{name}, line")
    _check_records(grid, name)
    fields = {f"field {position + 1}": cells for position, cells in enumerate(grid.columns)}
    table = Table.of(fields, grid.source, grid.lines, reading.decimal)
    values = np.column_stack([parse_numbers(table, field, strict=False) for field in list(fields)[1:]])
    groups, covariates = _name_fields(values, name, reading)
    for field, cells in list(fields.items())[1 : 1 + len(groups)]:
        table.refuse(
            field,
            ~cells.test(re.compile(r"[-+]?(?:\d{1,2}|[1-9]\d*)(?:\.0*)?").fullmatch),
            f"is not a count of animals. Check the record, or name the covariates with {option('columns')}.",
        )
    counts = values[:, : len(groups)]
    record, group = records_by_group(counts)
    columns = {"ch": grid.columns[0].take(record), "freq": Cells.of(counts[record, group])}
    labels = [comments.get(line, "") for line in grid.lines.tolist()]
    if all(labels) and len(set(labels)) == len(labels) == len(record):
        columns["id"] = Cells.of(labels)
    if len(groups) > 1 or reading.groups:
        columns["group"] = Cells.of(np.array(groups, dtype=object)[group], is_factor=True)
    for covariate, cells in zip(covariates, grid.columns[1 + len(groups) :], strict=True):
        if covariate in columns or named(HISTORIES | FREQUENCIES | LOSSES, [covariate]):
            raise InputError(f"{option('columns')} names {quote(covariate)}, which is taken. Use another name.")
        columns[covariate] = cells.take(record)
    return Table.of(columns, grid.source, grid.lines[record], reading.decimal)


def without_comments(text: str, name: str) -> tuple[str, dict[int, str]]:
    """The text with its lines where they were, and the comments that open a record's line, which are ids."""
    comments: dict[int, str] = {}
    line, position = 1, 0

    def blank(comment: re.Match[str]) -> str:
        nonlocal line, position
        line += text.count("\n", position, comment.start())
        position = comment.start()
        inner = comment[0][2:-2]
        # An unclosed comment would otherwise hide every record up to the end of the next one.
        if not comment[0][2:].endswith("*/") or re.search(r"[01.]{2}\s+-?\d[^\n]*;(?s:.*)/\*", inner):
            raise InputError(f"{name}, line {line}: a comment opens with /* and is not closed. End it with */.")
        if "\n" not in inner and not text[max(0, position - 40) : position].rpartition("\n")[2].strip():
            comments[line] = inner.strip()
        return " " + "\n" * inner.count("\n")

    return COMMENT.sub(blank, text), comments


def _records(body: str) -> Iterator[tuple[int, list[str]]]:
    ending = ";" if ";" in body else "\n"
    line = 1
    for record in body.split(ending):
        if fields := record.split():
            yield line + record.count("\n", 0, record.index(fields[0])), fields
        line += record.count("\n") + (ending == "\n")


def _check_records(grid: RawTable, name: str) -> None:
    if not len(grid.lines):
        raise InputError(f"{name} holds no encounter histories. Check that it was saved in full.")
    usual = Counter(grid.widths.tolist()).most_common(1)[0][0]
    faulty = (grid.widths != usual) | (grid.widths < 2)
    if faulty.any():
        row = int(faulty.argmax())
        raise InputError(
            f"{grid.source} {grid.lines[row]}: the record {quote(' '.join(grid.row(row)).strip())} has "
            f"{counted(grid.widths[row], 'field')} where {max(usual, 2)} are expected. Each record is a history, a "
            "count for each group and any covariates, and ends with a semicolon; other text goes between /* and */."
        )


def _name_fields(values: np.ndarray, name: str, reading: ReadContext) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the groups and of the covariates that follow each history."""
    width = values.shape[1]
    n_groups = len(reading.groups) or (width - len(reading.columns) if reading.columns else _count_groups(values))
    if n_groups is None:
        raise InputError(
            f"{name}: each history is followed by {width} numbers, which could be counts for several groups or a "
            f"count and covariates. Name the groups with {option('groups', 'A,B')}, "
            f"or the covariates with {option('columns', 'mass,length')}, or both."
        )
    if not 0 < n_groups <= width or (reading.columns and n_groups + len(reading.columns) != width):
        raise InputError(
            f"{name}: each history is followed by {counted(width, 'number')}, but {option('groups')} and "
            f"{option('columns')} name {counted(len(reading.groups), 'group')} and "
            f"{counted(len(reading.columns), 'covariate')}. There is a count for each group, then the covariates."
        )
    groups = reading.groups or tuple(f"group{number + 1}" for number in range(n_groups))
    covariates = reading.columns or tuple(f"cov{number + 1}" for number in range(width - n_groups))
    if len(set(groups)) < len(groups) or not all((*groups, *covariates)):
        raise InputError(f"{option('groups')} or {option('columns')} has a repeated or empty name. Name each once.")
    parts = [f"counts for the groups {listing(groups)}" if n_groups > 1 else "one count"]
    parts += [f"the covariates {listing(covariates)}"] if covariates else []
    advice = f" {option('groups')} and {option('columns')} name them." if width > 1 else ""
    advice = "" if reading.groups or reading.columns else advice
    reading.note(f"{name} is a MARK .inp file; each history has {' and '.join(parts)}.{advice}")
    return groups, covariates


def _count_groups(values: np.ndarray) -> int | None:
    """How many of the leading fields are counts, where only one answer is plausible."""
    whole = (np.isnan(values) | (values == np.round(values))).all(axis=0)
    leading = int(np.cumprod(whole).sum())
    if leading <= 1:
        return 1
    values = values[(values[:, :leading] != 0).any(axis=1)]  # a record with no animals tells nothing
    groups_so_far = np.cumsum(values[:, :leading] != 0, axis=1)
    for width in range(leading, 0, -1):
        if (groups_so_far[:, width - 1] == 1).all():
            one_animal_each = (np.abs(values[:, :width]) <= 1).all()
            return width if width == leading or one_animal_each else None
    return None
