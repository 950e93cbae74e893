"""The main estimates, rounded, as a table for a paper."""

import csv
import io
import re
from collections.abc import Sequence

from torchcr.errors import InputError, suggest
from torchcr.results.record import FitData
from torchcr.results.rows import rows_of
from torchcr.results.text.main_rows import main_rows, meaning
from torchcr.results.text.wording import to_precision

FORMATS = ("markdown", "latex", "csv")
_HEADINGS = ("Quantity", "Parameter", "Median", "SD", "2.5%", "97.5%")
_TEXT_COLUMNS = 2
_IN_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bracket would open that command's argument
    "*": "{*}",
}


class Table(str):
    """Text that shows as it is in a terminal, and typeset in a notebook if it is Markdown."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str | None:
        return str(self) if self.startswith("|") else None


def table(fit: FitData, format: str = "markdown", rows: str | Sequence[str] | None = None) -> Table:
    """`rows` are rows of the summary, or whole quantities such as "present"; by default the main estimates."""
    writers = dict(zip(FORMATS, (_markdown, _latex, _csv), strict=True))
    if str(format).lower() not in writers:
        raise InputError(f"A table can be markdown, latex or csv, not {format!r}. {suggest(str(format), FORMATS)}")
    return Table(writers[format.lower()]([list(_HEADINGS), *(_cells(fit, row) for row in _chosen(fit, rows))]))


def _chosen(fit: FitData, names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return [row for row in main_rows(fit) if meaning(fit, row)]
    rows = [row for name in ([names] if isinstance(names, str) else names) for row in rows_of(fit, name) or [name]]
    for row in rows:
        fit.draws(row)  # refuses a name that the summary lacks
    return rows


def _cells(fit: FitData, row: str) -> list[str]:
    numbers = fit.summary.loc[row, ["q50", "sd", "q2.5", "q97.5"]]
    # As many decimals as give the sd two digits; none for a count.
    spread = 10 if (fit.draws(row) % 1 == 0).all() and numbers["sd"] > 1 else numbers["sd"]
    rounded = ["" if x != x else to_precision(x, spread) for x in numbers]
    return [" ".join(text.split()) for text in (meaning(fit, row) or row, row)] + rounded


def _markdown(cells: list[list[str]]) -> str:
    # An underscore within a word, and brackets with no link after them, are already plain text.
    special = re.compile(r"[\\`*<>|$&~]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])")
    cells = [[special.sub(r"\\\g<0>", cell) for cell in row] for row in cells]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["-" * (width - 1) + ("-" if index < _TEXT_COLUMNS else ":") for index, width in enumerate(widths)]
    padded = [
        [cell.ljust(widths[k]) if k < _TEXT_COLUMNS else cell.rjust(widths[k]) for k, cell in enumerate(row)]
        for row in (cells[0], rule, *cells[1:])
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in padded)


def _latex(cells: list[list[str]]) -> str:
    """A plain tabular, which needs no package."""

    def escaped(cell: str, is_number: bool) -> str:
        text = "".join(_IN_LATEX.get(char, char) for char in cell)
        return text.replace("-", "$-$") if is_number else text

    head, *body = (
        " & ".join(escaped(cell, k >= _TEXT_COLUMNS) for k, cell in enumerate(row)) + r" \\" for row in cells
    )
    return "\n".join([r"\begin{tabular}{llrrrr}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _csv(cells: list[list[str]]) -> str:
    text = io.StringIO()
    for row in cells:
        # A spreadsheet would run a name that starts as a formula does.
        names = ["'" * cell.startswith(("=", "+", "-", "@")) + cell for cell in row[:_TEXT_COLUMNS]]
        csv.writer(text, lineterminator="\n").writerow(names + [cell.replace(",", "") for cell in row[_TEXT_COLUMNS:]])
    return text.getvalue()
