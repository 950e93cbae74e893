"""What the jump sampler reads off the likelihood: the histories, and the rates at which the unmarked are noticed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.tables import Recurrence, Tables
from torchcr.model.arrival.normal_mixture import LOG_SHARES
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.model import UNMARKED
from torchcr.ops.precision import SMALLEST
from torchcr.ops.scan import scan


class Evaluation(NamedTuple):
    caught: Tensor  # the share of N that is first caught on each occasion, (chain, season, occasion)
    counted: Tensor | None  # ζ, where there are counts
    histories: Callable[[], Tensor]  # log P(h), (chain, season, pattern)
    log_likelihood: Callable[[Values], Tensor]  # (chain,), given these values with N among them


class LikelihoodEvaluator:
    """Serves any model. A pattern stands for `count` alike animals, (season, pattern), of which `example` is one."""

    def __init__(self, likelihood: Likelihood) -> None:
        model, profiles = likelihood.model, likelihood.profiles
        self.likelihood, self.model, calendar = likelihood, model, model.calendar
        patterns = by_season(np.arange(len(profiles.count)), model.histories.season[profiles.example], calendar.seasons)
        self.example = profiles.example[patterns]
        self.count = calendar.tensor(profiles.count[patterns] * (patterns >= 0) * 1.0)
        self.first = calendar.tensor(model.histories.first[self.example])
        self.has_counts = bool(model.abundance and model.abundance.has_counts)
        self._is_counted = calendar.by_occasion(np.isfinite(calendar.unmarked))
        self._example = calendar.tensor(self.example)
        arrivals = 1 if model.individuals.arrival_occasion else calendar.occasions
        self.response_numbers = (
            4 * calendar.within.size * profiles.population * arrivals * len(likelihood.tabulator.nodes)
        )

    def __call__(self, values: Values) -> Evaluation:
        likelihood, tabulator = self.likelihood, self.likelihood.tabulator
        tables = tabulator(values)
        caught = tabulator.population_sum(tables, tables.forward * tables.log_caught[UNMARKED].exp())
        counted = self._counted(values, tables) if self.has_counts else None

        def histories() -> Tensor:
            given_seen = likelihood.by_animal(values, tables)[:, self._example]
            return given_seen + (caught.sum(2, True) + SMALLEST).log() if self.model.abundance else given_seen

        return Evaluation(
            caught,
            None if counted is None else tabulator.population_sum(tables, tables.forward * counted),
            histories,
            lambda values: likelihood(values, tables),
        )

    def response(self, values: Values) -> Tensor:
        """The chance that an animal is first caught or counted unmarked, (chain, season, its arrival, occasion)."""
        tables = self.likelihood.tabulator(values | {LOG_SHARES: torch.zeros_like(values[LOG_SHARES])})
        shape, population = tables.backward.shape, self.likelihood.profiles.population
        chance = tables.log_caught[UNMARKED].exp() + (self._counted(values, tables) if self.has_counts else 0)
        chance = (chance * tables.log_weight[..., None, None].exp()).expand(shape)[:, :, :population]
        occasions = shape[3]
        if self.model.individuals.arrival_occasion:  # each profile already has one arrival
            rates = (tables.forward[:, :, :population] * chance).sum(4)
            arrival = tables.traits[ARRIVAL][0, 0, :population].long()
            return rates.new_zeros(*shape[:2], occasions, occasions).index_add_(2, arrival, rates)
        alone = torch.eye(occasions, dtype=chance.dtype, device=chance.device)[..., None]
        entry = tables.entry.expand(shape)[:, :, :population, None] * alone
        staying = (tables.log_missed[UNMARKED].exp() * tables.survival).expand(shape)[:, :, :population, None]
        before, after = (x[:, :, :population, None] for x in tables.tilts[1:]) if tables.tilts else (1.0, 1.0)
        terms = entry * staying * before, staying * before * after
        source, decay = (x.expand_as(entry).flatten(2, 3).movedim(3, 0)[:, None] for x in terms)
        kernel = tables.kernel
        if kernel and kernel.kind.ndim == 4:  # each profile has its own
            kernel = kernel._replace(kind=kernel.kind[..., :population])
        carried = scan(*Recurrence(source, decay, kernel).batched(torch.float64))
        unmarked = entry + carried.view(source.shape)[:, 0].movedim(0, 3).unflatten(2, (population, occasions)) * after
        return (unmarked * chance[:, :, :, None]).sum((2, 5))

    def _counted(self, values: Values, tables: Tables) -> Tensor:
        return self.model.detection.counted(values, tables.rates.covariates) * self._is_counted
