"""The stand-in animals of a simulation whose effort is given by site."""

from collections.abc import Mapping

import numpy as np

from torchcr.data.captures import Captures, Kind

Records = tuple[np.ndarray, np.ndarray, Mapping[str, np.ndarray]]
"""A season's animals, their occasions and their covariates."""


def at_sampled_sites(design: Captures, seasons: list[Records]) -> list[Records]:
    """The records again, with animals marked alike at each site on each of its capture occasions."""
    visits = design.site_visits
    if visits is None:
        return seasons
    levels = visits.column(visits.name).levels or ()
    placed: list[Records] = []
    for season, sampled, (animal, _, measured) in zip(design.seasons, visits.sampled(levels), seasons, strict=True):
        site, occasion = np.nonzero(sampled & (season.kinds == Kind.CAPTURE))
        size = len(site) * -(-len(animal) // max(1, len(site)))
        columns = {name: np.resize(values, size) for name, values in measured.items()}
        columns[visits.name] = np.resize(np.array(levels, dtype=object)[site], size)
        placed.append(
            (np.arange(size) + sum(len(earlier[0]) for earlier in placed), np.resize(occasion, size), columns)
        )
    return placed
