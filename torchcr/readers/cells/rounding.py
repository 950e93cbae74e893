"""Long ids and histories that a spreadsheet has taken for numbers, and rounded."""

import re

import numpy as np

from torchcr.data.table import Cells

SPREADSHEET_DIGITS = 15
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d+|\d[.,]\d+[eE]\d\d")
SAVE_AS_TEXT = "Go back to the original, format the column as text, and save it again."


def is_scientific(text: str) -> bool:
    """Whether a spreadsheet has rounded a long run of digits into something like 1.1E+15."""
    return bool(_SCIENTIFIC.fullmatch(text))


def is_cut_short(cells: Cells) -> np.ndarray:
    """(rows,) bool: the long runs of digits, if they all end in zeros where a spreadsheet would have lost them."""
    long_ones = {text for text in cells.texts if len(text) > SPREADSHEET_DIGITS and text.isdigit()}
    if not long_ones or any(text[SPREADSHEET_DIGITS:].strip("0") for text in long_ones):
        return np.zeros(len(cells.codes), dtype=bool)
    return cells.test(long_ones.__contains__)
