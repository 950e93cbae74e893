"""The season and occasion of each value of a posterior, from the axes of its variable."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import xarray as xr

from torchcr.data.captures import Season
from torchcr.model.families import BETWEEN_ROLES

_AXES_OF_OCCASIONS = ("_probability_at", "_share_at", "interval_after", "interval_before")  # how their names end


class Coordinates(NamedTuple):
    """Indices into the study's seasons and that season's occasions; None where a value is not of one."""

    season: int | None
    occasion: int | None
    labels: tuple[str, ...]  # on its other axes, such as ("seen",) or ("sex=M",)

    @property
    def kind(self) -> str:
        return ",".join(self.labels)


def coordinates_of(posterior: xr.Dataset, seasons: Sequence[Season]) -> Iterator[Coordinates]:
    """One for each value, with the variables end to end as in the summary. Only a first axis holds seasons."""
    for variable in posterior.data_vars.values():
        axes = [posterior[name].to_numpy().tolist() for name in variable.dims[2:]]
        first = _along(str(variable.dims[2]), axes[0], seasons) if axes else [Coordinates(None, None, ())]
        for (season, occasion, labels), *others in product(first, *axes[1:]):
            yield Coordinates(season, occasion, (*labels, *others))


def _along(axis: str, labels: list[str], seasons: Sequence[Season]) -> list[Coordinates]:
    if axis == "season":
        return [Coordinates(s, None, ()) for s in range(len(seasons))]
    if axis == "occasion":
        return [Coordinates(s, t, ()) for s, season in enumerate(seasons) for t in range(len(season.occasions))]
    if axis.endswith(("_from", "_on_entry")) or axis == "move":  # states, which may be named as the seasons are
        return [Coordinates(None, None, (label,)) for label in labels]
    return list(_unstacked(labels, seasons, axis.endswith(_AXES_OF_OCCASIONS) and not axis.startswith(BETWEEN_ROLES)))


def _unstacked(labels: list[str], seasons: Sequence[Season], has_occasions: bool) -> Iterator[Coordinates]:
    """A ragged axis is saved as "season,class,occasion", any of which may be absent. A season may hold commas."""
    named = {season.label: s for s, season in enumerate(seasons) if season.label}
    occasions = [{label: t for t, label in enumerate(season.occasions)} for season in seasons if has_occasions]
    for label in labels:
        parts = label.split(",")
        size = next((size for size in range(len(parts), 0, -1) if ",".join(parts[:size]) in named), 0)
        season, rest = named.get(",".join(parts[:size])), parts[size:]
        if has_occasions and rest and (size or not named) and rest[-1] in occasions[season or 0]:
            yield Coordinates(season or 0, occasions[season or 0][rest[-1]], tuple(rest[:-1]))
        else:
            yield Coordinates(season, None, tuple(rest))
