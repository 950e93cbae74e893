"""The capture files of secr, openCR and DENSITY.

A line has a session, an animal, an occasion counted from 1, a detector or its coordinates, and any covariates. Text
after # is a comment, and so is the header, if there is one.
"""

import re
from dataclasses import replace

import numpy as np

from torchcr.data import names
from torchcr.data.numbers import is_mostly_numbers
from torchcr.data.table import Table
from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.times import dated_columns, find_date_columns
from torchcr.readers.options import ReadContext

_COMMENT = re.compile(r'(?m)(?:^"?|(?<=[ \t]))#.*$')
_COMMENT_LINE = re.compile(r"(?m)^#(?:[ \t#].*)?$")
_FIELD = re.compile(r'[^\s,;|"]+')
_OCCASION = re.compile(r"-?[1-9]\d{0,3}")
_HEADER = re.compile(r'(?im)^[ \t"]*#+[ \t,;"]*(session\b.*\bocc.*)$')
_DETECTOR_HEADER = re.compile(r"(?im)^#\s*(?:detector|trap(?:id)?)[\s,]+x[\s,]+y\b")
_SAMPLE_CHARACTERS = 20_000


def secr_text(text: str, name: str) -> tuple[str, tuple[str, ...]]:
    """The text without its comments, and the columns' names if a comment gives them. Other text is unchanged."""
    head = text[:_SAMPLE_CHARACTERS]
    if "#" not in head:
        return text, ()
    if _DETECTOR_HEADER.search(head):
        raise InputError(f"{name} is secr's layout of detectors, which torchcr does not use. Give the capture file.")
    lines = _COMMENT.sub("", head if head == text else head.rpartition("\n")[0]).splitlines()
    records = list(filter(None, map(_FIELD.findall, lines)))
    if not records or not all(len(fields) > 2 and _OCCASION.fullmatch(fields[2]) for fields in records):
        return text, ()
    if len(records) > 1 and len({fields[0] for fields in records}) == len(records):  # a column # numbers the rows
        return text, ()
    header = _HEADER.search(head)
    if header is None:
        words = _FIELD.findall(" ".join(_COMMENT_LINE.findall(head)))
        may_be_a_header = any(names.is_id_name(word) or names.fold(word) in names.STRUCTURAL for word in words)
        return text if may_be_a_header else _COMMENT_LINE.sub("", text), ()
    labels = _FIELD.findall(header[1])[: len(records[0])]
    unnamed = [f"V{position + 1}" for position in range(len(labels), len(records[0]))]
    return _COMMENT.sub("", text), (*labels, *unnamed)


def with_secr_columns(table: Table, reading: ReadContext) -> tuple[Table, ReadContext]:
    """A capture file with its columns named, and the options that its layout stands for. Others are unchanged."""
    if len(table.columns) < 3 or reading.history:
        return table, reading
    known = list(table.columns)
    if known[:3] == ["V1", "V2", "V3"] and not (reading.id or reading.time) and _has_secr_values(table):
        has_coordinates = len(known) > 4 and all(is_mostly_numbers(table, name) for name in known[3:5])
        usual = ["Session", "ID", "Occasion", *([] if has_coordinates else ["Detector"])]
        known = [*usual, *known[len(usual) :]][: len(known)]
        table = replace(table, columns=dict(zip(known, table.columns.values(), strict=True)))
    sessions, occasions = names.named({"session"}, known), names.named({"occasion", "occ"}, known)
    if len(sessions) != 1 or len(occasions) != 1:
        return table, reading
    session, occasion = sessions[0], occasions[0]
    is_in_order = (known[0], known[2]) == (session, occasion)
    if not is_in_order and (reading.time or reading.season or names.named(names.HISTORIES, known)):
        return table, reading
    animal = known[1] if is_in_order and not any(map(names.is_id_name, known[3:])) else None
    if reading.time and names.find_name(reading.time, known) != occasion:
        return table, reading
    if not reading.time and (find_date_columns(table) or names.named(names.TIMES, known) or dated_columns(table)):
        return table, reading
    several = len(table.columns[session].texts) > 1 and reading.season is None
    pooled = f" Each session is a season; {option('time', session)} makes each one occasion." if several else ""
    reading.note(f"{table.name} is laid out as a capture file of secr; {quote(occasion)} counts from 1.{pooled}")
    season = session if several else reading.season
    return table, replace(reading, id=reading.id or animal, time=occasion, season=season, counts_occasions=True)


def _has_secr_values(table: Table) -> bool:
    """With no header: a few sessions, more animals, some of which recur, and occasions from about 1."""
    sessions, animals, occasions = (table.columns[name].texts for name in ("V1", "V2", "V3"))
    if not all(map(_OCCASION.fullmatch, occasions)) or any(re.fullmatch(r"[01.]{3,}|0[01]", text) for text in sessions):
        return False
    numbers = np.unique(np.abs(occasions.astype(int)))
    are_counted = len(numbers) > 1 and numbers[0] <= 3 and 3 * len(numbers) >= numbers[-1]
    are_measured = any(re.fullmatch(r"\d+[.,]\d+", text) for text in animals)
    are_animals = max(len(sessions), 2) < len(animals) and not are_measured
    return are_counted and are_animals and (len(animals) < len(table) or len(sessions) == 1)
