"""Phrases shared by the notes and the errors."""

from collections.abc import Iterable


def option(name: str, value: str = "") -> str:
    """An option as both the command line and Python spell it."""
    flag = f"--{name.replace('_', '-')} {value}".rstrip()
    return f"{flag} ({name}= in Python)"


def quote(text: object) -> str:
    """A user's value, short and free of control characters."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text)[:61])
    return f"'{shown[:57]}...'" if len(shown) > 60 else f"'{shown}'"


def listing(texts: Iterable[object], most: int = 8) -> str:
    """The first few of the user's values, quoted."""
    every = list(texts)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(quote, every[:most])) + rest


def counted(count: int, noun: str) -> str:
    """'1 row' or '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number_text(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value)).removesuffix(".0")
