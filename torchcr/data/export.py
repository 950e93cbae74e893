"""Any DataFrame as a CSV file that is safe to open in a spreadsheet."""

import os
import re

import numpy as np
import pandas as pd

_FORMULA_START = re.compile(r"[\s']*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"-(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.ASCII)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame's columns as UTF-8, with an apostrophe before any text that a spreadsheet would run."""
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype == "float64":  # a long table repeats its numbers, which are slow to write out
            codes, numbers = pd.factorize(frame.iloc[:, position])
            texts = np.array([*map(repr, numbers.tolist()), ""], dtype=object)
            safe.isetitem(position, pd.Series(texts[codes], frame.index, dtype=object))
        elif isinstance(dtype, pd.StringDtype) and all(_defuse(x) is x for x in frame.iloc[:, position].unique()):
            continue
        elif not (pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_datetime64_any_dtype(dtype)):
            safe.isetitem(position, pd.Series(map(_defuse, frame.iloc[:, position]), frame.index, dtype=object))
    safe.to_csv(path, index=False, header=[_defuse(str(name)) for name in frame.columns], encoding="utf-8")


def _defuse(value: object) -> object:
    runs = isinstance(value, str) and _FORMULA_START.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if runs else value
