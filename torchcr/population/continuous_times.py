"""Arrivals and departures in continuous time, given the first and last occasions that were drawn.

An animal arrives a lead before its first occasion and leaves a lag after its last. Their moments have closed forms.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.sites import Values
from torchcr.model.arrival.gamma_process_arrival import GammaProcessArrival
from torchcr.model.model import Model
from torchcr.ops.arrival_integral import exponential_moments, lead_moments
from torchcr.ops.random import multinomial_counts
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.population import AnimalRows, Population
from torchcr.population.typical_animals import TypicalAnimals


class Moments(NamedTuple):
    mean: Tensor
    variance: Tensor

    @classmethod
    def from_raw(cls, first: Tensor, second: Tensor) -> "Moments":
        return cls(first, (second - first.square()).clamp(min=0))

    def plus(self, other: "Moments") -> "Moments":
        return Moments(self.mean + other.mean, self.variance + other.variance)

    def total(self, count: Tensor) -> "Moments":
        """Of the sum over so many independent animals in each place of the last axis."""
        return Moments((self.mean * count).sum(-1), (self.variance * count).sum(-1))


class ContinuousTimes:
    def __init__(self, model: Model, part: GammaProcessArrival) -> None:
        calendar = model.calendar
        self.model, self._part, self._typical = model, part, TypicalAnimals(model)
        self._times, self._lost = calendar.tensor(calendar.times)[None], PaddedHistories(model).lost
        self._gap_after = calendar.tensor(np.where(calendar.has_next, calendar.interval, np.inf))[None]
        self._within = calendar.tensor(calendar.within)[:, None]

    @classmethod
    def of(cls, model: Model) -> "ContinuousTimes | None":
        return cls(model, model.arrival) if isinstance(model.arrival, GammaProcessArrival) else None

    def seen(self, values: Values, seen: AnimalRows) -> dict[str, Moments]:
        """Each animal's arrival, departure and stay, (chain, season, animal). A loss on capture ends a stay."""
        log_survival = self.model.survival.log_survival(values, self.model.individuals.covariates(seen.traits))
        hazards, first, last = self._part.hazards(log_survival)[..., 0], seen.arrival, seen.departure
        if hazards.shape[2] == 1:
            tables = (
                self._leads(values, hazards[..., :-1])[1:],
                exponential_moments(hazards[..., 1:], self._gap_after[:, :, None]),
            )
            lead, lag = (
                [x[:, :, 0].take_along_dim(at, 2) for x in each] for each, at in zip(tables, (first, last), strict=True)
            )
        else:
            before, after = (hazards.take_along_dim(at[..., None], 3)[..., 0] for at in (first, last + 1))
            lead = [x[:, :, 0] for x in self._leads(values, before[:, :, None], first)[1:]]
            lag = list(exponential_moments(after, self._gap_after.take_along_dim(last, 2)))
        if self._lost.shape[2] == last.shape[2]:  # a simulated population has other animals, and no losses
            lag = [x * ~self._lost for x in lag]
        early, late = Moments.from_raw(*lead), Moments.from_raw(*lag)
        arrival = Moments(self._times.take_along_dim(first, 2) - early.mean, early.variance)
        departure = Moments(self._times.take_along_dim(last, 2) + late.mean, late.variance)
        return {
            "arrival": arrival,
            "departure": departure,
            "stay": departure.plus(arrival._replace(mean=-arrival.mean)),
        }

    def unseen(self, values: Values, population: Population, generator: torch.Generator) -> tuple[Moments, AnimalRows]:
        """The summed stays of all animals never seen, (chain, season); and those present on no occasion, by traits."""
        typical, unseen, occasions = self._typical(values), population.unseen, self.model.calendar.occasions
        hazards = self._part.hazards(typical.log_survival[..., None])[..., 0]
        log_entry, *lead = self._leads(values, hazards[..., :-1])
        lag = exponential_moments(hazards[..., 1:], self._gap_after[:, :, None])
        # Which kinds of animal those never seen are, given their first occasion or their last.
        lasting = typical.log_unseen_since_start
        entering = typical.log_weight + log_entry - lasting
        leaving = lasting + logsigmoid(-typical.logit) + (-typical.log_survival.expm1()).clamp(min=1e-300).log()
        by_first = (entering + leaving.flip(3).logcumsumexp(3).flip(3)).softmax(2)
        by_last = (entering.logcumsumexp(3) + leaving).softmax(2)
        early, late = (
            Moments.from_raw(*((kinds * x).sum(2) for x in raw)) for kinds, raw in ((by_first, lead), (by_last, lag))
        )
        total = early._replace(mean=early.mean - self._times).total(unseen.tally(unseen.arrival, occasions))
        total = total.plus(late._replace(mean=late.mean + self._times).total(unseen.tally(unseen.departure, occasions)))

        chance, stay = self._never_present(values, hazards, log_entry.exp() * self._within, *lead)
        weight = typical.log_weight[..., 0].exp() * chance
        count = multinomial_counts(population.never_present, weight, generator)
        nowhere = torch.zeros_like(count, dtype=torch.long)
        return total.plus(stay.total(count)), AnimalRows(count, nowhere, nowhere, typical.traits)

    def _leads(self, values: Values, hazard: Tensor, occasion: Tensor | None = None) -> tuple[Tensor, ...]:
        """log β, E[lead] and E[lead²] over (chain, season, animal, occasion), or with these occasions on that axis."""
        part, at = self._part, self.model.calendar.at
        log_share, mean, sd = (each[:, :, None, None] for each in part.waves(values))
        edges = at(part.opens, occasion), at(part.closes, occasion)
        log_chance, *raw = lead_moments(*edges, mean, sd, hazard[..., None])
        weights = (log_share + log_chance).softmax(4)
        return (log_share + log_chance).logsumexp(4), *((weights * x).nan_to_num(0.0).sum(4) for x in raw)

    def _never_present(
        self, values: Values, hazards: Tensor, entry: Tensor, lead: Tensor, lead_squared: Tensor
    ) -> tuple[Tensor, Moments]:
        """The chance of it and the stay's moments, (chain, season, animal).

        For a stay x and a lead r, E[x; x < r] = P(x < r)/h − r exp(−hr) and
        E[x²; x < r] = 2 E[x; x < r]/h − r² exp(−hr).
        """
        log_share, mean, sd = (each[:, :, None] for each in self._part.waves(values))
        arrived = (log_share.exp() * torch.special.ndtr((self._times[..., None] - mean) / sd)).sum(3)
        arriving = arrived.diff(prepend=torch.zeros_like(arrived[..., :1]))[:, :, None] * self._within
        gone, hazard, last_hazard = (arriving - entry).clamp(min=0), hazards[..., :-1], hazards[..., -1]
        first = (gone / hazard - entry * lead).clamp(min=0)
        second = (2 * first / hazard - entry * lead_squared).clamp(min=0)
        too_late = (1 - arriving.sum(3)).clamp(min=0)
        chance = gone.sum(3) + too_late + 1e-300
        raw = first.sum(3) + too_late / last_hazard, second.sum(3) + 2 * too_late / last_hazard.square()
        return chance, Moments.from_raw(raw[0] / chance, raw[1] / chance)
