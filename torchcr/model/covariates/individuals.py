"""The variables behind a model's formulas, and a population model for each that belongs to the animals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchcr.design.formulas.cases import SinceArrival, since_arrival
from torchcr.design.formulas.formula import BUILT_IN_NAMES, Factor, Formula
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.formulas.season_variables import season_variable
from torchcr.design.formulas.variables import Variable, built_in_variable, occasion_variable, refuse_shadowed
from torchcr.errors import InputError, suggest
from torchcr.model.covariates.changing import ChangingCovariate
from torchcr.model.covariates.constant import (
    AnimalEffect,
    ArrivalOccasion,
    CategoricalTrait,
    NormalTrait,
    PoissonTrait,
    Trait,
)
from torchcr.model.covariates.covariate_models import Categorical, CovariateModel, Normal, OrnsteinUhlenbeck, Poisson
from torchcr.model.covariates.groups import LatentGroups
from torchcr.model.covariates.thresholds import banded
from torchcr.model.linear import Linear
from torchcr.model.part import Study


class Individuals:
    """With `from_marking`, an animal's record begins at its first capture rather than at its arrival."""

    def __init__(
        self, formulas: Mapping[str, Formula], models: Mapping[str, CovariateModel], study: Study, from_marking: bool
    ) -> None:
        self._study, self._from_marking = study, from_marking
        self.variables: dict[str, Variable] = {}
        self.traits: list[Trait] = []
        self.changing: list[ChangingCovariate] = []
        self.arrival_occasion: ArrivalOccasion | None = None
        self.notes: list[str] = []
        factors = [factor for formula in formulas.values() for factor in formula.factors]
        self._formula_factors = factors
        groupings = [effect.group for formula in formulas.values() for effect in formula.random_effects]
        if groupings.count("animal") > 1:
            raise InputError("A model can have only one random effect by animal. Use mixture(k) for the other.")
        categorical = {factor.variable for factor in factors if factor.function == "factor"} | set(groupings)
        data = study.calendar.data
        for name in models:
            if name not in data.animal_columns:
                raise InputError(
                    f"covariates= names '{name}', not in the captures. {suggest(name, data.animal_columns)}"
                )
        # A covariate in no formula still has a population: group sizes are summed, and sexes compared.
        listed = [Factor(f"`{name}`" if name in BUILT_IN_NAMES else name) for name in models]
        for factor in (*factors, *listed):
            name = factor.variable
            if name not in self.variables:
                self.variables[name] = self._resolve(factor, name in categorical, models.get(name.strip("`")))

    def covariates(self, traits: Mapping[str, Tensor]) -> Covariates:
        """What the formulas see of animals with these traits, each (chain, season, animal).

        The trait named "age" is the arrival occasion.
        """
        covariates = {name: value[..., None, None] for name, value in traits.items()}
        if self.arrival_occasion and "age" in traits:
            covariates["age"] = self.arrival_occasion.age(traits["age"])
            if isinstance(self.variables.get("cohort"), SinceArrival):
                covariates["cohort"] = traits["age"][..., None, None]
        return covariates

    def link_groups(self, parts: list[Linear]) -> None:
        """Give each `mixture()` the part that holds its intercepts."""
        for groups in self.traits:
            if isinstance(groups, LatentGroups):
                role = groups.mixture.role
                groups.part = next(part for part in parts if part.predictor.role == role)
                if groups.mixture.season_axes and not groups.part.predictor.applies.any(1).all():
                    raise InputError(f"A season has no occasion for the groups of the {role} formula. Fit it apart.")

    def _resolve(self, factor: Factor, categorical: bool, model: CovariateModel | None) -> Variable:
        name, study = factor.variable, self._study
        calendar, unknown = study.calendar, np.full(study.histories.size, np.nan)
        if factor.function == "mixture":
            return self._latent_groups(factor, unknown)
        if name == "age" or (
            name == "cohort" and name not in (*calendar.data.animal_columns, *calendar.data.occasion_columns)
        ):
            refuse_shadowed(name, calendar)
            if not self.arrival_occasion:
                known = study.histories.first.astype(float) if self._from_marking else unknown
                self.arrival_occasion = ArrivalOccasion(built_in_variable("age", calendar), known, study)
                self.traits.append(self.arrival_occasion)
            return since_arrival(name, calendar, self._from_marking)
        if name in BUILT_IN_NAMES:
            refuse_shadowed(name, calendar)
            variable = built_in_variable(name, calendar)
            if name == "animal":
                self.traits.append(AnimalEffect(variable, study))
            return variable
        column = name.strip("`")
        if model is None and (of_seasons := season_variable(name, calendar, categorical)):
            if column in calendar.data.animal_columns:
                self.notes.append(f"'{column}' has one value in each season, so it is a covariate of the seasons.")
            return of_seasons
        if column in calendar.data.animal_columns:
            if column in calendar.data.occasion_columns:
                raise InputError(f"'{column}' is a column of both the captures and the occasions. Rename one.")
            return self._measured(name, categorical or isinstance(model, Categorical), model)
        variable, notes = occasion_variable(name, calendar, categorical)
        self.notes += notes
        return variable

    def _latent_groups(self, factor: Factor, unknown: np.ndarray) -> Variable:
        if factor.size is None:
            self.traits.append(LatentGroups(factor.variable.removesuffix("_group"), self._study))
            return self.traits[-1].variable
        levels = tuple(str(group + 1) for group in range(factor.size))
        variable = Variable(factor.variable, np.arange(float(factor.size)), levels, latent=True)
        self.traits.append(CategoricalTrait(variable, unknown, self._study))
        return variable

    def _measured(self, name: str, categorical: bool, model: CovariateModel | None) -> Variable:
        study = self._study
        column = study.calendar.data.animal_column(name.strip("`"), categorical=categorical)
        column = banded(name, column, self._formula_factors, model, study.histories)
        self.notes += column.notes
        observed, measured = study.histories.per_animal(column), np.concatenate(column.values)
        season, known = study.histories.season, ~np.isnan(observed)
        variable = Variable(name, observed[known], column.levels, seasons=season[known])
        distinct = np.unique(measured[~np.isnan(measured)])
        if len(distinct) < (1 if column.levels else 2):
            raise InputError(f"'{column.name}' has no two different values, so it can explain nothing. Leave it out.")
        binary = not column.changes and distinct.tolist() == [0, 1]
        model = model or (
            Categorical() if column.levels or binary else OrnsteinUhlenbeck() if column.changes else Normal()
        )
        if column.levels and not isinstance(model, Categorical):
            raise InputError(f"'{column.name}' is used as a category, so it cannot be {type(model).__name__}.")
        if isinstance(model, OrnsteinUhlenbeck):
            season, known = season[study.histories.animal], ~np.isnan(measured)
            variable = Variable(name, measured[known], bounded_below=False, seasons=season[known])
            self.changing.append(ChangingCovariate(variable, measured, study, model.by_season, self._from_marking))
            return variable
        if column.changes:
            self.notes.append(f"'{column.name}' differs between an animal's captures; its mean is used.")
        if isinstance(model, Categorical):
            self.traits.append(CategoricalTrait(variable, observed, study, model.by_season))
        elif isinstance(model, Poisson):
            self.traits.append(PoissonTrait(variable, observed, study, model.by_season, model.shift))
        else:
            variable = replace(variable, bounded_below=False)
            self.traits.append(NormalTrait(variable, observed, study, model.by_season))
        return variable
