"""The stand-in data on which a simulation's model is built."""

import math
import re

import numpy as np

from torchcr.data.captures import STATE, Captures, Kind
from torchcr.design.formulas.formula import BUILT_IN_NAMES, FROM, TO
from torchcr.errors import InputError
from torchcr.model.covariates.covariate_models import (
    AgeClass,
    AtMarking,
    Categorical,
    CovariateModel,
    MarkovChain,
    Normal,
    NumberModel,
    OrnsteinUhlenbeck,
    Poisson,
)
from torchcr.model.families import Family, RobustDesign
from torchcr.readers.build import with_animals
from torchcr.run.simulation.parameters import Parameters
from torchcr.run.simulation.pilot_sites import Records, at_sampled_sites

_PILOT_ANIMALS = 40


def pilot_study(model: Family, design: Captures, named: Parameters) -> tuple[Captures, dict[str, CovariateModel]]:
    """Data to build the model on, and the population model of each individual covariate.

    A design without animals gets a few with plausible covariates. They set the scale of splines and nothing else.
    """
    covariates = model.of_one_season.covariate_models()
    if design.totals()["animals"]:
        return design, covariates
    means = [formula for each in covariates.values() if isinstance(each, NumberModel) and (formula := each.formula())]
    if any(name.startswith((f"{STATE}_transition[", f"{STATE}_rate[", "transition[")) for name in named):
        has_chain = any(isinstance(each, MarkovChain) for each in covariates.values())
        covariates = covariates if has_chain else {STATE: MarkovChain()} | covariates
    moves = [each.formula() for each in covariates.values() if isinstance(each, MarkovChain)]
    formulas = (*(model.of_one_season.formulas() | model.formulas()).values(), *means, *moves)
    variables = [factor.variable for formula in formulas for factor in formula.factors if factor.function != "mixture"]
    columns = [name.strip("`") for name in variables if name not in (*BUILT_IN_NAMES, FROM, TO, "day", "year", "trend")]
    columns = [name for name in columns if name != "cohort" or any(other.startswith(name) for other in named)]
    columns = [name for name in dict.fromkeys([*columns, *covariates]) if name not in design.occasion_columns]
    covariates = {name: _simulated_model(name, covariates.get(name), named, design) for name in columns}
    samples = {name: _sample(name, covariate, named) for name, covariate in covariates.items()}
    size, shuffled = max([_PILOT_ANIMALS, *map(len, samples.values())]), np.random.default_rng(0).permutation
    measured = {name: shuffled(np.resize(sample, size)) for name, sample in samples.items()}  # so that none line up
    seasons: list[Records] = []
    for season in design.seasons:
        catching = np.flatnonzero(season.kinds == Kind.CAPTURE)
        if not len(catching) and isinstance(model, RobustDesign):
            seasons.append((catching, catching, {name: x[:0] for name, x in measured.items()}))
            continue
        if not len(catching):
            raise InputError("Animals cannot be marked in a season without a capture occasion. Add one.")
        seasons.append((np.arange(size) + size * len(seasons), np.resize(catching, size), measured))
    counts, scans = zip(*((season.unmarked, season.scans) for season in design.seasons), strict=True)
    return with_animals(design, at_sampled_sites(design, seasons), counts, scans), covariates


def _simulated_model(name: str, asked: CovariateModel | None, named: Parameters, design: Captures) -> CovariateModel:
    if isinstance(asked, AtMarking):
        return Categorical(by_season=asked.by_season) if _levels(name, named) else Normal(**vars(asked))
    return asked or _implied_model(name, named, design)


def _implied_model(name: str, named: Parameters, design: Captures) -> CovariateModel:
    by_season = any(other.startswith((f"{name}[", f"{name}_share[")) and "," in other for other in named)
    for parameter, law in (("variance", OrnsteinUhlenbeck), ("sd", Normal), ("rate", Poisson)):
        if named.of(name, parameter):
            return law(by_season=by_season)
    if _levels(name, named):
        return Categorical(by_season=by_season)
    raise InputError(
        f"'{name}' is not a column of the occasions, and the parameters do not describe it as an animal's covariate. "
        f"Give {name}[mean] and {name}[sd], or {name}_share[LEVEL] for each level, or the parameters of another "
        f"covariate model. Columns of the occasions: {', '.join(design.occasion_columns) or 'none'}."
    )


def _levels(name: str, named: Parameters) -> list[str]:
    shares = [other.removeprefix(f"{name}_share[") for other in named if other.startswith(f"{name}_share[")]
    return list(dict.fromkeys(share[:-1].rpartition(",")[2] for share in shares))


def _states(name: str, chain: MarkovChain, named: Parameters) -> list[str]:
    """Those that the parameters name, as the ends of a move or among the shares."""
    states = _levels(name, named)
    for other in named:
        if other.startswith((f"{name}_transition[", f"{name}_rate[")):
            states += other[:-1].partition("[")[2].split(",")[-2:]
        elif other.startswith("transition["):
            states += re.findall(r"[\[:,](?:from|to)=([^:\]]+)", other)
    if not (states := [state for state in dict.fromkeys(states) if state not in chain.unobservable]):
        raise InputError(f"The parameters name no states. Give {name}_transition[FROM,TO] for each move.")
    return states


def _sample(name: str, covariate: CovariateModel, named: Parameters) -> np.ndarray:
    def typical(parameter: str) -> float:
        return float(np.mean(named.of(name, parameter) or named[f"{name}[{parameter}]"]))

    if isinstance(covariate, MarkovChain):
        return np.array(_states(name, covariate, named), dtype=object)
    if isinstance(covariate, AgeClass):
        return np.array(covariate.classes, dtype=object)
    if isinstance(covariate, Categorical):
        levels = _levels(name, named) or named[f"{name}_share[LEVEL]"]
        return np.array([0.0, 1.0]) if sorted(levels) == ["0", "1"] else np.array(levels, dtype=object)
    if isinstance(covariate, Poisson):
        return (1 if covariate.shift is None else covariate.shift) + np.arange(math.ceil(2 * typical("rate")) + 2.0)
    sd = typical("sd") if isinstance(covariate, Normal) else math.sqrt(typical("variance") / 2 / typical("rate"))
    return typical("mean") + sd * np.linspace(-2, 2, _PILOT_ANIMALS)
