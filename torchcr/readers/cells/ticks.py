"""Wide tables that were ticked by hand, with X or a like mark in place of 1."""

from collections.abc import Sequence

from torchcr.data.table import Table, is_missing

# Each is the marks for caught, and those that may stand beside them for not caught.
_CONVENTIONS = (({"x", "×", "✓", "✔", "√", "+", "*"}, {"", "-", "–", "0", "o"}), ({"t"}, {"f"}))


def ticks_as_codes(table: Table, columns: Sequence[str]) -> tuple[Table, str | None]:
    """The table with 1 and 0 for the ticks in these columns, and the tick. Beside a 1, an x is left as a stray."""
    if any(len(table.columns[name].texts) > 20 for name in columns):
        return table, None
    texts = {text.casefold() for name in columns for text in table.columns[name].texts}
    for caught, missed in _CONVENTIONS:
        ticks = texts & caught
        if len(ticks) == 1 and all(map(is_missing, texts - ticks - missed)):
            tick = ticks.pop()
            return _recoded(table, columns, {tick: "1", **dict.fromkeys(missed, "0")}), tick.upper()
    return table, None


def _recoded(table: Table, columns: Sequence[str], codes: dict[str, str]) -> Table:
    coded = {name: table.columns[name].rewritten(lambda text: codes.get(text.casefold(), text)) for name in columns}
    return table.with_columns(coded)
