"""Ringing records in the EURING Exchange Code 2000+ (60 fields) or 2020 (64), a line for each encounter."""

import re

import numpy as np

from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import counted, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.dates import as_dates, day_number
from torchcr.readers.files.delimited import RawTable, gather
from torchcr.readers.files.header import without_footer
from torchcr.readers.options import ReadContext

# Counted from 1, as in the code's manual. Species, sex and age are given by the finder and then by the scheme.
_FIELDS = {
    "scheme": 1, "method": 2, "ring": 3, "metal ring": 5, "species": 7, "manipulated": 9, "sex": 13, "age": 15,
    "date": 21, "date accuracy": 22, "place": 24, "condition": 27, "wing": 34, "mass": 37, "fat": 48,
}  # fmt: skip
_CORE_FIELDS = 33  # the rest are optional
_UNKNOWN = {"species": "", "sex": "U", "age": "0"}
_STATUS = {
    "0": "unknown, taken as dead",
    **dict.fromkeys("123", "found dead"),
    **dict.fromkeys("56", "not released"),
    **dict.fromkeys("4789", "alive"),
}
_PIPED_RECORD = re.compile(r"(?m)^[A-Za-z]{3}\|[A-Z]\d\|(?:[^|\n]*\|){18}\d{7,8}\|")
_MOST_TITLE_ROWS = 40


def split_euring(text: str, name: str) -> RawTable | None:
    """The fields of records that are separated by bars. The code has no quoting, so a remark may hold anything."""
    if not _PIPED_RECORD.search(text[:20_000]):
        return None
    lines = enumerate(text.split("\n"), start=1)
    return gather(((n, line.split("|")) for n, line in lines if not line.startswith("```")), f"{name}, line", "|")


def euring_table(grid: RawTable, reading: ReadContext) -> Table | None:
    """A row per encounter, with a `status` for the bird's condition; None if these are not such records."""
    if len(grid.columns) < _FIELDS["condition"] or not len(grid.lines):
        return None
    top = grid.take(slice(_MOST_TITLE_ROWS))
    is_record = _matches(top, "method", r"[A-Z]\d") & _matches(top, "date", r"\d{7,8}")
    is_record &= _matches(top, "condition", r"\d") | _matches(top, "scheme", "[A-Z]{3}")
    if not is_record.any():
        return None
    start = int(is_record.argmax())
    is_title = grid.columns[_FIELDS["date"] - 1].take(slice(start)).test(lambda text: not text[:1].isdigit())
    start = start if is_title.all() else int(is_title.argmin())
    if start:
        reading.note(f"{grid.source} {grid.lines[start]} starts the records; {counted(start, 'row')} above left out.")
    grid = without_footer(grid, start, reading)
    faulty = ~(_matches(grid, "scheme", "[A-Z]{3}") & _matches(grid, "date", r"\d{7,8}"))
    faulty |= grid.widths < (_CORE_FIELDS if grid.separator else 0)
    if faulty.any():
        raise InputError(
            f"{grid.source} {grid.lines[faulty.argmax()]} is not a EURING record, as the others are: it needs a scheme "
            f"in field 1, a date as DDMMYYYY in field 21 and {_CORE_FIELDS} fields or more. Correct or remove it."
        )
    fields = Table.of({name: _field(grid, name) for name in _FIELDS}, grid.source, grid.lines, reading.decimal)
    reading.note(
        f"{fields.name} holds EURING records. Species, sex and age are the scheme's conclusions, and 'status' is from "
        "the condition: 0 to 3 are dead, and 5 and 6 were not released."
    )
    status = _status(fields)
    alive = status.test(lambda text: "dead" not in text)
    _note_doubts(fields, alive, reading)
    columns = {"ring": _rings(fields), "date": _dates(fields, alive), "status": status}
    for name in ("species", "age", "sex", "condition", "place"):
        columns[name] = Cells(fields.columns[name].texts, fields.columns[name].codes, is_factor=True)
    columns |= {name: fields.columns[name] for name in ("wing", "mass", "fat")}
    return Table.of(columns, grid.source, grid.lines, reading.decimal)


def _matches(grid: RawTable, name: str, pattern: str) -> np.ndarray:
    return _field(grid, name).test(re.compile(pattern).fullmatch)


def _code(text: str) -> str:
    return text.upper().removesuffix(".0")


def _field(grid: RawTable, name: str) -> Cells:
    if _FIELDS[name] > len(grid.columns):
        return Cells.blank(len(grid.lines))
    cells = grid.columns[_FIELDS[name] - 1].rewritten(_code)
    if name not in _UNKNOWN:
        return cells
    mentioned, concluded = (each.texts[each.codes] for each in (cells, grid.columns[_FIELDS[name]]))
    cells = Cells.of(np.where(grid.columns[_FIELDS[name]].test(is_missing), mentioned, concluded))
    width = 5 if name == "species" else 1  # a spreadsheet strips the zeros of 01860
    return cells.rewritten(lambda text: "" if _code(text) in ("", _UNKNOWN[name]) else _code(text).zfill(width))


def _status(fields: Table) -> Cells:
    condition = fields.columns["condition"]
    fields.refuse("condition", ~condition.test(_STATUS.__contains__), "is not a EURING condition. Write 0 to 9.")
    status = np.array([_STATUS[text] for text in condition.texts], dtype=object)[condition.codes]
    in_the_hand = fields.columns["manipulated"].test({"R", "E"}.__contains__)  # a ringing accident, or euthanised
    status[in_the_hand & condition.test({"1", "2"}.__contains__)] = "died on capture"
    return Cells.of(status)


def _rings(fields: Table) -> Cells:
    """Two schemes may use one number."""
    scheme, ring = fields.columns["scheme"], fields.columns["ring"]
    if len(scheme.texts) == 1:
        return ring
    named = scheme.texts[scheme.codes] + " " + ring.texts[ring.codes]
    return Cells.of(np.where(ring.test(lambda text: text.strip(".-")), named, ""))


def _dates(fields: Table, alive: np.ndarray) -> Cells:
    cells = fields.columns["date"]
    days = np.array([day_number(int(text[-4:]), int(text[-6:-4]), int(text[:-6])) for text in cells.texts])
    fields.refuse("date", np.isnan(days)[cells.codes] & alive, "is not a date as DDMMYYYY. Correct it.")
    texts = np.where(np.isnan(days), "", as_dates(np.nan_to_num(days)).astype(str))
    return Cells.indexed(texts.tolist(), cells.codes)


def _note_doubts(fields: Table, alive: np.ndarray, reading: ReadContext) -> None:
    if (inexact := alive & ~fields.columns["date accuracy"].test("0".__eq__)).any():
        reading.note(
            f"{fields.place(inexact.argmax())}: the date is not known to the day, and was used as given "
            f"({counted(int(inexact.sum()), 'such record')}). {option('pool')} makes longer occasions."
        )
    if (changed := fields.columns["metal ring"].test({"5", "7"}.__contains__)).any():
        row = changed.argmax()
        reading.note(
            f"{fields.place(row)}: {quote(fields.columns['ring'][row])} replaced or joined another ring "
            f"({counted(int(changed.sum()), 'such record')}). Give such a bird one number in all its records."
        )
