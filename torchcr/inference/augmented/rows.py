"""Rows of animals whose unknown covariates are part of the sampler's state."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.augmented.bridge import Bridge
from torchcr.model.covariates.constant import ARRIVAL, ArrivalOccasion, NormalTrait, Trait
from torchcr.model.model import Model, Rates
from torchcr.model.part import LOG_ZERO
from torchcr.ops.random import normal_like
from torchcr.population.padded_histories import PaddedHistories

_MOST_GROUPINGS = 64
_MOST_KINDS = 2000
_MOST_CELLS_BY_ARRIVAL = 150_000

Latents = dict[str, Tensor]
"""By covariate, over (chain, season, row): a discrete trait's value, or the standard normal noise behind a continuous
one. A changing covariate's noise has a fourth axis of occasions."""


class Described(NamedTuple):
    """The animal axis runs over each row's options in turn."""

    traits: dict[str, Tensor]  # (chain, season, animal)
    log_weight: Tensor  # of the options, (chain, season, 1, option)
    rates: Rates


def latent_groups(model: Model) -> list[Trait]:
    """They are summed out, since groups could be neither sorted nor merged if each animal kept its label."""
    groups = [t for t in model.traits if t.discrete and t.variable.latent and not isinstance(t, ArrivalOccasion)]
    return groups if _combinations(groups) <= _MOST_GROUPINGS or model.structures else []


def summed_traits(model: Model) -> list[Trait]:
    """The groups and, where it costs little, the arrival that `age` counts from: held, it slows the arrival shares.

    Where some animals are present on no occasion, they have no arrival to hold.
    """
    groups, arrival = latent_groups(model), model.individuals.arrival_of_paths
    if not arrival or model.given_first_capture:
        return groups
    cells = model.histories.size * _combinations(groups) * model.calendar.occasions**2
    return [*groups, arrival] if cells <= _MOST_CELLS_BY_ARRIVAL or not model.arrival.covers_everyone else groups


def has_few_kinds(model: Model) -> bool:
    """Whether every animal is one of a short list of kinds."""
    finite = all(trait.finite for trait in model.traits)
    return finite and not model.changing and _combinations(model.traits) <= _MOST_KINDS


def _combinations(traits: list[Trait]) -> int:
    return math.prod(len(trait.nodes(0)) for trait in traits)


class Rows:
    """The animals of `padded`, or without one, animals of which nothing was observed.

    A row has an option for each combination of the `summed` traits, and holds a value of every other covariate.
    """

    def __init__(self, model: Model, summed: list[Trait], padded: PaddedHistories | None = None) -> None:
        calendar = model.calendar
        self.model, self.options = model, _combinations(summed)
        combinations = np.array(list(product(*(trait.nodes(0) for trait in summed))))
        self._summed = [(t, calendar.tensor(x)[None, None]) for t, x in zip(summed, combinations.T, strict=True)]
        arrival = model.individuals.arrival_of_paths
        self._held = [trait for trait in dict.fromkeys([*model.traits, arrival]) if trait and trait not in summed]
        self._observed = {trait.name: padded.of(trait.observed) for trait in self._held} if padded else {}
        self.unknown = [trait for trait in self._held if not padded or np.isnan(trait.observed).any()]
        self.holds_arrival = arrival in self.unknown
        self._no_weight = calendar.tensor(np.zeros((1, 1, 1)))
        self.bridges = {}
        for covariate in model.changing:
            measured = np.full((calendar.seasons, 1, calendar.occasions), np.nan)
            if padded:
                measured = padded.measured(covariate.measured).where(padded.real[..., None], np.nan)[0].cpu().numpy()
                measured = measured.repeat(self.options, 1)
            self.bridges[covariate.name] = Bridge(covariate, measured)
        self._season_start = calendar.tensor([[[0]]])
        self._marked_on = (
            self._each_option(padded.first) if padded and model.given_first_capture else self._season_start
        )
        self._agreement = {
            name: calendar.tensor(np.where(ageing.agrees(padded.animals), 0.0, LOG_ZERO).repeat(self.options, 1))
            for name, ageing in model.individuals.ageing.items()
            if padded
        }

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, jointly: bool = True) -> Latents:
        """From the prior, for rows shaped as `like`; unless `jointly`, as if each trait's parents were typical.

        The arrival occasion is left to the caller.
        """
        latents: Latents = {}
        for trait in self.unknown:
            if not trait.discrete:
                latents[trait.name] = normal_like(like, generator)
            elif not isinstance(trait, ArrivalOccasion):
                design = trait.design(self.traits(values, latents)) if jointly and trait.parents else None
                latents[trait.name] = trait.draw(values, like, generator, design)
        by_occasion = like[..., None].expand(*like.shape, self.model.calendar.occasions)
        return latents | {name: normal_like(by_occasion, generator) for name in self.bridges}

    def traits(self, values: Values, latents: Latents) -> dict[str, Tensor]:
        """Each row's held traits."""
        traits = dict(self._observed)
        for trait in self.unknown:
            if trait.name in latents:
                x = latents[trait.name]
                if isinstance(trait, NormalTrait):
                    mean, sd = trait.moments(values, trait.design(traits))
                    x = mean + sd * x
                observed = self._observed.get(trait.name)
                traits[trait.name] = x if observed is None else torch.where(observed.isnan(), x, observed)
        return traits

    def describe(self, values: Values, latents: Latents, rows: int) -> Described:
        traits = {name: self._each_option(x) for name, x in self.traits(values, latents).items()}
        traits |= {trait.name: x.repeat(1, 1, rows) for trait, x in self._summed}
        summed = {trait.name: x for trait, x in self._summed}
        log_weight = sum((t.log_density(values, x, t.design(summed)) for t, x in self._summed), self._no_weight)
        paths = {
            name: bridge.path(values, self._each_option(latents[name]), *self._placed(bridge, values, traits))[
                ..., None
            ]
            for name, bridge in self.bridges.items()
        }
        return Described(traits, log_weight[:, :, None], self.model.rates(values, traits, paths))

    def log_records(self, values: Values, traits: dict[str, Tensor]) -> Tensor:
        """Of the changing covariates' measurements and the age classes recorded, given each option's traits."""
        total = self._no_weight
        for bridge in self.bridges.values():
            total = total + bridge.log_density(values, *self._placed(bridge, values, traits))
        for name, table in self._agreement.items():
            cell = (traits[ARRIVAL] * table.shape[3] + traits[name]).long()
            total = total + table.flatten(2)[None].take_along_dim(cell[..., None], 3)[..., 0]
        return total

    def log_prior(self, values: Values, latents: Latents) -> Tensor:
        """Of each row's discrete and measured traits. The density of noise is left out, having no parameter."""
        total, traits = self._no_weight, self.traits(values, latents)
        for trait in self._held:
            if trait.discrete and not trait.conditioned:
                total = total + trait.log_density(values, traits[trait.name], trait.design(traits))
            elif isinstance(trait, NormalTrait) and (observed := self._observed.get(trait.name)) is not None:
                total = total + trait.log_density(values, traits[trait.name], trait.design(traits)) * ~observed.isnan()
        return total

    def by_option(self, x: Tensor) -> Tensor:
        """The animal axis split into (row, option)."""
        return x.unflatten(2, (-1, self.options)) if x.shape[2] > 1 else x.unsqueeze(3)

    def chosen(self, x: Tensor, option: Tensor) -> Tensor:
        """One option of each row."""
        x = self.by_option(x)
        index = option.clamp(max=x.shape[3] - 1)
        return x.take_along_dim(index[(..., *(None,) * (x.ndim - 3))], 3).squeeze(3)

    def _placed(self, bridge: Bridge, values: Values, traits: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The occasion on which each option's path starts, and its shift."""
        covariate, start = bridge.covariate, self._marked_on
        if covariate.starts_on_arrival and ARRIVAL in traits:
            start = traits[ARRIVAL].long()
        return start, covariate.shift(values, covariate.design(traits))

    def _each_option(self, x: Tensor) -> Tensor:
        return x.repeat_interleave(self.options, 2) if self.options > 1 else x


def with_axes_of(x: Tensor, like: Tensor) -> Tensor:
    """A tensor over rows, ready to broadcast against a latent that may have an axis of occasions."""
    return x if like.ndim == 3 else x[..., None]
