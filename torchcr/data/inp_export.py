"""A study as a MARK .inp file."""

import string
from collections.abc import Sequence

import numpy as np

from torchcr.data.covariates import Column
from torchcr.data.season import Kind, Season
from torchcr.data.wording import number_text, quote
from torchcr.errors import InputError

_CODES = string.ascii_uppercase + "123456789"


def inp_text(season: Season, group: Column | None, columns: Sequence[Column], states: Column | None = None) -> str:
    """A record per animal, with its id in a comment.

    Unsampled occasions are written as dots, and a detection as its state, or else as 1, or 2 for a resighting.
    """
    signs = np.where(season.lost, -1, 1)[:, None]
    heading = [f"{len(season.occasions)} occasions", f"intervals: {','.join(map(number_text, np.diff(season.times)))}"]
    if group:
        signs = signs * (_value_per_animal(group, season)[:, None] == np.arange(len(group.levels or ())))
        heading.append(f"groups: {','.join(group.levels or ())}")
    fields = [list(map(str, counts)) for counts in signs.T.tolist()]
    for column in columns:
        if column.levels is not None:
            raise InputError(
                f"{quote(column.name)} is text, and MARK's covariates are numbers. Pass it as group= instead."
            )
        fields.append(list(map(number_text, _value_per_animal(column, season))))
    if columns:
        heading.append(f"covariates: {','.join(column.name for column in columns)}")
    letters = np.tile(np.where(season.kinds == Kind.NONE, b".", b"0"), (len(season.ids), 1))
    letters[season.dots[:, 0], season.dots[:, 1]] = b"."
    letters[season.animal, season.occasion] = np.where(season.kinds[season.occasion] == Kind.RESIGHT, b"2", b"1")
    if states:
        codes = _state_codes(states)
        heading.append(f"states: {', '.join(map('='.join, zip(codes, states.levels or (), strict=True)))}")
        letters[season.animal, season.occasion] = np.array([*codes, "?"], "S1")[
            np.nan_to_num(states.values[0], nan=-1).astype(int)
        ]
    records = [
        f"{_comment(id)} {history.tobytes().decode()} {' '.join(numbers)};"
        for id, history, *numbers in zip(season.ids, letters, *fields, strict=True)
    ]
    return "\n".join([*map(_comment, heading), *records, ""])


def _state_codes(states: Column) -> list[str]:
    """A character for each state: its own name, if every name is one."""
    levels = list(states.levels or ())
    if all(len(level) == 1 and level in _CODES for level in levels):
        return levels
    if len(levels) > len(_CODES):
        raise InputError(f"An .inp file can hold {len(_CODES)} states, not {len(levels)}. Merge some of them.")
    return list(_CODES[: len(levels)])


def _comment(text: str) -> str:
    return f"/* {' '.join(text.replace('*/', '* /').replace('/*', '/ *').split())} */"


def _value_per_animal(column: Column, season: Season) -> np.ndarray:
    values = column.values[0]
    starts = np.flatnonzero(season.is_first)
    least, most = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    if (faulty := least != most).any():
        animal = int(faulty.argmax())
        raise InputError(
            f"{quote(column.name)} {'is missing' if np.isnan(least[animal]) else 'changes'} for animal "
            f"{quote(season.ids[animal])}, and an .inp file needs one value per animal. Correct it or leave it out."
        )
    return least
