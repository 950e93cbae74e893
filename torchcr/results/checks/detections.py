"""The detections of one or many studies, real or simulated, in the one form that the checks read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchcr.design.calendar import Calendar
from torchcr.design.histories import Histories
from torchcr.model.model import Model
from torchcr.model.states.chain import StateChain


@dataclass(frozen=True)
class Detections:
    """Arrays are (c,), sorted by study, season, animal and occasion."""

    shape: tuple[int, int, int]  # studies, seasons, occasions
    cohort: np.ndarray  # study × seasons + season
    occasion: np.ndarray
    is_first: np.ndarray
    lost: np.ndarray  # the animal was removed at this detection
    measured: dict[str, np.ndarray]  # covariates by name, NaN where not measured
    states: np.ndarray | None = None  # of a multistate model, coded below `levels`; NaN where not recorded
    levels: int = 0

    @classmethod
    def observed(cls, model: Model) -> "Detections":
        animal = model.histories.animal
        # An age class on arrival is known for the young alone, which no replicate would copy.
        known = {
            name: column.observed[animal]
            for name, column in model.individuals.measurements.items()
            if not (column.changes or (name in model.individuals.ageing and np.isnan(column.observed).any()))
        }
        measured = known | {covariate.name: covariate.measured for covariate in model.changing}
        return cls.of(model.histories, model.calendar, model.chain, measured)

    @classmethod
    def of(
        cls, histories: Histories, calendar: Calendar, chain: StateChain | None, measured: dict[str, np.ndarray]
    ) -> "Detections":
        animal, index = histories.animal, np.arange(len(histories.animal))
        return cls(
            (1, calendar.seasons, calendar.occasions),
            histories.season[animal],
            histories.occasion,
            index == histories.first_detection[animal],
            (index == histories.last_detection[animal]) & histories.lost[animal],
            measured,
            *((chain.recorded, len(chain.levels)) if chain else (None, 0)),
        )

    @cached_property
    def animal(self) -> np.ndarray:
        return self.is_first.cumsum() - 1

    @cached_property
    def is_last(self) -> np.ndarray:
        return np.roll(self.is_first, -1)

    @cached_property
    def cell(self) -> np.ndarray:
        """The index into a flattened (study, season, occasion) array."""
        return self.cohort * self.shape[2] + self.occasion

    def count(self, which: np.ndarray | slice = slice(None), cell: np.ndarray | None = None) -> np.ndarray:
        """How many of the chosen detections fall in each cell, (study, season, occasion)."""
        cell = self.cell if cell is None else cell
        return np.bincount(cell[which], minlength=int(np.prod(self.shape))).reshape(self.shape)

    def mean_by_study(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The mean of `values`, one for each chosen detection, (study,); NaN for a study with none."""
        study = self.cohort[which] // self.shape[1]
        counts = np.bincount(study, minlength=self.shape[0])
        return np.bincount(study, values, self.shape[0]) / np.where(counts, counts, np.nan)

    def select(self, which: np.ndarray) -> "Detections":
        arrays = (self.cohort[which], self.occasion[which], self.is_first[which], self.lost[which])
        measured = {name: x[which] for name, x in self.measured.items()}
        return Detections(
            self.shape, *arrays, measured, None if self.states is None else self.states[which], self.levels
        )

    def thinned(self, share: float, rng: np.random.Generator) -> "Detections":
        """Each animal is kept with probability `share`."""
        return self if share >= 1 else self.select((rng.random(self.is_first.sum()) < share)[self.animal])

    def repeated(self, studies: int) -> "Detections":
        """One study, so many times over."""
        copies = self.select(np.tile(np.arange(len(self.cohort)), studies))
        cohort = copies.cohort + np.arange(studies).repeat(len(self.cohort)) * self.shape[1]
        return replace(copies, shape=(studies, *self.shape[1:]), cohort=cohort)

    def handled_like(self, real: "Detections", rng: np.random.Generator) -> "Detections":
        """With losses on capture at the real study's rate on each occasion, and its share of missing measurements."""
        size = len(self.cohort)
        measured = {
            name: np.where(rng.random(size) < np.isnan(real.measured[name]).mean(), np.nan, x)
            for name, x in self.measured.items()
            if name in real.measured
        }
        loss_rate = (real.count(real.lost) / real.count().clip(1)).ravel()
        lost = rng.random(size) < loss_rate[self.cell % len(loss_rate)]
        losses_before = lost.cumsum() - lost
        alive = losses_before == losses_before[self.is_first][self.animal]
        return replace(self, lost=lost, measured=measured, states=self._recorded_like(real, rng)).select(alive)

    def _recorded_like(self, real: "Detections", rng: np.random.Generator) -> np.ndarray | None:
        """States go unrecorded at the real study's rate on each occasion, among first captures and among later ones."""
        if self.states is None or real.states is None:
            return None
        rates = [
            real.count(some & np.isnan(real.states)) / real.count(some).clip(1)
            for some in (~real.is_first, real.is_first)
        ]
        rate = np.reshape(rates, (2, -1))[self.is_first * 1, self.cell % rates[0].size]
        return np.where(rng.random(len(rate)) < rate, np.nan, self.states)
