"""Histories to a matrix of codes, from a column of text or from a column per occasion."""

import re
import unicodedata

import numpy as np

from torchcr.data.numbers import is_number
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import counted, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.rounding import SAVE_AS_TEXT, SPREADSHEET_DIGITS, is_cut_short, is_scientific
from torchcr.readers.cells.ticks import ticks_as_codes
from torchcr.readers.limits import require_within_limit
from torchcr.readers.options import ReadContext

# BLANK is an empty cell; BEYOND pads a history that is shorter than another season's.
NOT_CAUGHT, CAUGHT, RESIGHTED, DOT, BLANK, STRAY, BEYOND = range(7)
_WORDS = {"true": CAUGHT, "false": NOT_CAUGHT, "yes": CAUGHT, "no": NOT_CAUGHT, "y": CAUGHT, "n": NOT_CAUGHT}
UNRECORDED = "?"  # a capture in multistate data, with no state
STATES_HINT = f"If the codes are the states of multistate data, use {option('states')}."
_CODES_HINT = "1 is caught, 0 not caught, 2 resighted and a dot not sampled."


def cell_codes(cells: Cells, *, counts: bool = False) -> np.ndarray:
    """(rows,) the code of each cell of one occasion. With `counts`, any positive number is a capture."""
    if len(cells.texts) > 1000:
        return np.full(len(cells.codes), STRAY, dtype=np.int8)
    return np.array([_cell_code(text, counts) for text in cells.texts], dtype=np.int8)[cells.codes]


def _cell_code(text: str, counts: bool) -> int:
    if is_missing(text):
        return DOT if text else BLANK
    try:
        value = float(unicodedata.normalize("NFKC", text).replace(",", ".")) if is_number(text) else None
    except ValueError:
        value = None
    if value is None:
        return _WORDS.get(text.casefold(), STRAY)
    if re.match(r"0\d", text) or value % 1 != 0:  # 001 is a history or an id
        return STRAY
    return CAUGHT if counts and value > 0 else int(value) if value in (0, 1, 2) else STRAY


def without_negative_codes(table: Table, columns: tuple[str, ...], reading: ReadContext) -> tuple[Table, np.ndarray]:
    """The table with 1 for -1, and (rows,) bool: the losses, if each -1 is its animal's last detection."""
    signed = [name for name in columns if "-1" in table.columns[name].texts]
    if signed:
        negative = np.column_stack([table.columns[name].test("-1".__eq__) for name in columns])
        later = np.column_stack([cell_codes(table.columns[name]) for name in columns])
        later = np.where(negative.cumsum(axis=1) > negative, later, NOT_CAUGHT)
        if np.isin(later, (NOT_CAUGHT, DOT, BLANK)).all():
            lost = negative.sum(axis=1) > 0
            reading.note(
                f"{table.cell(signed[0], table.columns[signed[0]].test('-1'.__eq__).argmax())} is a loss on capture "
                f"({counted(int(lost.sum()), 'such cell')}). If it means not sampled, write a dot."
            )
            ones = {name: table.columns[name].rewritten(lambda text: "1" if text == "-1" else text) for name in signed}
            return table.with_columns(ones), lost
    return table, np.zeros(len(table), dtype=bool)


def wide_codes(table: Table, columns: tuple[str, ...], reading: ReadContext) -> np.ndarray:
    """(rows, T) codes from a column per occasion."""
    table, tick = ticks_as_codes(table, columns)
    if tick:
        reading.note(f"{table.name}: {quote(tick)} on an occasion was taken as caught.")
    _refuse_totals(table, columns)
    codes = np.column_stack([cell_codes(table.columns[name], counts=reading.counts) for name in columns])
    if (codes == STRAY).any():
        row, position = np.argwhere(codes == STRAY)[0]
        is_count = table.columns[columns[position]][row].isdigit()
        remedy = f"If the cells are counts, {option('counts')} reads any above 0 as caught." if is_count else ""
        raise InputError(
            f"{table.cell(columns[position], row)} is not a capture code: {_CODES_HINT} "
            + (remedy or "Correct the cell, or remove the row if it is not an animal.")
            + f" {STATES_HINT}"
        )
    blank = codes == BLANK
    if (codes == NOT_CAUGHT).any():
        codes[blank] = DOT
        return codes
    # Pivoting a table of captures leaves NA wherever an animal was not caught.
    for position in np.flatnonzero(np.isin(codes, (CAUGHT, RESIGHTED)).any(axis=0)):
        blank[:, position] = table.columns[columns[position]].test(lambda text: is_missing(text) and text != ".")
    if blank.any():
        reading.note(f"{table.name}: the occasions hold no zeros, so their empty cells were taken as not caught.")
        codes[blank] = NOT_CAUGHT
    return codes


def _refuse_totals(table: Table, columns: tuple[str, ...]) -> None:
    last = [table.columns[name][-1] for name in columns]
    if set(last) <= {"0", "1"} or not all(text.isdecimal() for text in last):
        return
    if last == [str(table.columns[name].test("1".__eq__)[:-1].sum()) for name in columns]:
        raise InputError(f"{table.place(-1)} holds the sum of each column, and is not an animal. Remove the row.")


def history_codes(table: Table, name: str, reading: ReadContext) -> np.ndarray:
    """(rows, longest T) codes from a column of histories such as 0110."""
    letters = history_letters(table, name, reading)
    lookup = np.full(256, CAUGHT, dtype=np.int8)
    lookup[list(b"0. 2")] = NOT_CAUGHT, DOT, BEYOND, CAUGHT if reading.counts or reading.states else RESIGHTED
    return lookup[letters]


def history_letters(table: Table, name: str, reading: ReadContext) -> np.ndarray:
    """(rows, longest T) bytes, padded with spaces."""
    cells = table.columns[name].rewritten(_bare_history)
    if all(re.fullmatch(r"[12]\d*\.0|0\.0", text) for text in cells.texts):
        reading.note(f"{table.cell(name, 0)} and its like were saved as decimal numbers; the last '.0' was left out.")
        cells = cells.rewritten(lambda text: text.removesuffix(".0"))
    lengths = {len(text) for text in cells.texts}
    table.refuse(
        name,
        # 10E01 may be a history of states, if it is as long as the others.
        cells.test(lambda text: is_scientific(text) and not (reading.states and text.isalnum() and len(lengths) == 1)),
        "is a history that a spreadsheet has turned into a rounded number, so its digits are lost. " + SAVE_AS_TEXT,
    )
    table.refuse(name, cells.test(lambda text: is_missing(text) and text != "."), "is no history. Fill it in.")
    _refuse_other_codes(table, name, cells, reading)
    if reading.pad_histories is not None:
        cells = _restore_zeros(table, name, cells, reading)
    width = max(map(len, cells.texts))
    require_within_limit("occasions in a season", width, table.name, "Check that each row holds one history.")
    require_within_limit("cells", width * len(table), table.name, "Check that each row holds one history.")
    letters = np.frombuffer("".join(text.ljust(width) for text in cells.texts).encode(), dtype=np.uint8)
    return letters.reshape(-1, width)[cells.codes]


def _bare_history(text: str) -> str:
    """A history without the spaces, commas or quotes that keep a spreadsheet from taking it for a number."""
    text = "".join(unicodedata.normalize("NFKC", text).split()).strip("'\"")
    return text.replace(",", "") if re.fullmatch(r".(?:,.){2,}", text) else text


def _refuse_other_codes(table: Table, name: str, cells: Cells, reading: ReadContext) -> None:
    if reading.states:
        complaint = "has a code that is no state. Write a letter or a digit, 0 for not caught, or ? for no state."
        table.refuse(name, cells.test(re.compile(r"[^0-9A-Za-z.?]").search), complaint)
        return
    stray = re.compile(r"[^0-9.]" if reading.counts else r"[^012.]")
    faulty = cells.test(stray.search)
    if not faulty.any():
        return
    row = int(faulty.argmax())
    found = next(stray.finditer(cells[row]))
    cause = "Correct it."
    if faulty.mean() > 0.2 and faulty.sum() > 1:
        if all(re.fullmatch(r"(?:\.\.|[01]\d)+", text) for text in cells.texts):
            cause = "Two digits per occasion are counts, such as MARK's brood counts, which torchcr does not model."
        elif found[0].isalpha():
            cause = STATES_HINT
    if found[0].isdigit() and cause == "Correct it.":
        cause = f"Correct it. If the digits are counts, {option('counts')} reads any above 0 as caught. {STATES_HINT}"
    raise InputError(
        f"{table.cell(name, row)} has {quote(found[0])} at position {found.start() + 1}: {_CODES_HINT} {cause}"
    )


def _restore_zeros(table: Table, name: str, cells: Cells, reading: ReadContext) -> Cells:
    width = int(reading.pad_histories or 0)
    require_within_limit("occasions in a season", width, option("pad_histories"), "Give the number of occasions.")
    too_long = cells.test(lambda text: len(text) > width)
    table.refuse(name, too_long, f"is longer than the {width} occasions given to {option('pad_histories')}.")
    table.refuse(
        name,
        is_cut_short(cells),
        f"has only zeros after {SPREADSHEET_DIGITS} digits, which is all that a spreadsheet keeps of a number. "
        + SAVE_AS_TEXT,
    )
    reading.note(f"{table.name}: histories were padded with leading zeros to {width} occasions.")
    return cells.rewritten(lambda text: text.zfill(width))


def history_length(codes: np.ndarray, rows: np.ndarray, table: Table, name: str) -> int:
    """The one length that the histories in these rows share."""
    lengths = (codes[rows] != BEYOND).sum(axis=1)
    usual = int(np.bincount(lengths).argmax())
    if (lengths == usual).all():
        return usual
    if not np.isin(codes[rows, 0], (NOT_CAUGHT, DOT))[lengths > 1].any():
        raise InputError(
            f"{table.cell(name, rows[(lengths < lengths.max()).argmax()])} is shorter than other histories, and none "
            "starts with 0: a spreadsheet or read_csv has taken them for numbers and stripped their leading zeros. "
            f"Read the column as text, or restore the zeros with {option('pad_histories', str(lengths.max()))}, "
            "giving the true number of occasions."
        )
    odd = int((lengths != usual).argmax())
    raise InputError(
        f"{table.cell(name, rows[odd])} has {lengths[odd]} occasions where most histories have {usual}. "
        f"Correct it, or use {option('season')} if the histories come from different seasons."
    )


def refuse_live_dead(codes: np.ndarray, table: Table) -> None:
    """MARK's LDLD histories are also zeros and ones, but pair each live occasion with a death, which ends them."""
    width = codes.shape[1]
    caught = codes == CAUGHT
    caught = caught[caught.any(axis=1)]
    if width % 2 or width < 4 or len(caught) < 6 or (caught.argmax(axis=1) % 2).any():
        return
    dead = caught[:, 1::2]
    last = width - 1 - caught[:, ::-1].argmax(axis=1)
    ends_at_death = (dead.sum(axis=1) == last % 2).all()
    if ends_at_death and dead.any(axis=0).sum() > 1 and len(np.unique(caught, axis=0)) > 4:
        raise InputError(
            f"{table.name}: the histories look like MARK's live-dead pairs (LDLD), as for known fates and dead "
            "recoveries, which torchcr does not model. If every position is a live occasion, say so by giving "
            f"{option('intervals')} or an occasions table."
        )
