"""The combinations of trait values at which the likelihood is tabulated, and how each animal reads them."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchcr.design.histories import ranges
from torchcr.design.sites import Values
from torchcr.likelihood.linked.classes import LinkedClasses
from torchcr.likelihood.quadrature import Masses, TraitAxis, distinct_coordinates
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.covariates.constant import ARRIVAL, ArrivalOccasion
from torchcr.model.covariates.covariate import Covariate
from torchcr.model.model import Model

_MOST_OPTIONS = 20_000_000
_MOST_POPULATION_PROFILES = 60_000
_EXACT_MULTIPLE, _EXACT_EXTRA = 2.5, 40  # profiles, beside the population's, that are worth reading exactly


class _Options(NamedTuple):
    owner: np.ndarray  # (option,)
    coordinates: np.ndarray  # (option, trait)
    measured: np.ndarray  # (option, trait), true where the coordinate is a measurement's and not a node
    traits: dict[str, np.ndarray]  # (option,)


class Profiles:
    """K profiles, of which the first `population` are the quadrature over all animals, seen or not.

    Animals with the same history and covariates share a pattern. A pattern has an option for each value that its
    unknown traits could take, and an option's log probability is a weighted sum over a few profiles, its corners.
    Measurements get profiles of their own if they are few or must be `exact`, and are otherwise interpolated between
    the population's. No profile's traits depend on the parameters.
    """

    def __init__(self, model: Model, level: int, exact: bool = False) -> None:
        self.model, self.pattern = model, _patterns(model)  # (n,)
        _, self.example, self.count = np.unique(self.pattern, return_index=True, return_counts=True)
        self._axes = [TraitAxis(trait, level) for trait in model.traits]
        population, options = self._expand(None), self._expand(self.example)
        self.population, self.option_pattern, self.option_traits = len(population.owner), options.owner, options.traits
        self.option_count = np.bincount(self.option_pattern)
        self.first_option = self.option_count.cumsum() - self.option_count

        self.option_weight = np.ones((len(options.owner), 1))
        table, self.option_profile = distinct_coordinates(population.coordinates, options.coordinates[:, None])
        if not exact and len(table) > max(_EXACT_MULTIPLE * self.population, self.population + _EXACT_EXTRA):
            corners, weight = self._corners(options)
            coarser, profile = distinct_coordinates(population.coordinates, corners)
            if len(coarser) < len(table):
                table, self.option_profile, self.option_weight = coarser, profile, weight
        self.classes = None
        if model.between:  # every class needs its chance of being seen, so each has all the nodes of the other traits
            corners = table[self.option_profile]
            self.classes = LinkedClasses(
                model, population.coordinates, options.coordinates, corners, self.option_weight
            )
            self.population = len(self.classes.coordinates)
            table, self.option_profile = distinct_coordinates(self.classes.coordinates, corners)
        self.size, names = len(table), [trait.name for trait in model.traits]
        self.population_nodes = dict(zip(names, table[: self.population].T, strict=True))

        traits: dict[str, np.ndarray] = {}
        for axis, coordinate in zip(self._axes, table.T, strict=True):
            origin, unit = axis.line(traits, _seasons(axis.trait))
            traits[axis.trait.name] = np.atleast_2d(origin + unit * coordinate)
        tensor = model.calendar.tensor
        self.traits = {name: tensor(x)[None] for name, x in traits.items()}  # (1, season or 1, profile)
        self._masses = [Masses(axis, column, traits) for axis, column in zip(self._axes, table.T, strict=True)]
        self._no_weight = tensor(np.zeros((1, 1, 1)))

        # Each profile's grid of the changing covariate lies where its constant covariates put the measurements.
        self.offset, self.option_offset = np.zeros((1, 1)), np.zeros(len(options.owner))
        if model.changing and model.latent.parents:
            self.offset = model.latent.offset(traits, _seasons(model.latent))
            season = model.histories.season[self.example[options.owner]]
            self.option_offset = model.latent.offset(options.traits, season)

    def evaluate(self, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        """Each profile's traits and log mass, over (chain, season, profile)."""
        return self.traits, self.log_mass(values, self.traits)

    def log_mass(self, values: Values, names: Collection[str]) -> Tensor:
        """Of these traits alone, given the others."""
        return sum((masses(values) for masses in self._masses if masses.trait.name in names), self._no_weight)

    def sections(self, values: Values, names: Collection[str] | None = None) -> dict[str, Tensor]:
        """For each trait that has one, the table that an animal reads if its value is known."""
        return {
            f"known {masses.trait.name}": masses.correction(values)[..., None, None]
            for masses in self._masses
            if masses.needs_correction and (names is None or masses.trait.name in names)
        }

    def _expand(self, animals: np.ndarray | None) -> _Options:
        """The options of these animals, or of one of which nothing is known."""
        histories, is_seen = self.model.histories, animals is not None
        animal = np.zeros(1, dtype=np.int64) if animals is None else animals
        owner, traits = np.arange(len(animal)), dict[str, np.ndarray]()
        coordinates, measured = np.zeros((len(owner), 0)), np.zeros((len(owner), 0), dtype=bool)
        radius, reach = np.zeros(len(owner)), 0.0
        for axis in self._axes:
            observed = axis.trait.observed[animal[owner]] if is_seen else np.full(len(owner), axis.in_population)
            choices = np.full(len(owner), len(axis.nodes))
            if is_seen and isinstance(axis.trait, ArrivalOccasion):
                choices = np.minimum(choices, histories.first[animal[owner]] + 1)
            choices = np.where(np.isnan(observed), choices, 1)
            if choices.sum() > (_MOST_OPTIONS if is_seen else _MOST_POPULATION_PROFILES):
                raise CannotCollapse("its individual covariates have too many combinations of values")
            row, node = ranges(np.zeros(len(owner), dtype=np.int64), choices)
            owner, observed, traits = owner[row], observed[row], {name: x[row] for name, x in traits.items()}
            origin, unit = axis.line(traits, histories.season[animal[owner]])
            known = ~np.isnan(observed)
            coordinate = np.where(known, (observed - origin) / unit, axis.nodes[node])
            traits[axis.trait.name] = np.where(known, observed, origin + unit * coordinate)
            coordinates = np.column_stack([coordinates[row], coordinate])
            measured = np.column_stack([measured[row], known & (not axis.trait.discrete)])

            radius, kept = radius[row], np.ones(len(owner), dtype=bool)
            if not axis.trait.discrete:  # the corners of a product of normal grids hold no mass
                radius, reach = radius + coordinate**2, max(reach, axis.nodes[-1] ** 2 * (1 + 1e-9))
                least = np.minimum.reduceat(radius, np.flatnonzero(np.diff(owner, prepend=-1)))
                kept = radius <= least[owner] + reach
            if is_seen and isinstance(axis.trait, ArrivalOccasion):
                kept = self._agree(animal[owner], traits)
            owner, coordinates, measured, radius = owner[kept], coordinates[kept], measured[kept], radius[kept]
            traits = {name: x[kept] for name, x in traits.items()}
        return _Options(owner, coordinates, measured, traits)

    def _agree(self, animal: np.ndarray, traits: dict[str, np.ndarray]) -> np.ndarray:
        """Whether each option's arrival and age classes lead to the classes recorded."""
        kept, arrival = np.ones(len(animal), dtype=bool), traits[ARRIVAL].astype(int)
        for name, ageing in self.model.individuals.ageing.items():
            kept &= ageing.agrees(np.arange(self.model.histories.size))[animal, arrival, traits[name].astype(int)]
        return kept

    def _corners(self, options: _Options) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates between which each option is interpolated, (option, corner, trait), and their weights."""
        corners, weight = options.coordinates[:, None], np.ones((len(options.owner), 1))
        interpolated = np.flatnonzero(options.measured.any(0))
        points = 6 if len(interpolated) < 3 else 4  # the traits multiply their points
        for j in interpolated:
            coordinate, measured = options.coordinates[:, j], options.measured[:, j, None]
            around, share = self._axes[j].stencil(coordinate, points)
            corners = corners.repeat(points, 1)
            corners[:, :, j] = np.tile(np.where(measured, around, coordinate[:, None]), (1, weight.shape[1]))
            share = np.where(measured, share, np.arange(points) == 0)
            weight = (weight[:, :, None] * share[:, None]).reshape(len(weight), -1)
        return corners, weight


def _seasons(covariate: Covariate) -> np.ndarray:
    """(season or 1, 1): an index for every season if they have parameters of their own."""
    return np.arange(covariate.calendar.seasons if covariate.season_axes else 1)[:, None]


def _patterns(model: Model) -> np.ndarray:
    histories = model.histories
    animals = np.column_stack([histories.season, histories.lost, *(trait.observed for trait in model.traits)])
    recorded = [ageing.records for ageing in model.individuals.ageing.values()]
    recorded += [model.chain.recorded] if model.chain else []
    detections = np.column_stack([histories.occasion, *recorded, *(each.measured for each in model.changing)])
    record, width = detections.tobytes(), detections[0].nbytes
    spans = zip(animals, histories.first_detection * width, (histories.last_detection + 1) * width, strict=True)
    keys = np.array([row.tobytes() + record[start:stop] for row, start, stop in spans], dtype=object)
    return pd.factorize(keys)[0]
