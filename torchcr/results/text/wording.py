"""Numbers and units as a reader expects them."""

import math
import re
from collections.abc import Sequence

from torchcr.data.captures import Captures, Season


def figure(number: float) -> str:
    """Four significant digits, without an exponent where a reader would not expect one."""
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}"


def with_interval(low: float, middle: float, high: float, unit: str = "", whole: bool = False) -> str:
    """Such as '4.2 days (3.1 to 5.6)'."""
    spread = 10 if whole else high - low
    return f"{to_precision(middle, spread)}{unit} ({to_precision(low, spread)} to {to_precision(high, spread)})"


def to_precision(number: float, spread: float) -> str:
    """To the second digit of its spread, since the digits after that are noise."""
    decimals = min(12, max(0, 1 - math.floor(math.log10(spread)))) if 0 < spread < math.inf else 2
    return f"{round(number, decimals) + 0.0:,.{decimals}f}"


def level_text(level: object) -> str:
    return figure(level) if isinstance(level, float) and level % 1 else str(level).removesuffix(".0")


def time_units(data: Captures) -> str:
    """The unit of time in the plural."""
    return f"{data.time_unit}s"


def unit_note(data: Captures) -> str:
    return f"Times are in {'the unit of the data' if data.time_unit == 'time unit' else time_units(data)}."


def joined(items: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def first_sentence(text: str) -> str:
    return re.split(r"(?<=\.) (?=[A-Z])", text, maxsplit=1)[0]


def per_unit(data: Captures) -> str:
    return "per interval" if data.time_unit == "occasion" else f"per {data.time_unit}"


def season_name(season: Season) -> str:
    """A year or a word stands alone, and a small number does not."""
    return (
        f"season {season.label}" if season.label.replace(".", "").isdigit() and len(season.label) < 4 else season.label
    )
