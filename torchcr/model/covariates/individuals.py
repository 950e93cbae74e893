"""The variables behind a model's formulas, and a population model for each that belongs to the animals."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchcr.data.captures import Column, Kind
from torchcr.design.formulas.cases import SinceArrival, since_arrival
from torchcr.design.formulas.formula import BUILT_IN_NAMES, FROM, TO, Factor, Formula
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.formulas.season_variables import season_variable
from torchcr.design.formulas.variables import Variable, built_in_variable, occasion_variable, refuse_shadowed
from torchcr.errors import InputError, suggest
from torchcr.model.covariates.constant import ARRIVAL, AnimalEffect, ArrivalOccasion, CategoricalTrait, Trait
from torchcr.model.covariates.covariate_models import AgeClass, Categorical, CovariateModel, MarkovChain, NumberModel
from torchcr.model.covariates.groups import LatentGroups
from torchcr.model.covariates.joint import JointModel
from torchcr.model.covariates.measurements import Measurements
from torchcr.model.covariates.outliers import far_values, far_warning
from torchcr.model.covariates.thresholds import banded
from torchcr.model.families import BETWEEN_ROLES, Closed, CormackJollySeber, Family, JollySeber
from torchcr.model.linear import Linear
from torchcr.model.linked.persistence import MarkedEarlier, settle_span
from torchcr.model.linked.season_states import SeasonState, moves_between_seasons
from torchcr.model.part import Study
from torchcr.model.states.chain import StateChain
from torchcr.model.states.records import StateRecords


class Individuals:
    """`traits` are the constant covariates, measured or latent, each after those that it depends on.

    `warnings` are about the data, and are known before any sampling. Unless it `conditions`, even the covariates that
    the family takes as given get a law, from which animals can be simulated.
    """

    def __init__(
        self,
        formulas: Mapping[str, Formula],
        models: Mapping[str, CovariateModel],
        spec: Family,
        study: Study,
        conditions: bool = True,
    ) -> None:
        self._study, self._spec = study, spec
        self.variables: dict[str, Variable] = {}
        self.traits: list[Trait] = []
        self.arrival_occasion: ArrivalOccasion | None = None
        self.notes: list[str] = []
        self.warnings: list[str] = []
        chains = {name: model for name, model in models.items() if isinstance(model, MarkovChain)}
        formulas = {**formulas, **{"transition": model.formula() for model in chains.values()}}  # noqa: B035
        data = study.calendar.data
        self._moves_between = any(
            name in data.animal_columns
            and moves_between_seasons(data.animal_column(name, categorical=True), model, study)
            for name, model in chains.items()
        )
        self._between_roles = (*BETWEEN_ROLES, *["transition"] * self._moves_between)
        factors = [factor for factor in self._factors(formulas, models) if factor.variable not in (FROM, TO)]
        self._in_formulas = [factor for formula in formulas.values() for factor in formula.factors]
        groupings = [effect.group for formula in formulas.values() for effect in formula.random_effects]
        if groupings.count("animal") > 1:
            raise InputError("A model can have only one random effect by animal. Use mixture(k) for the other.")
        categorical = {factor.variable for factor in factors if factor.function == "factor"} | set(groupings)
        columns: dict[str, Column] = {}
        for factor in factors:
            name = factor.variable
            if name not in self.variables and name not in columns:
                found = self._resolve(factor, name in categorical, models.get(name.strip("`")))
                (columns if isinstance(found, Column) else self.variables)[name] = found  # type: ignore[assignment]

        states = {name: columns.pop(name) for name in list(columns) if name.strip("`") in chains}
        codes = [np.concatenate(column.values) for column in columns.values() if column.levels]
        self.measurements = {
            name: Measurements(name, column, models.get(name.strip("`")), spec, study, codes)
            for name, column in columns.items()
        }
        between = {f.variable for role in self._between_roles if role in formulas for f in formulas[role].factors}
        for name, each in self.measurements.items():
            if study.links:
                asked = models.get(name.strip("`"))
                settle_span(each, asked, study.links, between, conditions and getattr(spec, "conditional", False))
            self.variables[name] = each.variable
            self.notes += each.notes
            self.warnings += each.warnings
        joint = JointModel(self.measurements, spec, study, conditions)
        self.traits, self.changing, self.samples = [*joint.traits.values(), *self.traits], joint.changing, joint.samples
        self.notes += joint.notes
        if study.links and (study.calendar.planned == Kind.RESIGHT).any():
            self.traits.append(MarkedEarlier(study, study.links))
        self.ageing = {name: m.ageing for name, m in self.measurements.items() if m.ageing and m.ageing.moves}
        if self.ageing and not self.arrival_occasion:
            self._add_arrival_occasion()
        # A sampler that holds paths needs each one's start. The collapsed likelihood does not.
        self.arrival_of_paths = self.arrival_occasion
        if isinstance(spec, JollySeber) and any(covariate.starts_on_arrival for covariate in self.changing):
            self.arrival_of_paths = self.arrival_occasion or self._arrival_trait()
        self.chain: StateChain | None = None
        self.season_state: SeasonState | None = None
        if states:
            self._add_states(states, chains, between, conditions)
        if spec.format_1_covariates:  # whose saved positions follow the order of the terms
            places = list(dict.fromkeys(factor.variable for factor in factors))
            self.traits.sort(key=lambda trait: places.index(trait.name))

    @property
    def by_arrival(self) -> set[str]:
        """The variables whose value on an occasion depends on when the animal arrived."""
        return {"age", *self.ageing}

    def covariates(self, traits: Mapping[str, Tensor]) -> Covariates:
        """What the formulas see of animals with these traits, each (chain, season, animal).

        Without the trait `ARRIVAL`, an age class is the one on arrival.
        """
        covariates = {name: value[..., None, None] for name, value in traits.items()}
        if self.arrival_occasion and ARRIVAL in traits:
            covariates["age"] = self.arrival_occasion.age(traits[ARRIVAL])
            if isinstance(self.variables.get("cohort"), SinceArrival):
                covariates["cohort"] = traits[ARRIVAL][..., None, None]
            for name, ageing in self.ageing.items():
                covariates[name] = ageing.classes(traits[name], traits[ARRIVAL])[..., None]
        return covariates

    def link_groups(self, parts: list[Linear]) -> None:
        """Give each `mixture()` the part that holds its intercepts."""
        for groups in self.traits:
            if isinstance(groups, LatentGroups):
                role = groups.mixture.role
                groups.part = next(part for part in parts if part.predictor.role == role)
                if groups.mixture.season_axes and not groups.part.predictor.applies.any(1).all():
                    raise InputError(f"A season has no occasion for the groups of the {role} formula. Fit it apart.")

    def _factors(self, formulas: Mapping[str, Formula], models: Mapping[str, CovariateModel]) -> list[Factor]:
        known = self._study.calendar.data.animal_columns
        for name in models:
            if name not in known:
                raise InputError(f"covariates= names '{name}', not in the captures. {suggest(name, known)}")
        # A covariate in no formula still has a population: group sizes are summed, and sexes compared.
        listed = [Factor(f"`{name}`" if name in BUILT_IN_NAMES else name) for name in models]
        means = [
            formula for model in models.values() if isinstance(model, NumberModel) and (formula := model.formula())
        ]
        # Between seasons these have a meaning of their own.
        is_column = "cohort" in (*known, *self._study.calendar.data.occasion_columns)
        own_scale = {*BUILT_IN_NAMES, *["cohort"] * (not is_column)} - {"animal"}
        return [
            *(
                factor
                for role, formula in formulas.items()
                for factor in formula.factors
                if not (role in self._between_roles and factor.variable in own_scale)
            ),
            *listed,
            *(factor for formula in means for factor in formula.factors),
        ]

    def _resolve(self, factor: Factor, categorical: bool, model: CovariateModel | None) -> Variable | Column:
        """A measured covariate of the animals is left as its column."""
        name, study = factor.variable, self._study
        calendar, data = study.calendar, study.calendar.data
        if factor.function == "mixture":
            return self._latent_groups(factor)
        if name == "age" or (name == "cohort" and name not in (*data.animal_columns, *data.occasion_columns)):
            refuse_shadowed(name, calendar)
            if not self.arrival_occasion:
                self._add_arrival_occasion()
            return since_arrival(name, calendar, isinstance(self._spec, CormackJollySeber))
        if name in BUILT_IN_NAMES:
            refuse_shadowed(name, calendar)
            variable = built_in_variable(name, calendar)
            if name == "animal":
                self.traits.append(AnimalEffect(variable, study))
            return variable
        column = name.strip("`")
        if model is None and (of_seasons := season_variable(name, calendar, categorical)):
            if column in data.animal_columns:
                self.notes.append(f"'{column}' has one value in each season, so it is a covariate of the seasons.")
            return of_seasons
        if column in data.animal_columns:
            if column in data.occasion_columns:
                raise InputError(f"'{column}' is a column of both the captures and the occasions. Rename one.")
            is_category = isinstance(model, Categorical | AgeClass | MarkovChain)
            found = data.animal_column(column, categorical=categorical or is_category)
            return banded(name, found, self._in_formulas, model, study.histories)
        variable, notes = occasion_variable(name, calendar, categorical)
        self.notes += notes
        if not (variable.levels or variable.individual):
            values = variable.values[calendar.within]
            if (far := far_values(values, [np.nonzero(calendar.within)[0]])).any():
                self.warnings.append(far_warning(data.occasion_covariates, column, values, far, left_out=False))
        return variable

    def _add_states(
        self, columns: Mapping[str, Column], models: Mapping[str, MarkovChain], between: set[str], conditions: bool
    ) -> None:
        """`between` names the variables of the formulas between seasons."""
        (name, column), *others = columns.items()
        if others:
            raise InputError(
                f"Only one category can be a Markov chain, and '{column.name}' and '{others[0][1].name}' both are. "
                "Join them in one column, with a state for each combination."
            )
        for covariate in self.changing if not self._moves_between else ():
            raise InputError(
                f"'{covariate.label}' changes between captures, and a multistate model can follow only its states. "
                f"Use the first value (--covariate {covariate.label}=first), or make classes of it part of the states."
            )
        conditional = getattr(self._spec, "conditional", False)
        if conditional and not self._moves_between:
            raise InputError(
                f"The conditional likelihood needs '{column.name}' on every occasion. Leave out conditional."
            )
        model = models[name.strip("`")]
        for used in {factor.variable for factor in model.formula().factors} & {name, "caught_before", "caught_last"}:
            reason = "write from or to" if used == name else "only detection responds to earlier captures"
            raise InputError(f"The transition formula cannot use '{used}': {reason}.")
        records = StateRecords.of(name, column, model, self._study)
        if self._moves_between:
            self.season_state = SeasonState(records, model, self._study, conditions and conditional)
            self.variables[name] = self.season_state.variable
            self.traits.append(self.season_state)
            self.warnings += self.season_state.warnings
            return
        if model.between_seasons:
            raise InputError(f"'{column.name}' can move between seasons only in a RobustDesign (--between-survival).")
        if self._study.links:
            remedy = f"--covariate {column.name}=markov:between holds it for a season and moves it between them."
            if name in between:
                raise InputError(
                    f"'{column.name}' moves within seasons, so a formula between seasons cannot use it. {remedy}"
                )
            (self.notes if model.between_seasons is False else self.warnings).append(
                f"'{column.name}' moves within seasons and starts afresh in each, whatever it was for that animal in "
                f"the season before. markov:within says that this is what you mean, and {remedy}"
            )
        self.variables[name] = records.variable
        self.chain = StateChain(records, model, self.variables, self._spec, self._study, conditions)

    def _add_arrival_occasion(self) -> None:
        self.arrival_occasion = self._arrival_trait()
        self.traits.append(self.arrival_occasion)

    def _arrival_trait(self) -> ArrivalOccasion:
        study, first = self._study, self._study.histories.first.astype(float)
        known = first if isinstance(self._spec, CormackJollySeber) else first * np.nan
        known = first * 0 if isinstance(self._spec, Closed) else known
        return ArrivalOccasion(built_in_variable("age", study.calendar), known, study)

    def _latent_groups(self, factor: Factor) -> Variable:
        if factor.size is None:
            self.traits.append(LatentGroups(factor.variable.removesuffix("_group"), self._study))
            return self.traits[-1].variable
        levels = tuple(str(group + 1) for group in range(factor.size))
        variable = Variable(factor.variable, np.arange(float(factor.size)), levels, latent=True)
        self.traits.append(CategoricalTrait(variable, np.full(self._study.histories.size, np.nan), self._study))
        return variable
