"""The population models that a user can name for an individual covariate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

from torchcr.design.formulas.formula import FROM, TO, Factor, Formula, parse_formula
from torchcr.errors import InputError, suggest


@dataclass(frozen=True, kw_only=True)
class CovariateModel:
    by_season: bool = False  # whether each season has parameters of its own


@dataclass(frozen=True, kw_only=True)
class NumberModel(CovariateModel):
    """`mean` is a formula of the covariates that it depends on: by default the model's others, and "~ 1" for none."""

    mean: str | None = None

    def __post_init__(self) -> None:
        self.formula()

    def formula(self) -> Formula | None:
        if self.mean is None:
            return None
        formula = parse_formula(self.mean, "mean")
        latent = any(factor.function == "mixture" for factor in formula.factors)
        computed = formula.lags or any(factor.expression for factor in formula.factors)
        if formula.splines or formula.random_effects or latent or computed or not formula.intercept:
            raise InputError(
                f'mean="{self.mean}" cannot be used: a covariate\'s mean has an intercept and fixed terms, as in '
                '"~ sex + wing", and no spline, random effect, mixture, offset or comparison.'
            )
        return formula


@dataclass(frozen=True)
class Normal(NumberModel):
    """A number that is constant for an animal, and normal between animals that are otherwise alike."""


@dataclass(frozen=True)
class Poisson(NumberModel):
    """A count that is `shift` plus a Poisson. By default 1 if the data hold no zero, as for group sizes."""

    shift: int | None = None


@dataclass(frozen=True)
class Categorical(CovariateModel):
    """One of a few levels. Several categories share one table, with a share for each combination."""


@dataclass(frozen=True)
class OrnsteinUhlenbeck(NumberModel):
    """A number that changes between occasions, drifting back towards a long-run mean.

    The process starts on the season's first occasion, as in Wu et al., or with start="arrival" when the animal arrives.
    """

    start: str = "season"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start not in ("season", "arrival"):
            raise InputError(f'The process starts with the "season" or on "arrival", not with {self.start!r}.')


@dataclass(frozen=True)
class AtMarking(NumberModel):
    """An animal's first recorded value, of a category or a number, held constant."""


@dataclass(frozen=True)
class AgeClass(CovariateModel):
    """Classes from youngest to oldest. An animal moves up one each `every`, and stays in the last.

    `every` is in the study's unit of time: by default a year where the occasions are dates, and otherwise 1.
    """

    classes: Sequence[object]
    every: float | None = None

    def __post_init__(self) -> None:
        listed = isinstance(self.classes, Sequence) and not isinstance(self.classes, str)
        classes = tuple(str(each).strip() for each in self.classes) if listed else ()
        if len(classes) < 2 or not all(classes) or len({each.casefold() for each in classes}) < len(classes):
            raise InputError(
                'AgeClass takes two or more different classes, youngest first, as in AgeClass(["J", "A"]) or '
                f"ageing:J,A, and not {self.classes!r}."
            )
        if self.every is not None and not (isinstance(self.every, Real) and 0 < self.every < math.inf):
            raise InputError(f"AgeClass's every= must be a positive length of time, not {self.every!r}.")
        object.__setattr__(self, "classes", classes)


@dataclass(frozen=True)
class MarkovChain(CovariateModel):
    """A category that changes at random between occasions: the states of a multistate model.

    `transition` is a formula over `from`, `to` and any covariates. If it names neither, each move has every term to
    itself, so that "~ 1" is a constant for each move; with `shared`, all moves have the same coefficients instead.
    `unobservable` adds states in which no animal is detected. Moves follow rates if the chain is `continuous`, which
    by default it is where the intervals are uneven. `by_season` gives each season its own states on entry.
    In a robust design the state moves `between_seasons`, unless the data show it moving within them.
    """

    transition: str = "~ 1"
    unobservable: Sequence[object] = ()
    continuous: bool | None = None
    shared: bool = False
    between_seasons: bool | None = None

    def __post_init__(self) -> None:
        listed = self.unobservable.split(",") if isinstance(self.unobservable, str) else self.unobservable
        if not isinstance(listed, Sequence) or not all(str(state).strip() for state in listed):
            raise InputError(f'unobservable= takes the names of states, such as ["away"], not {self.unobservable!r}.')
        object.__setattr__(self, "unobservable", tuple(str(state).strip() for state in listed))
        if any(factor.function == "mixture" for factor in self.formula().factors):
            raise InputError(
                "The transition formula cannot hold mixture(). Use (1|animal) for unexplained differences."
            )

    def formula(self) -> Formula:
        formula, move = parse_formula(self.transition, "transition"), (Factor(FROM), Factor(TO))
        if self.shared or any(factor.variable in (FROM, TO) for factor in formula.factors):
            return formula
        terms = [(*move, *term) for term in [()] * formula.intercept + list(formula.terms)]
        splines = tuple((*move, *term) for term in formula.splines)
        return replace(formula, intercept=False, terms=tuple(terms), splines=splines)


_BY_NAME: dict[str, type[CovariateModel]] = {
    "normal": Normal,
    "poisson": Poisson,
    "categorical": Categorical,
    "ou": OrnsteinUhlenbeck,
    "ornstein-uhlenbeck": OrnsteinUhlenbeck,
    "first": AtMarking,
    "ageing": AgeClass,
    "markov": MarkovChain,
}
_OPTIONS = {OrnsteinUhlenbeck: ("arrival",), MarkovChain: ("continuous", "discrete", "shared", "between", "within")}


def covariate_model(column: str, model: CovariateModel | str) -> CovariateModel:
    """The model itself, or the one that a name such as "poisson", "ou:arrival:season" or "ageing:J,A" stands for."""
    if isinstance(model, CovariateModel):
        return model
    name, *written = (part.strip() for part in str(model).split(":"))
    kind, refusal = _BY_NAME.get(name.casefold()), f"'{model}' is not a model for the covariate '{column}'."
    if kind is None:
        raise InputError(f"{refusal} {suggest(name, _BY_NAME)}")
    classes = written.pop(0).split(",") if kind is AgeClass and written else []
    options = {option.casefold() for option in written} - {""}
    allowed = ("season", *_OPTIONS.get(kind, ()))
    for option in options.difference(allowed):
        raise InputError(f"{refusal} {suggest(option, allowed)}")
    if kind is AgeClass:
        return AgeClass(classes, by_season="season" in options)
    if kind is MarkovChain:
        continuous = "continuous" in options if options & {"continuous", "discrete"} else None
        between = "between" in options if options & {"between", "within"} else None
        return MarkovChain(
            continuous=continuous, shared="shared" in options, between_seasons=between, by_season="season" in options
        )
    if "arrival" in options:
        return OrnsteinUhlenbeck("arrival", by_season="season" in options)
    return kind(by_season="season" in options)
