"""Which of the seasons' animals are one animal, and how far apart the seasons lie."""

import numpy as np
import pandas as pd
import torch

from torchcr.data.captures import Captures, Kind, Season
from torchcr.data.wording import counted, listing, number_text, option, quote
from torchcr.design.calendar import Calendar
from torchcr.design.formulas.season_variables import season_years
from torchcr.design.histories import Histories
from torchcr.errors import InputError

DAYS_IN_YEAR = 365.25


def returned(data: Captures) -> int:
    """How many ids occur in more than one season."""
    return int((pd.Series(np.concatenate([season.ids for season in data.seasons])).value_counts() > 1).sum())


class Links:
    """The study at the scale of its seasons. A *visit* is one animal in one season in which it was seen.

    `calendar` and `histories` are those of a study whose occasions are the seasons and whose detections are the
    visits. `visit` has each such detection's place among the seasons' animals, and `animal` is the other way round.
    `steps` counts the chances to stay away in the interval before each season: more than one where years are missing.
    """

    def __init__(self, data: Captures, device: torch.device) -> None:
        seasons = data.seasons
        if len(seasons) < 2:
            raise InputError(
                f"A robust design links seasons, and the data have one. Name their column with {option('season')}, or "
                f"give {option('intervals')} with a zero between the occasions of one season."
            )
        times, self.unit_days, self.notes = _season_times(data)
        labels, gaps = tuple(season.label for season in seasons), np.diff(times)
        if (gaps <= 0).any():
            early, late = labels[(gaps <= 0).argmax() :][:2]
            raise InputError(f"Season {late} is listed after season {early}, but is no later. List them in order.")
        whole = gaps.min() == 1 and not (gaps % 1).any()
        self.steps = np.r_[1, gaps if whole else np.ones(len(gaps))].astype(np.int64)
        if (self.steps > 1).any():
            self.notes.append(
                f"No season was sampled just before {listing(np.array(labels)[self.steps > 1])}. Survival and absence "
                "run on through such a gap, and animals recruited in it count as recruits of the season after it."
            )

        self.animal, ids = pd.factorize(np.concatenate([season.ids for season in seasons]))
        self.season = np.repeat(np.arange(len(seasons)), [len(season.ids) for season in seasons])
        self.visit = np.lexsort([self.season, self.animal])
        animal, season = self.animal[self.visit], self.season[self.visit]
        sampled = [(each.kinds != Kind.NONE).any() for each in seasons]
        study = Season(
            label="",
            occasions=labels,
            times=times - times[0],
            dates=None,
            kinds=np.where(sampled, int(Kind.CAPTURE), int(Kind.NONE)),
            unmarked=np.full(len(seasons), np.nan),
            ids=np.asarray(ids, dtype=object),
            lost=_losses(data, self.visit, animal),
            animal=animal,
            occasion=season,
        )
        self.data = Captures((study,), "year" if self.unit_days == DAYS_IN_YEAR else "time unit", ())
        self.calendar, self.histories = Calendar(self.data, device, over_seasons=True), Histories(self.data)
        self.is_first = self.season == self.histories.first[self.animal]
        self.lost = self.histories.lost[self.animal] & (self.season == self.histories.last[self.animal])

    def first_recorded(self, values: np.ndarray) -> np.ndarray:
        """For each visit, the first of its animal's `values` that is known."""
        return self.histories.first_recorded(values[self.visit])[self.animal]


def _losses(data: Captures, visit: np.ndarray, animal: np.ndarray) -> np.ndarray:
    """A flag on all of an animal's visits describes the animal, and means that it was lost on the last."""
    flagged = np.concatenate([season.lost for season in data.seasons]).astype(bool)[visit]
    is_last = np.diff(animal, append=-1) != 0
    faulty = flagged & ~is_last & (np.bincount(animal, ~flagged) > 0)[animal]
    if faulty.any():
        named = [(name, season.label) for season in data.seasons for name in season.ids]
        (name, lost_in), (_, seen_in) = (named[place] for place in visit[faulty.argmax() :][:2])
        raise InputError(
            f"Animal {quote(name)} is lost in season {lost_in} but detected again in {seen_in} "
            f"({counted(len(np.unique(animal[faulty])), 'such animal')}). Correct the loss or the id."
        )
    return flagged[is_last]


def _season_times(data: Captures) -> tuple[np.ndarray, float | None, list[str]]:
    """Each season's time, the days in one unit of it where the occasions are dated, and a note that says so."""
    years, opening = season_years(data), "Survival between seasons is"
    if all(season.dates is not None for season in data.seasons):
        days = np.array(
            [np.asarray(season.dates).astype("datetime64[D]").astype(float).mean() for season in data.seasons]
        )
        if years is not None and np.diff(years).all() and np.abs(np.diff(years - days / DAYS_IN_YEAR)).max() < 0.4:
            return years, DAYS_IN_YEAR, [f"{opening} for a year."]
        unit = max(1.0, round(float(np.median(np.abs(np.diff(days))))))
        return days / unit, unit, [f"{opening} for {unit:g} days, the typical time from one season to the next."]
    if years is None:
        order = listing(season.label for season in data.seasons)
        return (
            np.arange(len(data.seasons)) * 1.0,
            None,
            [f"The seasons are taken as equally spaced, in order: {order}."],
        )
    gaps = np.unique(np.diff(years).round(9))
    note = f"{opening} for one unit of their names, which are {', '.join(map(number_text, gaps))} apart."
    return years, None, [note] * (gaps.tolist() != [1])
