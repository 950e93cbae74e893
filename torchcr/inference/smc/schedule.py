"""The order in which a study's occasions are taken in, and what is known after each."""

import numpy as np

from torchcr.data.captures import Captures, Kind, only_seasons

Moment = tuple[int, int]
"""The index of a season, and of an occasion in it."""


def moments(data: Captures) -> list[Moment]:
    """Every occasion on which something could be learnt, one season after another."""
    found = []
    for s, season in enumerate(data.seasons):
        sampled = (season.kinds != Kind.NONE) | np.isfinite(season.unmarked)
        found += [(s, int(t)) for t in np.union1d(np.flatnonzero(sampled), season.scans[:, 0])]
    return found


def known_at(data: Captures, moment: Moment, alone: bool = False) -> Captures:
    """The study up to and including an occasion: with its earlier seasons or `alone`, and with no later one."""
    last, occasion = moment
    index = np.arange(len(data.seasons))
    some = only_seasons(data, index == last if alone else index <= last)
    return some.until([*(len(season.occasions) for season in some.seasons[:-1]), occasion + 1])
