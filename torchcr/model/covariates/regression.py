"""How the mean of a covariate depends on the animal's other covariates."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.bases import Basis, numeric_basis
from torchcr.design.formulas.formula import Factor, Term
from torchcr.design.formulas.variables import Variable
from torchcr.design.sites import Values

_SPARE_ANIMALS = 5  # beyond one for each column, before least squares is worth more than the plain mean
_RIDGE = 0.5  # in animals, so that a level which nobody measured has slope zero
_LEAST_RESIDUAL = 0.02  # of the sample's standard deviation


class Parent(Protocol):
    """A constant covariate, as those that depend on it see it."""

    name: str
    label: str
    variable: Variable
    observed: np.ndarray
    levels: tuple[str, ...]  # none for a number

    def typical(self, values: Values) -> Tensor:
        """The population's mean, (chain, season, 1), or its share of each level, (chain, season, level)."""


class LeastSquares(NamedTuple):
    """x ≈ intercept + design · slopes, with residuals of this `sd`. Each has a row for every season, or one for all."""

    intercept: np.ndarray  # (season or 1,)
    slopes: np.ndarray  # (season or 1, column)
    sd: np.ndarray

    def at(self, design: np.ndarray, season: np.ndarray) -> np.ndarray:
        """The fitted values of rows, (..., column), in these seasons."""
        own = season.clip(max=len(self.sd) - 1)
        return self.intercept[own] + (design * self.slopes[own]).sum(-1)


class Regression:
    """shift = (design − the design of a typical animal) · slopes.

    The typical animal has the population's shares and means, so without interactions the shift averages zero over the
    population, and the covariate's own `mean` is the population's.
    """

    def __init__(self, terms: Sequence[Term], traits: Mapping[str, Parent]) -> None:
        self.parents = list(dict.fromkeys(traits[factor.variable] for term in terms for factor in term))
        present = {frozenset(), *map(frozenset, terms)}
        self._terms = [
            [_Columns(factor, traits[factor.variable], frozenset(term) - {factor} in present) for factor in term]
            for term in terms
        ]
        self.labels = [":".join(parts) for term in self._terms for parts in product(*(each.labels for each in term))]

    def design(self, traits: Mapping[str, Tensor]) -> Tensor:
        """(..., column), from the parents' values, which broadcast over the leading axes."""
        return _joined([[each.at(traits[each.parent.name]) for each in term] for term in self._terms])

    def centre(self, values: Values) -> Tensor:
        """The design of a typical animal, (chain, season, column)."""
        return _joined([[each.typical(values) for each in term] for term in self._terms])

    def sample_design(self, traits: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """As `design`, of arrays: by default the animals seen. A row is NaN where a parent is unknown."""
        given = {parent.name: parent.observed if traits is None else traits[parent.name] for parent in self.parents}
        design = self.design({name: torch.tensor(x, device="cpu") for name, x in given.items()}).numpy()
        unknown = np.any(np.isnan(np.broadcast_arrays(*given.values())), 0)
        return np.where(unknown[..., None], np.nan, design)


class _Columns:
    """One factor of a term. With `contrasts`, a category leaves out its first level."""

    def __init__(self, factor: Factor, parent: Parent, contrasts: bool) -> None:
        self.parent, self._first = parent, int(contrasts)
        self._basis: Basis | None = None
        if parent.levels and factor.function in ("", "factor"):
            self.labels = tuple(f"{parent.label}={level}" for level in parent.levels[self._first :])
        else:
            self._basis = numeric_basis(factor, parent.variable, parent.variable.values)
            self.labels = self._basis.labels

    def at(self, x: Tensor) -> Tensor:
        if self._basis:
            return self._basis.evaluate(x)
        return (x[..., None] == torch.arange(self._first, len(self.parent.levels), device=x.device)).to(x.dtype)

    def typical(self, values: Values) -> Tensor:
        typical = self.parent.typical(values)
        return self._basis.evaluate(typical[..., -1]) if self._basis else typical[..., self._first :]


def _joined(terms: list[list[Tensor]]) -> Tensor:
    """Each term's factors multiplied out, and the terms side by side."""
    products = []
    for columns, *rest in terms:
        for factor in rest:
            columns = (columns[..., None] * factor[..., None, :]).flatten(-2)
        products.append(columns)
    shape = np.broadcast_shapes(*(columns.shape[:-1] for columns in products))
    return torch.cat([columns.expand(*shape, -1) for columns in products], -1)


def least_squares(x: np.ndarray, design: np.ndarray, season: np.ndarray, seasons: int) -> LeastSquares:
    """Of the known values of x on `design`, for each of so many seasons. One with too few takes the fit of all."""
    known = ~np.isnan(x)
    x, design, season = x[known], design[known], season[known]
    pooled = _fitted(x, design)
    fits = []
    for own in (season == s for s in range(seasons)) if seasons > 1 else ():
        enough = len(np.unique(x[own])) > 2 and own.sum() > design.shape[1] + _SPARE_ANIMALS * bool(design.shape[1])
        fits.append(_fitted(x[own], design[own]) if enough else pooled)
    return LeastSquares(*map(np.array, zip(*(fits or [pooled]), strict=True)))


def _fitted(x: np.ndarray, design: np.ndarray) -> tuple[float, np.ndarray, float]:
    complete, columns = ~np.isnan(design).any(1), design.shape[1]
    if not columns or complete.sum() <= columns + _SPARE_ANIMALS:
        return x.mean(), np.zeros(columns), x.std()
    own, centre = x[complete], design[complete].mean(0)
    centred = design[complete] - centre
    gram = centred.T @ centred
    ridge = _RIDGE * gram.diagonal() / len(own) + (gram.diagonal() == 0)
    slopes = np.linalg.solve(gram + np.diag(ridge), centred.T @ own)
    residual = (own - centred @ slopes).std() * np.sqrt(len(own) / (len(own) - columns))
    return own.mean() - centre @ slopes, slopes, max(residual, _LEAST_RESIDUAL * x.std())
