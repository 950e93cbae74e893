"""The joint law of the measured covariates, as a product of each one's law given those before it.

Categories come first, in one table; then counts and other constant numbers; then the covariates that change. Within
each kind the order is that of the names, so the order of a formula's terms makes no difference.
"""

import math
from collections.abc import Mapping

import numpy as np

from torchcr.data.wording import counted, listing, quote
from torchcr.design.formulas.formula import Factor, Term
from torchcr.errors import InputError
from torchcr.model.covariates.changing import ChangingCovariate
from torchcr.model.covariates.constant import CategoricalTrait, NormalTrait, OwnLaw, PoissonTrait, Trait
from torchcr.model.covariates.covariate import Covariate
from torchcr.model.covariates.covariate_models import Categorical, NumberModel, OrnsteinUhlenbeck, Poisson
from torchcr.model.covariates.known import KnownCategory, KnownCount, KnownNumber, MarkedSample
from torchcr.model.covariates.measurements import Measurements
from torchcr.model.covariates.regression import Regression
from torchcr.model.families import CormackJollySeber, Family
from torchcr.model.part import Study

_MOST_CELLS = 120  # of the table of categories
_MOST_LEVELS = 24  # of a category that numbers depend on by default


class JointModel:
    """`traits` lists parents before those that depend on them. Unless it `conditions`, every covariate gets a law."""

    def __init__(self, columns: Mapping[str, Measurements], spec: Family, study: Study, conditions: bool) -> None:
        self._columns, self._spec, self._study = columns, spec, study
        self._given_first_capture, self._independent = isinstance(spec, CormackJollySeber), spec.format_1_covariates
        self._huggins = conditions and getattr(spec, "conditional", False)
        self._conditions = conditions and self._given_first_capture and not self._independent
        self.traits: dict[str, Trait] = {}
        self.changing: list[ChangingCovariate] = []
        self.samples: list[MarkedSample] = []
        self.notes: list[str] = []
        order = list(columns) if self._independent else self._ordered()
        self._table = self._tabulated([name for name in order if isinstance(columns[name].model, Categorical)])
        for name in order:
            self._add(columns[name])
        self._describe()

    def _written(self, column: Measurements) -> tuple[Term, ...] | None:
        """The terms of the user's mean=."""
        formula = column.model.formula() if isinstance(column.model, NumberModel) else None
        return formula.terms if formula else None

    def _is_known(self, column: Measurements) -> bool:
        """In a model that can take it as given. A prior on its parameters asks for its law."""
        stems = tuple(f"{column.label}{ending}" for ending in ("[", "_share", "_slope["))
        has_prior = any(name.startswith(stems) for name in self._spec.priors)
        return self._conditions and not (column.changes or has_prior or np.isnan(column.observed).any())

    def _ordered(self) -> list[str]:
        """Those with a mean= of their own come as early as they can, so that the others may depend on them."""

        def rank(name: str) -> tuple:
            column = self._columns[name]
            is_number, is_count = not isinstance(column.model, Categorical), isinstance(column.model, Poisson)
            by_default = self._written(column) is None
            return (
                column.changes,
                column.span,
                is_number,
                by_default,
                not self._is_known(column),
                not is_count,
                column.label,
            )

        order: list[str] = []
        while waiting := [name for name in self._columns if name not in order]:
            ready = [name for name in waiting if set(self._needs(self._columns[name])) <= set(order)]
            if not ready:
                raise InputError(f"The mean= of {listing(waiting)} go round in a circle. Let one of them come first.")
            order.append(min(ready, key=rank))
        return order

    def _needs(self, column: Measurements) -> list[str]:
        names = [factor.variable for term in self._written(column) or () for factor in term]
        for name in names:
            if name not in self._columns or self._columns[name].changes:
                raise InputError(
                    f"The mean of '{column.label}' cannot depend on '{name}': only on covariates of the animals that "
                    "are constant. For seasons use by_season=True."
                )
        return names

    def _tabulated(self, categories: list[str]) -> list[str]:
        table: list[str] = []
        for name in categories if not self._independent else ():
            if self._cells([name]) > 1 and self._cells([*table, name]) <= _MOST_CELLS:
                table.append(name)
        return table if len(table) > 1 else []

    def _cells(self, names: list[str]) -> int:
        return math.prod(len(self._columns[name].levels or "01") for name in names)

    def _terms(self, column: Measurements) -> tuple[Term, ...]:
        if isinstance(column.model, Categorical):
            parents = self._table[: self._table.index(column.name)] if column.name in self._table else []
        elif (written := self._written(column)) is not None:
            return written
        else:
            parents = [
                name for name, trait in self.traits.items() if len(trait.levels) in (0, *range(2, _MOST_LEVELS + 1))
            ]
        return () if self._independent else tuple((Factor(name),) for name in parents)

    def _add(self, column: Measurements) -> None:
        study, model, variable, observed = self._study, column.model, column.variable, column.observed
        terms = self._terms(column)
        parents = [self.traits[factor.variable] for term in terms for factor in term]
        # A known value must still be modelled where it says something of a missing one before it.
        if self._huggins or (self._is_known(column) and all(parent.conditioned for parent in parents)):
            self.traits[column.name] = self._known(column)
        elif isinstance(model, OwnLaw):
            regression = Regression(terms, self.traits)
            self.traits[column.name] = model.build(variable, observed, study, regression)
        elif isinstance(model, Categorical):
            later = self._cells(self._table[len(parents) + 1 :]) if column.name in self._table else 0
            self.traits[column.name] = CategoricalTrait(variable, observed, study, model.by_season, parents, later)
        elif isinstance(model, OrnsteinUhlenbeck):
            regression = Regression(terms, self.traits)
            on_arrival = self._given_first_capture or model.start == "arrival"
            self.changing.append(
                ChangingCovariate(variable, column.measured, study, model.by_season, regression, on_arrival)
            )
        else:
            common = (variable, observed, study, model.by_season, Regression(terms, self.traits))
            is_count = isinstance(model, Poisson)
            least = getattr(model, "shift", None)
            self.traits[column.name] = PoissonTrait(*common, least, column.usual) if is_count else NormalTrait(*common)

    def _known(self, column: Measurements) -> Trait:
        study, model, observed = self._study, column.model, column.observed
        if (missing := np.isnan(observed)).any():
            animal = np.concatenate([season.ids for season in study.calendar.data.seasons])[missing.argmax()]
            raise InputError(
                f"The conditional likelihood needs every animal's '{column.label}', and animal {quote(animal)} has "
                f"none ({counted(int(missing.sum()), 'such animal')}). Leave out conditional, so that the missing "
                "values are modelled, or fill them in."
            )
        is_count = isinstance(model, Poisson)
        kind = KnownCategory if isinstance(model, Categorical) else KnownCount if is_count else KnownNumber
        trait = kind(column.variable, observed, study)
        if self._given_first_capture:
            shift = getattr(model, "shift", None)
            least = (int(observed.min() > 0) if shift is None else shift) if is_count else None
            self.samples.append(MarkedSample(trait, model.by_season, least))
        return trait

    def _describe(self) -> None:
        covariates: list[Covariate] = [*self.traits.values(), *self.changing]
        if known := [trait.label for trait in self.traits.values() if trait.conditioned]:
            rows = " Its rows of the summary only describe the marked animals." if self._given_first_capture else ""
            self.notes.append(f"The likelihood is conditional on {listing(known)}, which needs no model.{rows}")
        if len(covariates) < 2 or len(known) == len(covariates):
            return
        linked = [self.traits[name] for name in self._table]
        if any(not trait.conditioned for trait in linked):
            self.notes.append(f"Each combination of {listing(trait.label for trait in linked)} has its own share.")
        for each in covariates:
            if each.regression:
                self.notes.append(
                    f"The mean of '{each.label}' depends on {listing(parent.label for parent in each.parents)}, and "
                    "its spread is that among animals alike in those. mean= chooses otherwise."
                )
        related = {name for each in covariates for parent in each.parents for name in (each.label, parent.label)}
        if alone := [each.label for each in covariates if each.label not in (*related, *known)]:
            self.notes.append(f"Taken as independent of the other covariates: {listing(alone)}.")
