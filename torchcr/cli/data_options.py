"""The arguments and options of every command that reads captures."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from torchcr.cli.options import with_options
from torchcr.errors import InputError

if TYPE_CHECKING:
    from torchcr.data.captures import Captures

# Each is the keyword of the same name in read_captures.
_OPTIONS: dict[str, dict[str, Any]] = {
    "occasions": {"metavar": "FILE", "help": "A row per occasion: date or time, kind, unmarked, covariates."},
    "scans": {"metavar": "FILE", "help": "Scans of the marked share: occasion, marked, checked."},
    "id": {"metavar": "COL", "help": "The column that identifies the animals."},
    "time": {"metavar": "COL", "help": "The column of dates or times, or YEAR,MONTH,DAY, or YEAR,MONTH."},
    "season": {"metavar": "COL", "help": "The column of seasons; 'year' also works from the dates."},
    "where": {"metavar": "COL=VALUE", "multiple": True, "help": "Keep only these rows. May be repeated."},
    "intervals": {"metavar": "35,28,35", "help": "Times between undated occasions; 0 joins two in a season."},
    "groups": {"metavar": "A,B", "help": "Names for the groups of an .inp file."},
    "columns": {"metavar": "A,B", "help": "Names for the covariates of an .inp file, or for a file with no header."},
    "history": {"metavar": "COLS", "help": "The column of histories, or the occasions' columns as A,B,C or A:C."},
    "freq": {"metavar": "COLS", "help": "The count of animals with each history, one for each group, or 'none'."},
    "counts": {"is_flag": True, "help": "Read any count above 0 in a history as a capture."},
    "states": {"is_flag": True, "help": "Multistate data: the codes of the histories are states."},
    "pad_histories": {"type": int, "metavar": "T", "help": "Restore histories' leading zeros, up to T occasions."},
    "pool": {"metavar": "DAYS", "help": "Pool dates by so many days, or by week, month or year."},
    "date_order": {"metavar": "dmy|mdy|ymd", "help": "The order of day, month and year, where it is ambiguous."},
    "decimal": {"metavar": ".|,", "help": "The decimal mark, where it is ambiguous."},
    "missing": {"metavar": "A,B", "help": "Further marks that mean no value."},
    "encoding": {"metavar": "NAME", "help": "The files' encoding, such as cp1252."},
    "sheet": {"metavar": "NAME", "multiple": True, "help": "The sheet or R data frame of captures. May be repeated."},
    "status": {"metavar": "COL", "help": "The column that tells of deaths, or 'none' to read every row as released."},
}


def data_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add FILE and the data options to a command, which gets one keyword: `read`, a function giving the Captures."""

    @functools.wraps(command)
    def with_reader(*arguments: Any, files: tuple[str, ...], **keywords: Any) -> Any:
        options = {name: keywords.pop(name) for name in _OPTIONS}

        def read() -> "Captures":
            from torchcr.readers.read import read_captures  # pandas is too slow to import for --help

            return read_captures(files, **{**options, "where": _conditions(options["where"])})

        return command(*arguments, read=read, **keywords)

    return click.argument("files", metavar="FILE...", nargs=-1, required=True)(with_options(with_reader, _OPTIONS))


def _conditions(texts: tuple[str, ...]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise InputError(f"--where is '{text}'. Write COLUMN=VALUE, such as --where year=2009.")
        conditions.setdefault(name.strip(), []).append(value)
    return conditions
