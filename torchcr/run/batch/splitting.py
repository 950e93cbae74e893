"""A study divided into one for each season, or for each value of a column of the captures."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchcr.data.captures import Captures, Season, only_seasons
from torchcr.errors import InputError


def split_by(data: Captures, column: str) -> Iterator[tuple[str, Captures]]:
    seasons = data.seasons
    if column == "season" and seasons[0].label:
        for chosen in seasons:
            part = _part(data, [np.full(len(season.ids), season is chosen) for season in seasons], [chosen])
            yield chosen.label, replace(part, seasons=(replace(part.seasons[0], label=""),))
        return
    found = data.animal_column(column, categorical=True)
    codes = [values[season.is_first] for values, season in zip(found.values, seasons, strict=True)]
    for season, own in zip(seasons, codes, strict=True):
        for animal in season.ids[np.isnan(own)]:
            raise InputError(f"Animal '{animal}' has no {column}, so it belongs to no job. Fill it in, or remove it.")
    for code in np.unique(np.concatenate(codes)):
        level, members = (found.levels or ())[int(code)], [own == code for own in codes]
        kept = [season for season, own in zip(seasons, members, strict=True) if own.any()]
        for season, own in zip(seasons, members, strict=True):
            if own.any() and not own.all() and (len(season.scans) or np.isfinite(season.unmarked).any()):
                raise InputError(
                    f"The scans and counts of unmarked animals cannot be divided by {column}. Read the data for "
                    "each apart, and give fit_many a dictionary of them."
                )
        notes = [f"Only animals with {column} = {level} are used; every occasion of their seasons counts as sampled."]
        if absent := [season.label for season in seasons if season not in kept]:
            notes.append(f"Seasons without any of them are left out: {', '.join(absent)}.")
        yield level, replace(_part(data, members, kept), notes=(*data.notes, *notes))


def _part(data: Captures, members: list[np.ndarray], kept: list[Season]) -> Captures:
    """The seasons that are `kept`, with the animals that each season's mask in `members` picks."""
    pairs = list(zip(data.seasons, members, strict=True))
    detections = np.concatenate([own[season.animal] for season, own in pairs])
    seasons = tuple(_with_only(season, own) for season, own in pairs)
    picked = replace(data, seasons=seasons, animal_covariates=data.animal_covariates.keep(detections))
    return only_seasons(picked, np.array([season in kept for season in data.seasons]))


def _with_only(season: Season, members: np.ndarray) -> Season:
    detected, renumbered = members[season.animal], np.cumsum(members) - 1
    dots = season.dots[members[season.dots[:, 0]]]
    return replace(
        season,
        ids=season.ids[members],
        lost=season.lost[members],
        animal=renumbered[season.animal[detected]],
        occasion=season.occasion[detected],
        dots=np.column_stack([renumbered[dots[:, 0]], dots[:, 1]]),
    )
