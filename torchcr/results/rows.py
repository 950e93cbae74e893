"""Rows of the summary, found by what they are about."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchcr.data.captures import Season

if TYPE_CHECKING:
    from torchcr.results.fit import Fit

_POINTS = ["q2.5", "q50", "q97.5"]


class Series(NamedTuple):
    """A quantity over one season's occasions, for one kind of animal."""

    season: int
    kind: str  # such as "sex=M", or "" for all animals
    occasion: np.ndarray
    points: np.ndarray  # (2.5%, median or 97.5%, occasion)


def rows_of(fit: "Fit", name: str) -> dict[str, str]:
    """Each row of a quantity, with what stands between its brackets."""
    rows, opening = fit._arrays["summary"]["rows"], f"{name}["
    return {row: row[len(opening) : -1] for row in rows if row == name or row.startswith(opening)}


def points(fit: "Fit", rows: list[str]) -> np.ndarray:
    """(2.5%, median or 97.5%, row)"""
    return fit._table.loc[rows, _POINTS].to_numpy().T


def by_occasion(fit: "Fit", name: str) -> list[Series]:
    """Empty where the quantity does not vary by occasion. Its rows are labelled season, kind of animal, occasion."""
    seasons = fit.data.seasons
    occasions = [{label: t for t, label in enumerate(season.occasions)} for season in seasons]
    found: dict[tuple[int, str], dict[int, str]] = defaultdict(dict)
    unnamed = [] if seasons[0].label else [(row, 0, inside) for row, inside in rows_of(fit, name).items()]
    for row, s, rest in unnamed or in_seasons(fit, name):
        kind, _, occasion = rest.rpartition(",")
        if occasion in occasions[s]:
            found[s, kind][occasions[s][occasion]] = row
    return [Series(*key, np.array(list(rows)), points(fit, list(rows.values()))) for key, rows in found.items()]


def latest_occasion(season: Season) -> int | None:
    """The last one sampled so far, in a season that is under way."""
    if season.planned is None or not season.kinds.any() or (season.planned == season.kinds).all():
        return None
    return int(np.flatnonzero(season.kinds)[-1])


def by_season(fit: "Fit", name: str) -> dict[str, dict[int, str]]:
    """For each kind, such as "seen" of `stay`, the row of each season that has one."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for row, s, rest in in_seasons(fit, name):
        found[rest][s] = row
    return found


def in_seasons(fit: "Fit", name: str) -> Iterator[tuple[str, int, str]]:
    """Each row that opens with a season, with that season and the rest. A season's name may hold commas."""
    index = {season.label: s for s, season in enumerate(fit.data.seasons) if season.label}
    for row, inside in rows_of(fit, name).items():
        parts = inside.split(",")
        size = next((size for size in range(len(parts), 0, -1) if ",".join(parts[:size]) in index), 0)
        if size:
            yield row, index[",".join(parts[:size])], ",".join(parts[size:])
