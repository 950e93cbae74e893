"""The nodes over which one constant covariate is summed, and their masses."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.model.covariates.constant import ContinuousTrait, Trait


class TraitAxis:
    """A profile's coordinate on it is the value itself, or for a continuous trait a standard score of the data."""

    def __init__(self, trait: Trait, level: int) -> None:
        self.trait, self.nodes = trait, trait.nodes(level)
        self._scored = trait if isinstance(trait, ContinuousTrait) else None
        self._log_widths = np.log(self._scored.widths(level)) if self._scored else np.zeros(len(self.nodes))
        # A number that is taken as given has no population to sum over, and its mean stands in.
        self.in_population = float(trait.observed.mean()) if trait.conditioned and self._scored else np.nan

    def line(self, earlier: dict[str, np.ndarray], season: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The value at coordinate 0, and the length of a unit, for animals with these values of the earlier traits."""
        if not (trait := self._scored):
            return 0.0, 1.0
        design = trait.regression.sample_design(earlier) if trait.regression else np.zeros(0)
        return trait.fitted.at(design, season), trait.fitted.sd[season.clip(max=len(trait.fitted.sd) - 1)]

    def stencil(self, coordinate: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around each coordinate and their Lagrange weights, both (..., point).

        A coordinate beyond the inner nodes is read where it is.
        """
        nodes, offsets = self.nodes, np.arange(points)
        around = nodes[
            (np.searchsorted(nodes, coordinate) - points // 2).clip(0, len(nodes) - points)[:, None] + offsets
        ]
        weights = np.ones_like(around)
        for k in offsets:
            others = offsets != k
            weights[:, others] *= (coordinate[:, None] - around[:, [k]]) / (around[:, others] - around[:, [k]])
        beyond = (np.abs(coordinate) > nodes[-2])[:, None]
        return np.where(beyond, coordinate[:, None], around), np.where(beyond, offsets == 0, weights)

    def log_width(self, coordinate: np.ndarray) -> np.ndarray:
        return np.interp(coordinate, self.nodes, self._log_widths)


class Masses:
    """A trait's log mass at each profile, given the profile's earlier traits: (chain, season, profile).

    For a normal trait it is log density + log width − log total, where the total is over the nodes. The masses then sum
    to one even if the density is narrower than the nodes' spacing, or reaches past them.
    """

    def __init__(self, axis: TraitAxis, coordinate: np.ndarray, traits: dict[str, np.ndarray]) -> None:
        """`coordinate` is (profile,), and each of `traits` (season or 1, profile)."""
        trait, tensor = axis.trait, axis.trait.calendar.tensor
        self.trait, self._x = trait, tensor(traits[trait.name])[None]
        self._design = trait.design({parent.name: tensor(traits[parent.name])[None] for parent in trait.parents})
        self._fixed: Tensor | None = None
        self._log_width = tensor(axis.log_width(coordinate))
        if trait.discrete:
            return
        if trait.conditioned or not isinstance(trait, ContinuousTrait):
            standard = coordinate**2 / 2 + np.logaddexp.reduce(-(axis.nodes**2) / 2)
            self._fixed = tensor(0 * standard if trait.conditioned else -standard)[None, None]
            return
        parents = np.vstack([0 * coordinate, *(traits[parent.name] for parent in trait.parents)])
        _, example, kind = np.unique(parents.round(9), axis=1, return_index=True, return_inverse=True)
        on_nodes = {parent.name: traits[parent.name][:, example].repeat(len(axis.nodes), 1) for parent in trait.parents}
        origin, unit = axis.line(on_nodes, np.arange(len(traits[trait.name]))[:, None])
        self._nodes_x = tensor(origin + unit * np.tile(axis.nodes, len(example)))[None]
        self._nodes_design = trait.design({name: tensor(x)[None] for name, x in on_nodes.items()})
        self._nodes_width, self._kind = tensor(axis.log_width(axis.nodes)), tensor(kind.ravel())

    def __call__(self, values: Values) -> Tensor:
        if self._fixed is not None:
            return self._fixed
        density = self.trait.log_density(values, self._x, self._design)
        return density if self.trait.discrete else density - self._log_share(values)

    @property
    def needs_correction(self) -> bool:
        return self.trait.conditioned or isinstance(self.trait, ContinuousTrait)

    def correction(self, values: Values) -> Tensor:
        """What turns the log mass into the log density of a measured value, or into nothing for one that is given."""
        return -self(values) if self.trait.conditioned else self._log_share(values)

    def _log_share(self, values: Values) -> Tensor:
        """log total − log width"""
        density = self.trait.log_density(values, self._nodes_x, self._nodes_design)
        total = torch.logsumexp(density.unflatten(2, (-1, len(self._nodes_width))) + self._nodes_width, 3)
        return total.index_select(2, self._kind) - self._log_width


def distinct_coordinates(population: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates, (profile, trait), the population's first; and each corner's place among them."""
    every = np.concatenate([population, corners.reshape(corners.shape[0] * corners.shape[1], population.shape[1])])
    code = np.zeros(len(every), dtype=np.int64)
    for column in every.T:
        own, distinct = pd.factorize(column.round(11) + 0.0)
        code = pd.factorize(code * len(distinct) + own)[0]
    return every[np.unique(code, return_index=True)[1]], code[len(population) :].reshape(corners.shape[:2])
