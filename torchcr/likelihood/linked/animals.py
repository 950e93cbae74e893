"""The animals of a robust design, reduced to the distinct ways in which they read the chain between seasons."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchcr.design.histories import ranges
from torchcr.errors import InputError
from torchcr.likelihood.profiles import Profiles
from torchcr.likelihood.resolution import CannotCollapse

_MOST_OPTIONS = 5_000_000


class Legs(NamedTuple):
    """The parts of each option's life: to its first sighting, between two, and after the last unless it was lost."""

    option: np.ndarray
    start: np.ndarray  # the season of the sighting that opens it, or -1
    end: np.ndarray  # that of the sighting that closes it, or the number of seasons
    start_state: np.ndarray  # at those sightings, or 0
    end_state: np.ndarray


class LinkedAnimals:
    """A visit is *coupled* if its class is unknown, so that it must be summed over with the animal's other visits.

    Its options then fall into `groups`, one for each class. Animals share a `pattern` if they differ only in what
    happened within visits that are not coupled. A pattern has an option for each value and origin that it could have,
    and for each way to fill in the states that were not recorded.
    """

    def __init__(self, profiles: Profiles) -> None:
        model, classes = profiles.model, profiles.classes
        assert model.between is not None and classes is not None
        links = model.between.links
        histories, seasons, stride = links.histories, model.calendar.seasons, int(classes.option_class.max()) + 1
        keys, self.group_of_option = np.unique(
            profiles.option_pattern * stride + classes.option_class, return_inverse=True
        )
        self.group_pattern, group_class = np.divmod(keys, stride)
        self.is_coupled = np.bincount(self.group_pattern) > 1  # by the visits' pattern
        first_group = np.searchsorted(self.group_pattern, np.arange(len(self.is_coupled)))

        within = profiles.pattern[links.visit]
        lost = model.histories.lost[links.visit]
        free = ((group_class[first_group[within]] * seasons + histories.occasion) * 2 + lost) * 2 + 1
        self.pattern = self._alike(np.where(self.is_coupled[within], 2 * within, free), histories.first_detection)
        self.identical = self._alike(within, histories.first_detection)  # alike within their visits too
        _, example, self.count = np.unique(self.pattern, return_index=True, return_counts=True)
        self.first_visit = links.visit[histories.first_detection[example]]

        # Each value that the first visit allows, with each origin, as far as all the visits agree.
        opening = within[histories.first_detection[example]]
        pattern, group = ranges(first_group[opening], np.bincount(self.group_pattern)[opening])
        pattern, value = np.unique(np.column_stack([pattern, group_class[group] // classes.derived]), axis=0).T
        if len(pattern) * classes.origins > _MOST_OPTIONS:
            raise CannotCollapse("its individual covariates have too many combinations of values")
        first = histories.first[example[pattern], None]
        may_enter = classes.origin_season == first if model.conditional else classes.origin_season <= first
        row, origin = np.nonzero(may_enter | (not model.between.timed))
        chain, states = model.between.chain, model.between.observable
        recorded = chain.recorded if chain else np.zeros(len(histories.animal))
        is_unknown = np.isnan(recorded)
        before = is_unknown.cumsum() - is_unknown
        rank = before - before[histories.first_detection[histories.animal]]
        unknown = np.bincount(histories.animal, is_unknown)[example[pattern[row]]]
        if float(states) ** unknown.max() * len(example) > _MOST_OPTIONS:
            raise InputError(
                f"An animal has no state in {unknown.max():g} of the seasons in which it was seen, which are too many "
                "to sum over. Fill some in, merge states, or pool each season into one occasion of a multistate model."
            )
        each, filling = ranges(np.zeros(len(row), dtype=np.int64), states ** unknown.astype(np.int64))
        pattern, value, origin = pattern[row[each]], value[row[each]], origin[each]
        option, sighting = ranges(histories.first_detection[example[pattern]], histories.detections[example[pattern]])
        is_later = sighting > histories.first_detection[histories.animal[sighting]]
        filled = filling[option] // states ** rank[sighting] % states
        state = np.where(is_unknown[sighting], filled, recorded[sighting]).astype(np.int64)
        own_class = (
            value[option] * classes.derived
            + classes.derived_at[is_later * 1, origin[option], histories.occasion[sighting], state]
        )
        wanted = within[sighting] * stride + own_class
        group = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        kept = np.bincount(option, (keys[group] != wanted) | (own_class >= stride), len(pattern)) == 0
        self.option_pattern, self.option_value, self.option_origin = pattern[kept], value[kept], origin[kept]
        self.option_count = np.bincount(self.option_pattern)
        self.first_option = self.option_count.cumsum() - self.option_count
        option, sighting, group, is_later, state = (
            x[kept[option]] for x in ((kept.cumsum() - 1)[option], sighting, group, is_later, state)
        )

        is_coupled = self.is_coupled[within[sighting]]
        self.reading_option, self.reading_group = option[is_coupled], group[is_coupled]
        season, animal = histories.occasion[sighting], histories.animal[sighting]
        goes_on = (sighting == histories.last_detection[animal]) & ~histories.lost[animal]
        self.legs = Legs(
            np.r_[option, option[goes_on]],
            np.r_[np.where(is_later, histories.occasion[sighting - 1], -1), season[goes_on]],
            np.r_[season, np.full(goes_on.sum(), seasons)],
            np.r_[np.roll(state, 1) * is_later, state[goes_on]],
            np.r_[state, 0 * state[goes_on]],
        )

    @staticmethod
    def _alike(codes: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """A number for each animal, the same for those whose visits have the same codes."""
        record, width = codes.astype(np.int64).tobytes(), 8
        bounds = np.r_[starts, len(codes)] * width
        return pd.factorize(np.array([record[a:b] for a, b in pairwise(bounds)], dtype=object))[0]
