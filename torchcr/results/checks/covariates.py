"""Statistics of how well the covariates of the animals seen follow their model. Each is (study,)."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch

from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.model.covariates.changing import ChangingCovariate
from torchcr.model.covariates.constant import NormalTrait, PoissonTrait, Trait
from torchcr.model.covariates.covariate import Covariate
from torchcr.model.model import Model
from torchcr.ops.gaussian import ou_step
from torchcr.results.checks.detections import Detections

_MOST_LEVELS = 60  # of a category whose dependence is checked


def covariate_statistics(model: Model, values: Values, detections: Detections) -> dict[str, np.ndarray]:
    """They compare residuals, (x − E x) / sd, with those of replicates, which capture has selected in the same way."""
    animals = _Animals(model, values, detections)
    statistics: dict[str, np.ndarray] = {}
    columns: dict[Covariate, np.ndarray] = {}  # (animal, column), NaN where unknown
    for trait in (trait for trait in model.traits if trait.name in detections.measured):
        x = animals.of(trait)
        if isinstance(trait, NormalTrait | PoissonTrait):
            mean, sd = map(animals.flat, trait.moments(values, trait.design(animals.traits)))
            residual = np.where(animals.has_parents(trait), (x - mean) / sd, np.nan)
            statistics |= dict(animals.shape(trait, residual))
            columns[trait] = residual[:, None]
        elif 1 < len(trait.levels) <= _MOST_LEVELS:
            columns[trait] = np.where(np.isnan(x[:, None]), np.nan, x[:, None] == np.arange(1, len(trait.levels)))
        elif not trait.levels:
            columns[trait] = x[:, None]

    for covariate in model.changing:
        residual, is_step = _path_residuals(covariate, values, detections, animals)
        known = ~np.isnan(residual)
        mean_square = detections.mean_by_study(residual[known] ** 2, known)
        statistics[f"residuals of {covariate.label}"] = mean_square
        statistics[f"outliers of {covariate.label}"] = (
            detections.mean_by_study(residual[known] ** 4, known) / mean_square**2
        )
        later, first = (
            detections.mean_by_study(residual[which], which) for which in (known & is_step, known & ~is_step)
        )
        statistics[f"gain of {covariate.label}"] = later - first
        at_first = np.full(len(animals.study), np.nan)
        at_first[detections.animal[known & ~is_step]] = residual[known & ~is_step]
        statistics |= dict(animals.shape(covariate, at_first))
        columns[covariate] = at_first[:, None]

    for a, b in combinations(columns, 2):
        is_given = all(isinstance(each, Trait) and each.conditioned for each in (a, b))
        if not (is_given or a in b.parents or b in a.parents):
            statistics[f"dependence of {a.label} and {b.label}"] = animals.association(columns[a], columns[b])
    return statistics


class _Animals:
    """The animals of all the studies, both on one flat axis and padded to (study, season, animal)."""

    def __init__(self, model: Model, values: Values, detections: Detections) -> None:
        self._detections, (self._studies, seasons, _) = detections, detections.shape
        cohort = detections.cohort[detections.is_first]
        self.study = cohort // seasons
        places = by_season(np.arange(len(cohort)), cohort, self._studies * seasons).reshape(self._studies, seasons, -1)
        self._real = places >= 0
        self.traits = {trait.name: torch.from_numpy(np.nan_to_num(self.of(trait))[places]) for trait in model.traits}

    def of(self, trait: Covariate) -> np.ndarray:
        x = self._detections.measured.get(trait.name)
        return np.full(len(self.study), np.nan) if x is None else x[self._detections.is_first]

    def has_parents(self, covariate: Covariate) -> np.ndarray:
        measured, is_first = self._detections.measured, self._detections.is_first
        known = [~np.isnan(measured[p.name][is_first]) if p.name in measured else False for p in covariate.parents]
        return np.all(np.broadcast_arrays(np.ones(len(self.study), dtype=bool), *known), 0)

    def flat(self, padded: torch.Tensor) -> np.ndarray:
        return np.broadcast_to(padded.numpy(), self._real.shape)[self._real]

    def shape(self, covariate: Covariate, residual: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        z, variance = self._standardised(residual)
        if isinstance(covariate, PoissonTrait):
            yield f"dispersion of {covariate.label}", variance
        else:
            yield f"skewness of {covariate.label}", self._mean(z**3)
            yield f"kurtosis of {covariate.label}", self._mean(z**4)

    def association(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The root of the summed squared correlations between the columns of one and of the other."""
        both = np.where(np.isnan(a[:, 0] + b[:, 0]), np.nan, 1.0)
        ours, theirs = ([self._standardised(column * both)[0] for column in each.T] for each in (a, b))
        return np.sqrt(np.sum([self._mean(x * y) ** 2 for x in ours for y in theirs], 0))

    def _standardised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centred = x - self._mean(x)[self.study]
        variance = self._mean(centred**2)
        return centred / np.sqrt(variance.clip(1e-12))[self.study], variance

    def _mean(self, x: np.ndarray) -> np.ndarray:
        known = ~np.isnan(x)
        counts = np.bincount(self.study[known], minlength=self._studies)
        return np.bincount(self.study[known], x[known], self._studies) / np.where(counts, counts, np.nan)


def _path_residuals(
    covariate: ChangingCovariate, values: Values, detections: Detections, animals: _Animals
) -> tuple[np.ndarray, np.ndarray]:
    """Each detection's residual, given the animal's measurement before if it has one; and whether it has."""
    shift = animals.flat(covariate.shift(values, covariate.design(animals.traits)))
    every = (
        detections.measured[covariate.name] - np.where(animals.has_parents(covariate), shift, np.nan)[detections.animal]
    )
    known = ~np.isnan(every)
    x, cell, cohort = every[known], detections.cell[known], detections.cohort[known]
    tensor, shape = covariate.calendar.tensor, detections.shape
    times = np.broadcast_to(covariate.calendar.times, shape).ravel()[cell]
    parameters = (
        covariate.parameter(values, name).expand(*shape[:2], 1).flatten()[tensor(cohort)]
        for name in ("mean", "rate", "variance")
    )
    stepped = ou_step(tensor(np.roll(x, 1)), tensor(np.abs(times - np.roll(times, 1))), *parameters)
    has_earlier = np.diff(detections.animal[known], prepend=-1) == 0
    mean, variance = (
        np.where(has_earlier, after.numpy(), fresh.expand(shape).numpy().ravel()[cell])
        for after, fresh in zip(stepped, covariate.on_arrival(values), strict=True)
    )
    residual, is_step = np.full(len(known), np.nan), np.zeros(len(known), dtype=bool)
    residual[known], is_step[known] = (x - mean) / np.sqrt(variance), has_earlier
    return residual, is_step
