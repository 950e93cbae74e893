"""A formula's linear predictor, for any animals on any occasions."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.classes import Classes
from torchcr.design.formulas.coefficients import Coefficients, Intercept, Penalised
from torchcr.design.formulas.columns import ColumnBuilder, Columns
from torchcr.design.formulas.expressions.lags import with_lags
from torchcr.design.formulas.fixed_cells import FixedCells, fixed_cells
from torchcr.design.formulas.formula import Factor, Formula
from torchcr.design.formulas.pieces import pieces_of
from torchcr.design.formulas.separate import SeparateCoefficients
from torchcr.design.formulas.standardise import Standardised, standardise, with_offsets
from torchcr.design.formulas.variables import Variable
from torchcr.design.priors import Priors
from torchcr.design.sites import Values
from torchcr.errors import InputError

Covariates = dict[str, Tensor]
"""Values of the animals' variables by name, each broadcasting over (chain, season, animal, occasion, node)."""


class Predictor:
    """η = Σ_pieces basis(animal's covariates) · slopes(season, occasion), where the slopes are linear in coefficients.

    A `relative` predictor feeds a softmax over occasions, in which whatever is constant over a season cancels.
    `fixed` is for one of several separate seasons, whose variables and fixed cells have been worked out already.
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
        fixed: FixedCells | None = None,
    ) -> None:
        self.role, self.formula, self.calendar, self.applies = role, formula, calendar, applies
        variables, lag_notes = (variables, []) if fixed else with_lags(role, formula, variables, calendar, applies)
        self.variables = {name: variables[name] for factor in formula.written_factors for name in factor.variables}
        self.fixed, self._relative = fixed or fixed_cells(role, priors, self.variables, calendar, applies), relative
        self.coefficients: Coefficients | SeparateCoefficients
        if calendar.separate and calendar.season_axes:
            alone = partial(Predictor, role, formula, relative=relative)
            self.coefficients = SeparateCoefficients(role, alone, formula, variables, self.fixed, intercept, priors)
            self.fixed_terms: list[Columns] = self.coefficients.fixed_terms
            self.columns: list[Columns] = self.coefficients.columns  # in the order of the coefficients
            self.notes: list[str] = self.coefficients.notes
        else:
            self._share(variables, intercept, priors, relative)

        every = [columns for columns in self.columns if columns.labels]
        self.size = sum(len(columns.labels) for columns in every)
        if not self.size and not relative:
            raise InputError(f'The {role} formula "{formula.text}" has no terms. Write "~ 1" for a constant.')
        used = [each for columns in every for basis in columns.animal_bases for each in basis.variables]
        names = [*(variable.name for variable in used if variable.individual), *self.fixed.names]
        self.individual = {name: variables[name] for name in names}
        self.varies_by_season = self.fixed.by_season or any(columns.varies_by[0] for columns in every)
        self.varies_by_occasion = self.fixed.by_occasion or any(columns.varies_by[1] for columns in every)
        self.classes = Classes(role, formula, self.variables, calendar, applies)
        self.notes += [*lag_notes, *([] if fixed else self.classes.notes)]
        self._pieces = pieces_of(every, calendar)

    def __call__(self, values: Values, covariates: Covariates, occasion: Tensor | None = None) -> Tensor:
        """η, broadcasting over (chain, season, animal, occasion, node).

        Given `occasion`, (chain, season, cell), the occasion axis of the covariates and of η runs over those cells.
        """
        first, *rest = (piece(values[self.role], covariates, occasion) for piece in self._pieces)
        logit = sum(rest, first)
        return logit if self._relative else self.fixed.replaced(logit, covariates, occasion)

    def moves_alone(self, season: int, occasion: int) -> bool:
        """Whether the fixed terms can change η on this occasion and on no other."""
        shared = [not columns.animal_bases for columns in self.fixed_terms for _ in columns.labels]
        sampled, free = np.isnan(self.coefficients.constants), self.fixed.free
        if not (sampled & np.array(shared, dtype=bool)).any() or not free[season, occasion]:
            return False
        design = sparse.hstack([columns.occasion_part for columns in self.fixed_terms]).toarray()[:, sampled & shared]
        if self._relative or sampled.all():
            design = np.column_stack([design, free.ravel()])
        alone = np.zeros(self.applies.size)
        alone[season * self.calendar.occasions + occasion] = 1
        return bool(np.abs(design @ np.linalg.lstsq(design, alone)[0] - alone).max() < 1e-6)

    def _share(self, variables: Mapping[str, Variable], intercept: Intercept, priors: Priors, relative: bool) -> None:
        """One set of coefficients for the whole study."""
        role, formula, calendar = self.role, self.formula, self.calendar
        builder = ColumnBuilder(formula, variables, self.fixed)
        if not builder.applies.any():
            self._leave_nothing_free(variables, intercept, priors, relative)
            return
        terms = builder.fixed(formula, formula.intercept or relative)
        factors = [columns for columns in terms if columns.term and all(map(builder.is_categorical, columns.term))]
        baseline = next((columns for columns in factors if columns.varies_by[1] or not relative), None)
        if baseline and len(baseline.term) > 1 and not terms[0].term:
            baseline = None
        fixed = standardise(builder, terms, baseline)
        self.notes = [f"{role}[{label}] follows from the terms before it and is left out." for label in fixed.aliased]
        if offsets := list(map(builder.offset, formula.offsets)):
            fixed = with_offsets(fixed, offsets, np.concatenate(list(map(builder.mean, offsets))))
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

    def _leave_nothing_free(
        self, variables: Mapping[str, Variable], intercept: Intercept, priors: Priors, relative: bool
    ) -> None:
        """Every probability is fixed. An offset, which the fixed values replace, still gives η its shape."""
        role, formula, calendar = self.role, self.formula, self.calendar
        if not self.fixed.each:
            raise InputError(f'The {role} formula "{formula.text}" applies to no animal on any occasion.')
        builder = ColumnBuilder(replace(formula, terms=()), variables, self.fixed.lifted())
        for factor in formula.written_factors:
            if variables[factor.variable].individual and not variables[factor.variable].bounded_below:
                raise InputError(
                    f"Every {role} probability is fixed, which leaves '{factor.label}' nothing to explain. To fix "
                    f"only the level, fix {role}[Intercept]."
                )
        terms = [] if relative else [replace(builder.intercept(), term=(Factor("1", "offset"),))]
        fixed = Standardised(terms, np.eye(len(terms)), np.zeros(len(terms), dtype=bool), [])
        self.coefficients = Coefficients(role, fixed, np.ones(len(terms), dtype=bool), [], intercept, priors, calendar)
        self.fixed_terms, self.columns, self.notes = terms, terms, []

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
