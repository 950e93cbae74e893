"""The headed files of U-CARE and E-SURGE, whose labels say what each column is.

`H:` is the histories or one occasion of them, `S:` a count of animals, `RC:` right censoring, `$COV:` a category and
`COV:` a number. A name may follow the colon.
"""

import re
from dataclasses import replace

import numpy as np

from torchcr.data.numbers import parse_numbers
from torchcr.data.table import Cells, Table
from torchcr.data.wording import listing, quote
from torchcr.errors import InputError
from torchcr.readers.options import ReadContext
from torchcr.readers.programs.inp import COMMENT, without_comments

_LABEL = re.compile(r"(H|S|RC|LC|\$?COV) ?:(.*)", re.IGNORECASE)
_HEADER = re.compile(r'(?im)^(?:[ \t,;|"]*(?:S|RC|LC|\$?COV):[^\s,;|"]*)*[ \t,;|"]*H:(?![\\/])')


def looks_headed(text: str) -> bool:
    """Whether a line near the top of a text is such a header."""
    head = text[:20_000]
    return ("H:" in head or "h:" in head) and bool(_HEADER.search(COMMENT.sub("", head)))


def headed_text(text: str, name: str) -> str:
    """The text without its comments, and without the semicolons that end records taken over from MARK."""
    text = without_comments(text, name)[0]
    return text if re.search(r";[ \t]*[^\s;]", text) else text.replace(";", "")


def with_headed_labels(table: Table, reading: ReadContext) -> tuple[Table, ReadContext]:
    """A headed table under plain names, and the options that its labels stand for. Any other table is unchanged."""
    labels = {name: match for name in table.columns if (match := _LABEL.fullmatch(name))}
    by_role: dict[str, list[str]] = {}
    for name, label in labels.items():
        by_role.setdefault(label[1].upper(), []).append(name)
    if "H" not in by_role:
        return table, reading
    first = next(iter(table.columns.values()))
    table = table.take(~first.test(lambda text: text.startswith("/*")))  # comments that are rows of a sheet
    if not len(table):
        raise InputError(f"{table.name} has a header but no histories. Check that it was saved in full.")
    own = {name: label[2].strip() for name, label in labels.items()}
    plain = {name: own[name] for role in ("COV", "$COV") for name in by_role.get(role, ())}
    plain |= _set_names(by_role["H"], own, "ch", "H") | _set_names(by_role.get("S", []), own, "freq", "group")
    columns: dict[str, Cells] = {}
    for name, cells in table.columns.items():
        if not plain.get(name) or plain[name] in columns or plain[name] in table.columns:
            plain[name] = name
        columns[plain[name]] = replace(cells, is_factor=True) if name in by_role.get("$COV", ()) else cells
    for name in by_role.get("RC", ())[:1]:
        del columns[name]
        columns["lost"] = _censored(table, name)
    for name in by_role.get("LC", ()):
        reading.note(f"{table.name}: left censoring is not modelled, so {quote(name)} is only a covariate.")
    histories, counts = ([plain[name] for name in by_role.get(role, ())] for role in ("H", "S"))
    counted = f", and {listing(by_role['S'])} the animals that have each" if counts else ""
    reading.note(f"{table.name} is a headed file of U-CARE or E-SURGE: 'H:' gives the histories{counted}.")
    history = tuple(plain.get(name, name) for name in reading.history) or tuple(histories)
    freq = plain.get(reading.freq, reading.freq) if reading.freq else ",".join(counts) or "none"
    return replace(table, columns=columns), replace(reading, history=history, freq=freq)


def _set_names(names: list[str], own: dict[str, str], single: str, stem: str) -> dict[str, str]:
    """Names for the columns of one role: their own, if each has one, and otherwise numbered."""
    if len(names) == 1:
        return {names[0]: single}
    if all(own[name] and not re.search(r"^_\d+$|,", own[name]) for name in names):
        return {name: own[name] for name in names}
    return {name: f"{stem}{position + 1}" for position, name in enumerate(names)}


def _censored(table: Table, name: str) -> Cells:
    values = np.abs(np.nan_to_num(parse_numbers(table, name)))
    complaint = "is not a censoring that torchcr models. Write -1 for a loss at the last capture, or 0."
    table.refuse(name, ~np.isin(values, (0, 1)), complaint)
    return Cells.of(values)
