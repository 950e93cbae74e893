"""The order in which a study's occasions are taken in, and what is known after each."""

from dataclasses import replace

import numpy as np

from torchcr.data.captures import Captures, Kind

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
    lengths, index = [len(season.occasions) for season in data.seasons], np.arange(len(data.seasons))
    kept = index == last if alone else index <= last
    detections = [len(season.animal) for season in data.seasons]
    some = replace(
        data,
        seasons=tuple(data.seasons[s] for s in np.flatnonzero(kept)),
        animal_covariates=data.animal_covariates.keep(kept.repeat(detections)),
        occasion_covariates=data.occasion_covariates.keep(kept.repeat(lengths)),
    )
    return some.until([*(len(season.occasions) for season in some.seasons[:-1]), occasion + 1])
