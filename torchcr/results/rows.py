"""Rows of the summary, found by what they are about."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torchcr.data.captures import Season
from torchcr.results.coordinates import Coordinates
from torchcr.results.record import FitData

_POINTS = ["q2.5", "q50", "q97.5"]


class Series(NamedTuple):
    """A quantity over one season's occasions, for one kind of animal."""

    season: int
    kind: str  # such as "sex=M", or "" for all animals
    occasion: np.ndarray
    points: np.ndarray  # (2.5%, median or 97.5%, occasion)


def rows_of(fit: FitData, name: str) -> dict[str, str]:
    """Each row of a quantity, with what stands between its brackets."""
    rows, opening = fit.arrays["summary"]["rows"], f"{name}["
    return {row: row[len(opening) : -1] for row in rows if row == name or row.startswith(opening)}


def coordinates(fit: FitData, name: str) -> dict[str, Coordinates]:
    """Each row of a quantity, with its season, occasion and other labels."""
    return {row: fit.coordinates[row] for row in rows_of(fit, name)}


def points(fit: FitData, rows: list[str]) -> np.ndarray:
    """(2.5%, median or 97.5%, row)"""
    return fit.summary.loc[rows, _POINTS].to_numpy().T


def by_occasion(fit: FitData, name: str) -> list[Series]:
    """A quantity's series; none if it does not vary by occasion."""
    found: dict[tuple[int, str], dict[int, str]] = defaultdict(dict)
    for row, at in coordinates(fit, name).items():
        if at.season is not None and at.occasion is not None:
            found[at.season, at.kind][at.occasion] = row
    return [Series(*key, np.array(list(rows)), points(fit, list(rows.values()))) for key, rows in found.items()]


def latest_occasion(season: Season) -> int | None:
    """The last occasion sampled so far, in a season that is under way."""
    if season.planned is None or not season.kinds.any() or (season.planned == season.kinds).all():
        return None
    return int(np.flatnonzero(season.kinds)[-1])


def by_season(fit: FitData, name: str) -> dict[str, dict[int, str]]:
    """For each kind, such as "seen" of `stay`, the row of each season that has one."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for row, at in coordinates(fit, name).items():
        if at.season is not None and (season := fit.data.seasons[at.season]).label:
            occasion = [] if at.occasion is None else [season.occasions[at.occasion]]
            found[",".join([*at.labels, *occasion])][at.season] = row
    return found
