"""Stays drawn by inverting their distribution functions, which are in closed form unless a covariate changes.

With q the chance of staying and being missed, an animal first seen on f and last on l has

    P(arrival ≤ k) = λ_k Π_{k ≤ t < f} q_t / λ_f        P(departure ≥ k) = χ_k Π_{l ≤ t < k} q'_t / χ_l,

where q' is of staying and being missed on the next occasion. The log of each is a difference of two entries of one
monotone table, so a draw is a binary search, and the cost does not depend on how long the stays are.
"""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchcr.likelihood.tables import Tables
from torchcr.model.model import MARKED, UNMARKED, Model
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import multinomial_counts, uniform_like


class StaySearch:
    """Its tables are (chain, season, profile, occasion). `population` profiles make up the whole population."""

    def __init__(self, model: Model, tables: Tables, population: int) -> None:
        shape, self._population = tables.backward.shape, population

        def whole(table: Tensor) -> Tensor:
            return table.expand(shape)[..., 0]

        log_survival, log_missed = whole(tables.rates.log_survival), whole(tables.log_missed[UNMARKED])
        marked_missed = whole(tables.log_missed[model.table_of_state[MARKED]])
        self._log_unseen = pad((log_survival + log_missed)[..., :-1].cumsum(3), (1, 0))
        self._arrived = (whole(tables.forward) + SMALLEST).log() - self._log_unseen
        log_unseen_again = pad((log_survival[..., :-1] + marked_missed[..., 1:]).cumsum(3), (1, 0))
        self._departed = -((whole(tables.backward) + SMALLEST).log() + log_unseen_again)
        self._entry = whole(tables.entry)[:, :, :population]
        ending = log_missed.exp() * whole(tables.leaving) * tables.log_weight[..., None].exp()
        self._ending = ending[:, :, :population]
        self._leaving_unseen = self._ending * whole(tables.forward)[:, :, :population]

    def arrival(self, first: Tensor, profile: Tensor, weight: Tensor | None, generator: Generator) -> Tensor:
        """For animals unseen until `first`, (chain or 1, season, animal).

        Each is interpolated from some profiles with these weights, (chain or 1, season, animal, corner).
        """
        read = _Reader(self._arrived, profile, weight)
        own = read(first)
        return read.first_reaching(own + uniform_like(own, generator).log(), torch.zeros_like(first), first)

    def departure(self, last: Tensor, end: Tensor, profile: Tensor, weight: Tensor, generator: Generator) -> Tensor:
        """For animals never seen after `last`, which cannot stay beyond `end`."""
        read = _Reader(self._departed, profile, weight)
        own = read(last)
        return read.first_reaching(own - (-uniform_like(own, generator)).log1p(), last + 1, end + 1) - 1

    def unseen_one_by_one(self, total: Tensor, generator: Generator) -> tuple[Tensor, ...]:
        """Count, profile, arrival and departure of `total` animals, (chain, season[, stratum]), padded with zeros."""
        occasions, rows = self._ending.shape[3], torch.arange(max(1, int(total.max())), device=total.device)
        cumulative = self._leaving_unseen.reshape(*total.shape, -1).cumsum(-1)
        level = uniform_like(total[..., None].expand(*total.shape, len(rows)), generator) * cumulative[..., -1:]
        cell = torch.searchsorted(cumulative, level, right=True).clamp_(max=cumulative.shape[-1] - 1)
        if total.ndim > 2:  # each stratum has its own run of profiles
            cell = (cell + cumulative.shape[-1] * torch.arange(total.shape[2], device=cell.device)[:, None]).flatten(2)
        profile, departure = cell // occasions, cell % occasions
        arrival = self.arrival(departure, profile[..., None], None, generator)
        return (rows < total[..., None]).double().flatten(2), profile, arrival, departure

    def unseen_by_stay(
        self, total: Tensor, class_of_profile: Tensor, classes: int, own_arrival: Tensor | None, generator: Generator
    ) -> Tensor:
        """Counts, (chain, season, class, stay), with the stays ordered by their length and then by their arrival.

        Where the model has `age`, each profile has its `own_arrival`.
        """
        chains, seasons, _, occasions = self._ending.shape
        lag, departure = torch.triu_indices(occasions, occasions, device=total.device)
        arrival = departure - lag
        if own_arrival is None:
            log_unseen = self._log_unseen[:, :, : self._population]
            unseen = (log_unseen.index_select(3, departure) - log_unseen.index_select(3, arrival)).exp()
            each = self._entry.index_select(3, arrival) * unseen * self._ending.index_select(3, departure)
            mass = each.new_zeros(chains, seasons, classes, len(lag)).index_add_(2, class_of_profile, each)
        else:
            square = self._ending.new_zeros(chains, seasons, classes * occasions, occasions)
            square.index_add_(2, class_of_profile * occasions + own_arrival, self._leaving_unseen)
            mass = square.unflatten(2, (classes, occasions))[..., arrival, departure]
        return multinomial_counts(total, mass.reshape(*total.shape, -1), generator).view_as(mass)


class _Reader:
    """A table as each animal reads it."""

    def __init__(self, table: Tensor, profile: Tensor, weight: Tensor | None) -> None:
        self._table, self._occasions = table.flatten(2), table.shape[3]
        self._start, self._weight = profile * self._occasions, weight if profile.shape[3] > 1 else None
        self._is_plain = table.shape[2] == 1

    def __call__(self, occasion: Tensor) -> Tensor:
        place = (self._start + occasion[..., None]).expand(len(self._table), -1, -1, -1)
        entries = self._table.gather(2, place.flatten(2)).view(place.shape)
        return entries[..., 0] if self._weight is None else (entries * self._weight).sum(3)

    def first_reaching(self, level: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The first occasion from `low` on which the table reaches `level`, or else `high`."""
        if self._is_plain:
            return torch.searchsorted(self._table.cummax(2).values, level).clamp(low, high)
        for _ in range(self._occasions.bit_length()):
            middle = (low + high) >> 1
            is_below = (self(middle.clamp(max=self._occasions - 1)) < level) & (middle < high)
            low, high = torch.where(is_below, middle + 1, low), torch.where(is_below, high, middle)
        return low
