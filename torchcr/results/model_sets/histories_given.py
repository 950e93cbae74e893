"""Each animal's history given its covariates, which models with different covariates can all be asked for."""

import copy

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.linked.seasons import LinkedSeasons
from torchcr.likelihood.tables import Tables
from torchcr.model.model import UNMARKED, Model
from torchcr.ops.precision import SMALLEST


def needs_first_capture(model: Model) -> bool:
    """Whether covariates can be conditioned on only together with the occasion of first capture.

    A changing covariate has no value before then, and the likelihood holds no arrival later than it.
    """
    return bool(model.changing or model.chain) or (bool(model.individuals.arrival_occasion) and not model.closed)


class HistoriesGiven:
    """P(history | x, seen), or `in_two_steps` P(first capture | seen) · P(the rest | first capture, x).

    x is an animal's known constant covariates, and a changing one as measured at first capture. Later measurements
    are summed out, since that they were taken at all gives the history away.
    """

    def __init__(self, likelihood: Likelihood, in_two_steps: bool) -> None:
        model = self._model = likelihood.model
        self._whole = self._first_measured = likelihood
        if model.changing or model.chain:
            self._first_measured = Likelihood(_without_later_measurements(model), likelihood.resolution)
        self._in_two_steps = in_two_steps and model.abundance is not None

    def __call__(self, values: Values, tables: Tables) -> tuple[Tensor, Tensor]:
        """Log chances given x, (draw, animal): of all else in an animal's record, and of its history alone."""
        model, likelihood = self._model, self._first_measured
        record = history = self._whole.by_animal(values, tables)
        if isinstance(likelihood.seasons, LinkedSeasons):  # whose covariates are then all lifelong
            record = record - likelihood.seasons.log_covariates(values, tables)
            return record, record
        if likelihood is not self._whole:
            tables = likelihood.tabulator(values)
            history = likelihood.by_animal(values, tables)
        first = _ending_at_first_capture(tables)
        if not (self._in_two_steps or model.given_first_capture):
            ever = first.forward.sum(3, keepdim=True)
            first = first._replace(log_first=(ever + SMALLEST).log().expand_as(first.log_first))
        log_covariates = likelihood.by_animal(values, first)
        if self._in_two_steps:
            by_occasion = likelihood.tabulator.population_sum(tables, first.forward)
            shares = by_occasion / by_occasion.sum(2, keepdim=True)
            log_covariates = log_covariates - shares[:, model.histories.season, model.histories.first].log()
        return record - log_covariates, history - log_covariates


def _ending_at_first_capture(tables: Tables) -> Tables:
    """Tables in which whatever follows an animal's first capture is certain, and that capture is part of λ."""
    log_caught = tables.log_caught[UNMARKED]
    return tables._replace(
        log_first=tables.log_first + log_caught,
        forward=tables.forward * log_caught.exp(),
        rates=tables.rates._replace(log_survival=torch.zeros_like(tables.rates.log_survival)),
        survival=torch.ones_like(tables.survival),
        backward=torch.ones_like(tables.backward),
        log_caught={state: torch.zeros_like(table) for state, table in tables.log_caught.items()},
        log_missed={state: torch.zeros_like(table) for state, table in tables.log_missed.items()},
    )


def _without_later_measurements(model: Model) -> Model:
    if model.chain:
        chain, first = copy.copy(model.chain), model.histories.first_detection
        chain.recorded = np.full_like(chain.recorded, np.nan)
        chain.recorded[first] = model.chain.recorded[first]
        return model.replaced(chain=chain)
    covariate, first = copy.copy(model.latent), model.histories.first_detection
    covariate.measured = np.full_like(covariate.measured, np.nan)
    covariate.measured[first] = model.latent.measured[first]
    return model.replaced(changing=[covariate])
