"""The one error and the one warning that torchcr raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """The data, model or options cannot be used. The message names the place, the cause and the remedy."""


class FitWarning(UserWarning):
    """A fit finished, but something about it should be read before its figures are."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name nearest to a misspelt one, or else listing them."""
    by_folded = {option.casefold(): option for option in known}
    close = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.75)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    options = list(by_folded.values())
    if not options:
        return "There are none to choose from."
    return f"Choose from: {', '.join(options[:30])}{', ...' if len(options) > 30 else ''}."


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)
