"""The combinations of trait values at which the likelihood is tabulated, and how each animal reads them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcr.design.grid import Grid
from torchcr.design.histories import ranges
from torchcr.design.sites import Values
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.covariates.constant import ArrivalOccasion, Trait
from torchcr.model.model import Model

_ANCHORS = 24
_MOST_OPTIONS = 20_000_000
_MOST_POPULATION_PROFILES = 60_000


@dataclass(frozen=True)
class _TraitAxis:
    """A trait's quadrature nodes, and after them the anchors at which a continuous trait's measurements are read."""

    trait: Trait
    nodes: np.ndarray
    anchors: np.ndarray
    grid: Grid | None  # where the anchors are evenly spaced, and measurements are interpolated between them

    def read(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions on the axis and their weights, (animal, 1 or 4)."""
        if self.grid:
            index, weight = self.grid.stencil(observed, points=4)  # several traits multiply their points
            return index + len(self.nodes), weight
        known, offset = (self.nodes, 0) if self.trait.discrete else (self.anchors, len(self.nodes))
        return np.searchsorted(known, observed)[:, None] + offset, np.ones((len(observed), 1))


class Profiles:
    """K profiles, of which the first `population` are the quadrature over all animals, seen or not.

    Animals with the same history and covariates share a pattern. A pattern has an option for each value that its
    unknown traits could take, and an option's log probability is a weighted sum over a few profiles.
    """

    def __init__(self, model: Model, level: int) -> None:
        self.pattern = _patterns(model)  # (n,)
        _, self.example, self.count = np.unique(self.pattern, return_index=True, return_counts=True)
        self._axes = list(_trait_axes(model.traits, level))
        unknown = [np.full(1, np.nan)] * len(self._axes)
        _, population, _ = self._expand(unknown, np.array([model.calendar.occasions]), _MOST_POPULATION_PROFILES)
        observed = [axis.trait.observed[self.example] for axis in self._axes]
        first = model.histories.first[self.example]
        self.option_pattern, positions, self.option_weight = self._expand(observed, first, _MOST_OPTIONS)

        self.population = len(population)
        every = np.concatenate([population[:, 0], positions.reshape(self.option_weight.size, len(self._axes))])
        code = np.zeros(len(every), dtype=np.int64)
        for column in every.T:
            code = pd.factorize(code * (column.max() + 1) + column)[0]
        self.option_profile = code[self.population :].reshape(self.option_weight.shape)
        table = every[np.unique(code, return_index=True)[1]]
        self.size = len(table)
        self.option_count = np.bincount(self.option_pattern)
        self.population_nodes = {
            axis.trait.name: axis.nodes[column[: self.population]]
            for axis, column in zip(self._axes, table.T, strict=True)
        }
        tensor = model.calendar.tensor
        self._tensors = [
            (axis.trait, tensor(axis.nodes)[None, None], tensor(axis.anchors), tensor(column))
            for axis, column in zip(self._axes, table.T, strict=True)
        ]
        self._no_weight = tensor(np.zeros((1, 1, 1)))

    def evaluate(self, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        """Each profile's traits and log weight, over (chain, season, profile). An anchor has weight one."""
        traits, log_weight = {}, self._no_weight
        for trait, nodes, anchors, position in self._tensors:
            x, weights = trait.quadrature(values, nodes)
            if len(anchors):
                x = torch.cat([x, anchors.expand(*x.shape[:2], -1)], 2)
                weights = torch.nn.functional.pad(weights, (0, len(anchors)))
            traits[trait.name] = x.index_select(2, position)
            log_weight = log_weight + weights.index_select(2, position)
        return traits, log_weight

    def _expand(self, observed: list[np.ndarray], first: np.ndarray, most: int) -> tuple[np.ndarray, ...]:
        """Each option's animal, (option,), positions, (option, corner, trait), and weights, (option, corner)."""
        owner = np.arange(len(first))
        positions, weight = np.zeros((len(owner), 1, 0), dtype=np.int64), np.ones((len(owner), 1))
        radius = np.zeros(len(owner))
        for axis, measurements in zip(self._axes, observed, strict=True):
            unknown = np.isnan(measurements[owner])
            choices = np.full(len(owner), len(axis.nodes))
            if isinstance(axis.trait, ArrivalOccasion):
                choices = np.minimum(choices, first[owner] + 1)
            choices = np.where(unknown, choices, 1)
            if choices.sum() > most:
                raise CannotCollapse("its individual covariates have too many combinations of values")
            row, node = ranges(np.zeros(len(owner), dtype=np.int64), choices)
            radius = radius[row]
            if not axis.trait.discrete:  # the corners of a product of normal grids hold no mass
                radius = radius + unknown[row] * axis.nodes[node] ** 2
                near = radius <= axis.nodes[-1] ** 2 * (1 + 1e-9)
                row, node, radius = row[near], node[near], radius[near]
            owner, unknown = owner[row], unknown[row, None]
            index, share = axis.read(np.nan_to_num(measurements[owner], nan=axis.grid.low if axis.grid else 0.0))
            index = np.where(unknown, node[:, None], index)
            share = np.where(unknown, np.arange(share.shape[1]) == 0, share)
            earlier = positions[row].repeat(index.shape[1], 1)
            positions = np.concatenate([earlier, np.tile(index, (1, weight.shape[1]))[..., None]], 2)
            weight = (weight[row][:, :, None] * share[:, None]).reshape(len(row), -1)
        return owner, positions, weight


def _patterns(model: Model) -> np.ndarray:
    histories = model.histories
    animals = np.column_stack([histories.season, histories.lost, *(trait.observed for trait in model.traits)])
    detections = np.column_stack([histories.occasion, *(covariate.measured for covariate in model.changing)])
    record, width = detections.tobytes(), detections[0].nbytes
    spans = zip(animals, histories.first_detection * width, (histories.last_detection + 1) * width, strict=True)
    keys = np.array([row.tobytes() + record[start:stop] for row, start, stop in spans], dtype=object)
    return pd.factorize(keys)[0]


def _trait_axes(traits: list[Trait], level: int) -> Iterator[_TraitAxis]:
    """Measurements are read exactly, unless interpolating them takes far fewer profiles."""
    anchors = int(_ANCHORS * 1.5**level)
    measured = {trait.name: trait.observed for trait in traits if not trait.discrete}
    distinct = {name: np.unique(x[~np.isnan(x)]) for name, x in measured.items()}
    on_grids = np.prod([float(np.clip(len(x), 1, anchors)) for x in distinct.values()])
    interpolate = 2 * on_grids < len(pd.DataFrame(measured).drop_duplicates())
    for trait in traits:
        exact = distinct.get(trait.name, np.zeros(0))
        if interpolate and len(exact) > anchors:
            grid = Grid(exact[0], (exact[-1] - exact[0]) / (anchors - 1), anchors)
            yield _TraitAxis(trait, trait.nodes(level), grid.nodes, grid)
        else:
            yield _TraitAxis(trait, trait.nodes(level), exact, None)
