"""A study as a MARK .inp file."""

from collections.abc import Sequence

import numpy as np

from torchcr.data.covariates import Column
from torchcr.data.season import Kind, Season
from torchcr.data.wording import number_text, quote
from torchcr.errors import InputError


def inp_text(season: Season, group: Column | None, columns: Sequence[Column]) -> str:
    """A record per animal, with its id in a comment. Resightings are written as 2 and unsampled occasions as dots."""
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
    records = [
        f"{_comment(id)} {history.tobytes().decode()} {' '.join(numbers)};"
        for id, history, *numbers in zip(season.ids, letters, *fields, strict=True)
    ]
    return "\n".join([*map(_comment, heading), *records, ""])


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
