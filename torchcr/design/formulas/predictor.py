"""A formula's linear predictor, for any animals on any occasions."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.coefficients import Coefficients, Intercept, Penalised
from torchcr.design.formulas.columns import ColumnBuilder, Columns
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.separate import SeparateCoefficients
from torchcr.design.formulas.standardise import Standardised, standardise
from torchcr.design.formulas.variables import Variable
from torchcr.design.priors import Priors
from torchcr.design.sites import Values
from torchcr.errors import InputError

Covariates = dict[str, Tensor]
"""Values of the animals' variables by name, each broadcasting over (chain, season, animal, occasion, node)."""

_LARGEST_DENSE = 200_000


class Predictor:
    """η = Σ_pieces basis(animal's covariates) · slopes(season, occasion), where the slopes are linear in coefficients.

    A `relative` predictor feeds a softmax over occasions, in which whatever is constant over a season cancels.
    """

    def __init__(
        self,
        role: str,
        formula: Formula,
        variables: Mapping[str, Variable],
        calendar: Calendar,
        applies: np.ndarray,
        intercept: Intercept,
        priors: Priors,
        relative: bool = False,
    ) -> None:
        self.role, self.formula, self.calendar, self.applies = role, formula, calendar, applies
        self.coefficients: Coefficients | SeparateCoefficients
        if calendar.separate and calendar.season_axes:
            alone = partial(Predictor, role, formula, priors=priors, relative=relative)
            self.coefficients = SeparateCoefficients(role, alone, formula, variables, calendar, applies, intercept)
            self.fixed_terms: list[Columns] = self.coefficients.fixed_terms
            self.columns: list[Columns] = self.coefficients.columns  # in the order of the coefficients
            self.notes: list[str] = self.coefficients.notes
        else:
            self._share(variables, intercept, priors, relative)

        every = [columns for columns in self.columns if columns.labels]
        self.size = sum(len(columns.labels) for columns in every)
        if not self.size and not relative:
            raise InputError(f'The {role} formula "{formula.text}" has no terms. Write "~ 1" for a constant.')
        names = [basis.variable.name for columns in every for basis in columns.animal_bases]
        self.individual = {name: variables[name] for name in names}
        self.varies_by_season = any(columns.varies_by[0] for columns in every)
        self.varies_by_occasion = any(columns.varies_by[1] for columns in every)
        starts = np.cumsum([0, *(len(columns.labels) for columns in every)])
        shared: dict[tuple, list[tuple[int, Columns]]] = {}
        for start, columns in zip(starts, every, strict=False):
            alike = tuple(basis.labels for basis in columns.animal_bases)
            # A random slope's basis is centred, and so differs from the fixed slope's of the same label.
            shared.setdefault((alike, bool(alike) and "|" in columns.name), []).append((start, columns))
        self._pieces = [_Piece(members, self.size, calendar, applies) for members in shared.values()]

    def __call__(self, values: Values, covariates: Covariates, occasion: Tensor | None = None) -> Tensor:
        """η, broadcasting over (chain, season, animal, occasion, node).

        Given `occasion`, (chain, season, cell), the occasion axis of the covariates and of η runs over those cells.
        """
        first, *rest = (piece(values[self.role], covariates, occasion) for piece in self._pieces)
        return sum(rest, first)

    def moves_alone(self, season: int, occasion: int) -> bool:
        """Whether the fixed terms can change η on this occasion and on no other."""
        terms = [columns.occasion_part for columns in self.fixed_terms if not columns.animal_bases]
        if not terms or not self.applies[season, occasion]:
            return False
        design = sparse.hstack([*terms, np.ones((self.applies.size, 1)) * self.applies.reshape(-1, 1)]).toarray()
        alone = np.zeros(self.applies.size)
        alone[season * self.calendar.occasions + occasion] = 1
        return bool(np.abs(design @ np.linalg.lstsq(design, alone)[0] - alone).max() < 1e-6)

    def _share(self, variables: Mapping[str, Variable], intercept: Intercept, priors: Priors, relative: bool) -> None:
        """One set of coefficients for the whole study."""
        role, formula, calendar, applies = self.role, self.formula, self.calendar, self.applies
        builder = ColumnBuilder(role, variables, calendar, applies)
        terms = builder.fixed(formula, formula.intercept or relative)
        factors = [columns for columns in terms if columns.term and all(map(builder.is_categorical, columns.term))]
        baseline = next((columns for columns in factors if columns.varies_by[1] or not relative), None)
        if baseline and len(baseline.term) > 1 and not terms[0].term:
            baseline = None
        fixed = standardise(builder, terms, baseline)
        self.notes = [f"{role}[{label}] follows from the terms before it and is left out." for label in fixed.aliased]
        if relative:
            fixed = self._without_cancelling(fixed, keep_intercept=baseline is not None)
        self.fixed_terms = fixed.terms

        blocks = [(builder.spline(term), True) for term in formula.splines]
        blocks += [(builder.random_effect(effect), False) for effect in formula.random_effects]
        penalised = [Penalised(columns, builder.row_norm(columns), is_spline) for columns, is_spline in blocks]
        for block in penalised:
            if not block.row_norm:
                raise InputError(f"In the {role} formula, ({block.columns.name}) is a slope on a constant.")
        hidden = np.array([relative and not columns.term for columns in fixed.terms for _ in columns.labels], bool)
        self.coefficients = Coefficients(role, fixed, hidden, penalised, intercept, priors, calendar)
        self.columns = [*fixed.terms, *(block.columns for block in penalised)]

    def _without_cancelling(self, fixed: Standardised, keep_intercept: bool) -> Standardised:
        """The intercept stays, unreported, beside a factor: iid levels then give Dirichlet shares."""
        stays = [columns.varies_by[1] or (keep_intercept and not columns.term) for columns in fixed.terms]
        for columns, kept in zip(fixed.terms, stays, strict=True):
            if columns.term and not kept:
                self.notes.append(
                    f"'{columns.name}' alone does not change when animals arrive, so it has no {self.role} "
                    f"coefficient. Write {columns.name}:time or {columns.name}:occasion to let the timing differ."
                )
        keep = np.repeat(stays, [len(columns.labels) for columns in fixed.terms]).astype(bool)
        terms = [columns for columns, kept in zip(fixed.terms, stays, strict=True) if kept]
        return replace(
            fixed, terms=terms, to_user=fixed.to_user[np.ix_(keep, keep)], is_intercept=fixed.is_intercept[keep]
        )


class _Piece:
    """The terms that share their animal bases. Axes along which nothing varies have length one."""

    def __init__(self, members: list[tuple[int, Columns]], size: int, calendar: Calendar, applies: np.ndarray) -> None:
        self.bases = members[0][1].animal_bases
        self.width = int(np.prod([len(basis.labels) for basis in self.bases]))
        by_season, by_occasion = np.any([columns.varies_by for _, columns in members], 0)
        cells = np.arange(applies.size).reshape(applies.shape)
        if not by_occasion:
            cells = np.take_along_axis(cells, applies.argmax(1, keepdims=True), 1)
        if not by_season:
            cells = cells[[applies.any(1).argmax()]]
        self.shape: tuple[int, ...] = cells.shape
        matrix = sparse.coo_array((cells.size * self.width, size))
        for start, columns in members:
            entries = columns.occasion_part.tocsr()[cells.ravel()].tocoo()
            rows = entries.row * self.width + columns.animal_column[entries.col]
            matrix += sparse.coo_array((entries.data, (rows, entries.col + start)), matrix.shape)
        self.matrix = as_matrix(matrix, calendar)

    def __call__(self, coefficients: Tensor, covariates: Covariates, occasion: Tensor | None) -> Tensor:
        product = (self.matrix @ coefficients.T).T if self.matrix.is_sparse else coefficients @ self.matrix.T
        slopes = product.reshape(-1, self.shape[0], 1, self.shape[1], self.width)
        if self.shape[1] > 1:
            slopes = Calendar.at(slopes, occasion)
        if not self.bases:
            return slopes
        basis = self._basis(covariates)
        return slopes * basis[..., 0] if self.width == 1 else (slopes[..., None, :] * basis).sum(-1)

    def _basis(self, covariates: Covariates) -> Tensor:
        product, *rest = (basis.evaluate(covariates[basis.variable.name]) for basis in self.bases)
        for factor in rest:
            product = (product[..., None] * factor[..., None, :]).flatten(-2)
        return product


def as_matrix(matrix: sparse.sparray, calendar: Calendar) -> Tensor:
    """A matrix on the study's device, sparse only where it is large and mostly zero."""
    size = matrix.shape[0] * matrix.shape[1]
    if size <= _LARGEST_DENSE or matrix.nnz > size / 8:
        return calendar.tensor(matrix.toarray())
    entries = matrix.tocoo()
    index = calendar.tensor(np.array([entries.row, entries.col], dtype=np.int64))
    values = calendar.tensor(entries.data)
    return torch.sparse_coo_tensor(index, values, matrix.shape, device=values.device, check_invariants=True).coalesce()
