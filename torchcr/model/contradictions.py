"""Capture histories that probabilities fixed at 0 or 1 rule out."""

from collections.abc import Mapping

import numpy as np

from torchcr.data.captures import Kind
from torchcr.data.wording import counted, quote
from torchcr.design.calendar import Calendar
from torchcr.design.formulas.predictor import Predictor
from torchcr.design.histories import Histories
from torchcr.errors import InputError
from torchcr.model.site_effort import SiteEffort


def refuse_contradictions(
    predictors: Mapping[str, Predictor],
    traits: Mapping[str, np.ndarray],
    calendar: Calendar,
    histories: Histories,
    given_first_capture: bool,
    effort: SiteEffort | None,
) -> None:
    """`traits` are (animal,) or (animal, occasion). Where one is NaN the animal is taken to escape a fixed value."""
    if not any(fixed.probability in (0, 1) for each in predictors.values() for fixed in each.fixed.each):
        return
    closed, t = "survival" not in predictors, np.arange(calendar.occasions)
    first, last = histories.first[:, None], histories.last[:, None]
    detected = np.zeros((histories.size, calendar.occasions), dtype=bool)
    detected[histories.animal, histories.occasion] = True
    given = {name: values.reshape(len(first), -1) for name, values in traits.items()} | _histories(
        calendar, histories, detected
    )
    given |= _since(first * given_first_capture, calendar, histories, closed or given_first_capture, "cohort" in traits)
    cell = histories.season[:, None] * calendar.occasions + t

    def fixed_at(probability: float, *roles: str) -> np.ndarray:
        """(animal, occasion)"""
        found = np.zeros_like(detected)
        for role in filter(predictors.__contains__, roles):
            cells = predictors[role].fixed
            values = {name: given.get(name, np.array(np.nan)) for name in cells.names}
            found |= (cells.probabilities(values, cell) == probability) & ((t > first) | (role != "resight"))
        return found

    sure = fixed_at(1, "capture", "resight") & ~detected & (calendar.kinds != Kind.NONE)[histories.season]
    if effort:
        site = traits[effort.name]
        own = effort.is_sampled[histories.season, np.nan_to_num(site).astype(int)]
        sure &= np.where(np.isnan(site)[:, None], effort.is_sampled.min(1)[histories.season], own)
    stays = np.ones_like(detected) if closed else fixed_at(1, "survival")
    may_have_left = np.pad(~stays & (t >= last), ((0, 0), (1, 0)))[:, :-1].cumsum(1) > 0
    present = ((t > first) | closed) & ((t <= last) | ~(may_have_left | histories.lost[:, None]))
    faults = {
        "was seen on {}, when its chance of that is fixed at 0": (
            fixed_at(0, "capture", "resight") & detected & ((t > first) | (not given_first_capture))
        ),
        "was there but not seen on {}, when its chance of being seen is fixed at 1": sure & present,
        "was seen after {}, when its survival is fixed at 0": fixed_at(0, "survival") & (t >= first) & (t < last),
        "was seen on {}, when every arrival share so far is fixed at 0": fixed_at(0, "arrival").cumprod(1) * detected,
    }
    for fault, where in faults.items():
        if where.any():
            animal, occasion = np.argwhere(where)[0]
            season = calendar.data.seasons[histories.season[animal]]
            name = np.concatenate([each.ids for each in calendar.data.seasons])[animal]
            raise InputError(
                f"Animal {quote(name)} {fault.format(season.name_occasion(occasion))} "
                f"({counted(int(where.any(1).sum()), 'such animal')}). Correct the records, or do not fix that value."
            )


def _histories(calendar: Calendar, histories: Histories, detected: np.ndarray) -> dict[str, np.ndarray]:
    caught = detected & (calendar.kinds == Kind.CAPTURE)[histories.season]
    return {"caught_before": detected.cumsum(1) > detected, "caught_last": np.pad(caught, ((0, 0), (1, 0)))[:, :-1]}


def _since(
    arrival: np.ndarray, calendar: Calendar, histories: Histories, known: bool, own_cohort: bool
) -> dict[str, np.ndarray]:
    """`age`, and `cohort` unless that is the user's own column."""
    times, unknown = calendar.times[histories.season], 0 if known else np.nan
    on_arrival = calendar.interval_before[histories.season, :1] if calendar.separate else calendar.typical_interval
    age = times - np.take_along_axis(times, arrival, 1) + on_arrival
    return {"age": age + unknown} | ({} if own_cohort else {"cohort": arrival + unknown})
