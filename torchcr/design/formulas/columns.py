"""A formula's design columns, each the product of a part that varies by occasion and one that varies by animal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from torchcr.design.formulas.bases import Basis, class_basis, expression_basis, level_basis, numeric_basis
from torchcr.design.formulas.cases import Cases, SinceArrival, every_case
from torchcr.design.formulas.expressions.evaluation import Evaluator
from torchcr.design.formulas.fixed_cells import FixedCells
from torchcr.design.formulas.formula import Factor, Formula, RandomEffect, Term, term_label
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError

_REFERENCE_ANIMALS = 2048


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of one term. Column j is occasion_part[:, j] × column animal_column[j] of its animal bases."""

    name: str
    term: Term
    labels: tuple[str, ...]
    bases: tuple[Basis, ...]
    picks: np.ndarray  # (column, basis): the column of each basis that goes into the product
    occasion_part: sparse.csc_array  # (season × occasion, column), zero where the formula does not apply
    animal_bases: tuple[Basis, ...]
    animal_column: np.ndarray  # (column,)
    animal_part: np.ndarray  # (reference animal, column)
    coverage: np.ndarray  # (column,) share of the reference rows that its indicators switch on
    indicator: bool
    varies_by: tuple[bool, bool]  # season, occasion

    @property
    def is_groups(self) -> bool:
        """The intercepts of latent groups."""
        return [factor.function for factor in self.term] == ["mixture"]

    @property
    def is_slots(self) -> bool:
        """The same where their number is unknown, so that no column means the same from one draw to the next."""
        return self.is_groups and self.term[0].size is None

    @property
    def is_offset(self) -> bool:
        return [factor.function for factor in self.term] == ["offset"]

    def select(self, keep: np.ndarray) -> "Columns":
        index = np.flatnonzero(keep)
        return replace(
            self,
            labels=tuple(self.labels[j] for j in index),
            picks=self.picks[index],
            occasion_part=self.occasion_part[:, index],
            animal_column=self.animal_column[index],
            animal_part=self.animal_part[:, index],
            coverage=self.coverage[index],
        )


class ColumnBuilder:
    """Builds columns for one formula, on the (season, occasion) cells where it `applies` and is not fixed.

    The columns' products are averaged as if any animal could be there on any occasion. Where that would keep a
    column for a class that cannot occur, or is fixed, they are averaged over the `cases` that can.
    """

    def __init__(self, formula: Formula, variables: Mapping[str, Variable], fixed: FixedCells) -> None:
        self.role, self.calendar, self.applies = fixed.role, fixed.calendar, fixed.free
        self.variables, self._unrestricted, self._formula, self._fixed = variables, variables, formula, fixed
        self.has_fixed_cells = bool(fixed.each)  # which may leave a term nothing to explain
        self.cases: Cases | None = None
        if fixed.names or any(map(self._needs_cases, formula.written_factors)):
            terms = (*formula.terms, *formula.splines, *(effect.term for effect in formula.random_effects))
            names = [name for term in (*terms, formula.offsets) for factor in term for name in factor.variables]
            names += [effect.group for effect in formula.random_effects if self._is_timed(effect.group)]
            used = {name: variables[name] for name in (*names, *fixed.names)}
            self.cases = fixed.free_cases(every_case(self.role, used, self.calendar, self.applies))
            self.variables = {name: self.cases.restricted(variable) for name, variable in variables.items()}
            self.applies = np.isin(np.arange(self.applies.size), self.cases.cell).reshape(self.applies.shape)

    def is_categorical(self, factor: Factor) -> bool:
        plain_text = not factor.function and self.variables[factor.variable].levels is not None
        return plain_text or factor.function in ("factor", "mixture", "classes")

    def fixed(self, formula: Formula, intercept: bool) -> list[Columns]:
        """As in R, a factor drops its first level where the term without that factor is in the model too."""
        present = {frozenset(term) for term in formula.terms}
        # Latent groups come first, and each has an intercept of its own.
        terms = sorted(formula.terms, key=lambda term: (len(term), term[0].function != "mixture"))
        has_constant = intercept and not any(term[0].function == "mixture" for term in terms if len(term) == 1)
        columns = [self.intercept()] if has_constant else []
        for term in terms:
            margins = [frozenset(term) - {factor} for factor in term]
            contrasts = [margin in present if margin else has_constant for margin in margins]
            if all(map(self.is_categorical, term)) and not any(contrasts):
                columns = [earlier for earlier in columns if earlier.term]  # its cells span the intercept
                has_constant = True
            columns.append(self._multiply(term_label(term), term, list(map(self._basis, term, contrasts)), self.cases))
        return columns

    def intercept(self) -> Columns:
        return self._multiply("Intercept", (), [])

    def offset(self, factor: Factor) -> Columns:
        return self._multiply(factor.label, (factor,), [self._basis(factor, False)])

    def spline(self, term: Term) -> Columns:
        return self._multiply(term_label(term), term, [self._basis(factor, False) for factor in term])

    def random_effect(self, effect: RandomEffect) -> Columns:
        """Slopes deviate about the covariate's mean, so that they are independent of the intercept's deviations."""
        name = f"{term_label(effect.term)}|{effect.group.strip('`')}"
        bases = [self._number(factor).centred(*self._joint_sample(factor)) for factor in effect.term]
        group, sample = self._sample(effect.group)
        if effect.group == "animal":
            return self._multiply(name, effect.term, [*bases, numeric_basis(Factor("animal"), group, sample)])
        if effect.group == "occasion":
            return self._per_occasion(self._multiply(name, effect.term, bases))
        return self._multiply(name, effect.term, [*bases, level_basis(group.name.strip("`"), group, sample, False)])

    def _per_occasion(self, slope: Columns) -> Columns:
        """A column for each occasion of each season; built sparse, since there are many."""
        cells = np.flatnonzero(self.applies)
        stem = f"{slope.labels[0]}:" if slope.term else ""
        return replace(
            slope,
            labels=tuple(f"{stem}occasion={label}" for label in self.calendar.occasion_labels(self.applies)),
            picks=slope.picks[np.zeros(len(cells), dtype=int)],
            occasion_part=sparse.diags_array(slope.occasion_part.toarray()[:, 0]).tocsc()[:, cells],
            animal_column=np.zeros(len(cells), dtype=int),
            animal_part=np.broadcast_to(slope.animal_part, (len(slope.animal_part), len(cells))),
            coverage=np.full(len(cells), 1 / len(cells)),
            varies_by=(True, True),
        )

    def _sample(self, name: str) -> tuple[Variable, np.ndarray]:
        variable = self.variables[name]
        if variable.individual:
            return variable, variable.values
        missing = self.calendar.occasion_labels(self.applies & np.isnan(variable.values))
        if missing:
            others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
            raise InputError(
                f"The {self.role} formula needs '{name}', which has no value on occasion {missing[0]}{others}. "
                "Fill it in the occasions table."
            )
        return variable, variable.values[self.applies]

    def _basis(self, factor: Factor, contrasts: bool) -> Basis:
        if "animal" in factor.variables:
            raise InputError(f"In the {self.role} formula, 'animal' can only be a random effect: write (1|animal).")
        if factor.function == "classes":
            basis = class_basis(factor, self._number(factor), self._joint_sample(factor), contrasts)
            if len(basis.labels) + contrasts < 2:
                self._refuse_one_class(factor)
            return basis
        if self.is_categorical(factor):
            return level_basis(factor.label, *self._sample(factor.variable), contrasts)
        return self._number(factor)

    def _number(self, factor: Factor) -> Basis:
        if not factor.expression:
            return numeric_basis(factor, *self._sample(factor.variable))
        variables = [self.variables[name] for name in factor.variables]
        evaluator = Evaluator(factor.label, self.variables, self._whole_sample)
        return expression_basis(factor, variables, self._joint_sample(factor), evaluator)

    def _whole_sample(self, name: str) -> np.ndarray:
        """Fixed cells included, so that fixing one does not change a scale."""
        variable = self._unrestricted[name]
        values = variable.values if variable.individual else variable.values[self._fixed.applies]
        return values[~np.isnan(values)]

    def _joint_sample(self, factor: Factor) -> list[np.ndarray]:
        variables, samples = zip(*map(self._sample, factor.variables), strict=True)
        if self.cases and len(variables) > 1 and any(variable.individual for variable in variables):
            return list(map(self.cases.of, variables))
        return list(samples)

    def _is_timed(self, name: str) -> bool:
        return isinstance(self._unrestricted[name], SinceArrival)

    def _needs_cases(self, factor: Factor) -> bool:
        """`age` on its own, or in a function of one column, has a design that takes no account of the occasion."""
        if not factor.expression:
            return factor.variable == "cohort" and self._is_timed("cohort")
        individual = any(self._unrestricted[name].individual for name in factor.variables)
        return any(map(self._is_timed, factor.variables)) or (individual and len(factor.variables) > 1)

    def _refuse_one_class(self, factor: Factor) -> None:
        """Unless it has others whose probabilities are fixed."""
        if self.has_fixed_cells:
            ColumnBuilder(self._formula, self._unrestricted, self._fixed.lifted())._basis(factor, False)
            return
        message = f"In the {self.role} formula, '{factor.label}' is the same wherever the formula applies."
        for variable, sample in map(self._sample, factor.variables):
            if variable.levels is None:
                unit = f" (unit of time: {self.calendar.data.time_unit})" * (variable.name in ("age", "time"))
                message += f" There '{variable.name}' runs from {sample.min():g} to {sample.max():g}{unit}."
        raise InputError(f"{message} Choose another threshold, or leave the term out.")

    def _reference(self, basis: Basis) -> np.ndarray:
        """An animal basis at the reference animals."""
        if not (self.cases and basis.others):
            return basis.at(self._reference_animals(basis.variable))
        some = self.cases.select(np.random.default_rng(0).integers(len(self.cases.cell), size=_REFERENCE_ANIMALS))
        return basis.at(*map(some.of, basis.variables))

    def _reference_animals(self, variable: Variable) -> np.ndarray:
        """Even quantiles of the variable, with every level, shuffled so that variables do not line up."""
        ordered = np.sort(variable.values)
        reference = ordered[((np.arange(_REFERENCE_ANIMALS) + 0.5) / _REFERENCE_ANIMALS * len(ordered)).astype(int)]
        if variable.levels:
            unmet = np.setdiff1d(ordered, reference)[:_REFERENCE_ANIMALS]
            reference[np.linspace(0, _REFERENCE_ANIMALS - 1, len(unmet)).astype(int)] = unmet
        return np.random.default_rng(sorted(self.variables).index(variable.name)).permutation(reference)

    def _multiply(self, name: str, term: Term, bases: list[Basis], cases: Cases | None = None) -> Columns:
        cells = np.flatnonzero(self.applies)
        picks = np.array(list(product(*(range(len(basis.labels)) for basis in bases))), dtype=int)
        picks = picks.reshape(len(picks), len(bases))
        occasion_part = occasion_cover = sparse.csc_array(np.ones((len(cells), 1)))[:, np.zeros(len(picks), int)]
        animal_part = animal_cover = np.ones((_REFERENCE_ANIMALS, len(picks)))
        animal_column = np.zeros(len(picks), dtype=int)
        by_season = by_occasion = False
        for basis, pick in zip(bases, picks.T, strict=True):
            of_occasions = [variable.values for variable in basis.variables if not variable.individual]
            by_season |= bool(of_occasions)
            by_occasion |= any(
                len(np.unique(row[used])) > 1
                for each in of_occasions
                for row, used in zip(each, self.applies, strict=True)
            )
            if basis.individual:
                values = self._reference(basis)[:, pick]
                animal_part = animal_part * values
                animal_cover = animal_cover * values if basis.indicator else animal_cover
                animal_column = animal_column * len(basis.labels) + pick
            else:
                values = sparse.csc_array(basis.at(*(each[self.applies] for each in of_occasions)))[:, pick]
                occasion_part = occasion_part * values
                occasion_cover = occasion_cover * values if basis.indicator else occasion_cover
        coverage = occasion_cover.sum(0) / len(cells) * animal_cover.mean(0)
        if cases:
            switches = np.array([basis.indicator for basis in bases], dtype=bool)
            indicators = [basis for basis in bases if basis.indicator]
            coverage = sum(_design(indicators, picks[:, switches], some).sum(0) for some in cases.chunks())
            coverage = coverage / len(cases.cell)
        scatter = sparse.eye_array(self.applies.size, format="csc")[:, cells]
        columns = Columns(
            name=name,
            term=term,
            labels=tuple(":".join(b.labels[j] for b, j in zip(bases, row, strict=True)) or name for row in picks),
            bases=tuple(bases),
            picks=picks,
            occasion_part=sparse.csc_array(scatter @ occasion_part),
            animal_bases=tuple(basis for basis in bases if basis.individual),
            animal_column=animal_column,
            animal_part=animal_part,
            coverage=coverage,
            indicator=all(basis.indicator for basis in bases),
            varies_by=(by_season, by_occasion),
        )
        # A combination of levels that never occurs has nothing to estimate.
        return columns.select(columns.coverage > 0) if any(map(self.is_categorical, term)) else columns

    def gram(self, terms: list[Columns]) -> np.ndarray:
        """Mean products of the columns, over reference animals and applicable occasions."""
        if self.cases:
            designs = (np.hstack([_design(c.bases, c.picks, some) for c in terms]) for some in self.cases.chunks())
            return np.sum([design.T @ design for design in designs], 0) / len(self.cases.cell)
        occasion = sparse.hstack([columns.occasion_part for columns in terms], format="csc")
        animal = np.hstack([columns.animal_part for columns in terms])
        return (occasion.T @ occasion).toarray() / self.applies.sum() * (animal.T @ animal) / _REFERENCE_ANIMALS

    def row_norm(self, columns: Columns) -> float:
        """Root mean square of what the columns add to a predictor when each coefficient is standard normal."""
        occasion = (columns.occasion_part**2).sum(0) / self.applies.sum()
        return float(np.sqrt(occasion @ (columns.animal_part**2).mean(0)))

    def mean(self, columns: Columns) -> np.ndarray:
        return columns.occasion_part.sum(0) / self.applies.sum() * columns.animal_part.mean(0)


def _design(bases: Sequence[Basis], picks: np.ndarray, cases: Cases) -> np.ndarray:
    """(case, column)"""
    design = np.ones((len(cases.cell), len(picks)))
    for basis, pick in zip(bases, picks.T, strict=True):
        design *= basis.at(*map(cases.of, basis.variables))[:, pick]
    return design
