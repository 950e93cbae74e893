"""Age classes, through which an animal moves with time."""

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import Column
from torchcr.data.wording import counted, listing
from torchcr.errors import InputError
from torchcr.model.covariates.covariate_models import AgeClass
from torchcr.model.part import Study

_DAYS_IN_YEAR = 365.25


class Ageing:
    """class_t = min(oldest, class on arrival + whole periods since arrival). The trait is the class on arrival.

    Yearly visits never fall on the same day, so an animal moves up on an occasion if its period ends within the first
    half of the interval that follows, and within a quarter of a period. `records` is (c,), the class of each detection.
    Only an animal's first record is used. `arrival` is (n,), the occasion from which each ages, if that is known.
    """

    def __init__(self, column: Column, model: AgeClass, study: Study, arrival: np.ndarray | None) -> None:
        calendar, histories = study.calendar, study.histories
        self.levels = tuple(map(str, model.classes))
        self.oldest, self._season = len(self.levels) - 1, histories.season
        self.every = model.every or (_DAYS_IN_YEAR if calendar.data.time_unit == "day" else 1.0)
        early = np.minimum(calendar.interval / 2, self.every / 4)
        elapsed = (calendar.times + early)[:, None] - calendar.times[..., None]
        self._periods = np.floor(elapsed / self.every).clip(0, self.oldest)  # (season, arrival, occasion)
        self.moves = bool((self._periods * calendar.within[:, None]).any())  # whether anyone can, within a season
        self._periods_tensor = calendar.tensor(self._periods)[None]

        self.records = coded_classes(column, self.levels)
        source = histories.first_known(self.records)
        self.recorded = np.where(source >= 0, self.records[source], np.nan)  # (n,)
        self._recorded_on = histories.occasion[source]
        earliest = np.zeros(histories.size, dtype=int) if arrival is None else arrival
        most = self._periods[self._season, earliest, self._recorded_on]
        certain = (most == 0) | (self.recorded < (1 if arrival is None else self.oldest))
        self.on_arrival = np.where(certain, (self.recorded - most).clip(0), np.nan)  # (n,), NaN unless certain
        too_young = self.recorded < self._periods[self._season, histories.first, self._recorded_on]
        self.recorded = np.where(
            too_young | (certain & (arrival is not None)), np.nan, self.recorded
        )  # still to explain

        unit = "days" if calendar.data.time_unit == "day" else "in the study's unit of time"
        self.notes = [
            f"'{column.name}' is an age class: from its first record an animal moves up through "
            f"{listing(self.levels)}, one class each {self.every:g} {unit}."
        ]
        if not self.moves:
            self.notes.append(f"No season is long enough for an animal to change its '{column.name}'.")
        animal = histories.animal
        since = self._periods[self._season[animal], self._recorded_on[animal], histories.occasion]
        expected = np.minimum(self.records[source][animal] + since, self.oldest)
        if odd := int((np.abs(self.records - expected) > 0).sum()):
            self.notes.append(f"'{column.name}' differs from that in {counted(odd, 'later record')}, which go unused.")

    def classes(self, on_arrival: Tensor, arrival: Tensor) -> Tensor:
        """The class on each occasion, (chain, season, animal, occasion), from two (chain, season, animal)."""
        periods = self._periods_tensor.take_along_dim(arrival.long()[..., None], 2)
        return torch.clamp(on_arrival[..., None] + periods, max=self.oldest)

    def agrees(self, animal: np.ndarray) -> np.ndarray:
        """Whether each arrival and class on it leads to what was recorded of these animals, (..., arrival, class)."""
        periods = self._periods[self._season[animal], :, self._recorded_on[animal]]
        reached = np.minimum(periods[..., None] + np.arange(self.oldest + 1), self.oldest)
        recorded = self.recorded[animal][..., None, None]
        return np.isnan(recorded) | (reached == recorded)


def coded_classes(column: Column, classes: tuple[str, ...]) -> np.ndarray:
    place = {each.casefold(): float(code) for code, each in enumerate(classes)}
    if unknown := [level for level in column.levels or () if level.casefold() not in place]:
        raise InputError(
            f"'{column.name}' holds {listing(unknown)}, and its age classes are {listing(classes)}. List every class, "
            "youngest first, or name a code for an unknown age in missing= (--missing)."
        )
    codes = np.array([*(place[level.casefold()] for level in column.levels or ()), np.nan])
    return codes[np.nan_to_num(np.concatenate(column.values), nan=-1).astype(int)]
