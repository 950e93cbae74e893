"""The parameters of a simulation, and the stand-in data on which its model is built."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcr.data.build import with_animals
from torchcr.data.captures import Captures, Kind
from torchcr.design.formula import BUILT_IN_NAMES
from torchcr.errors import InputError, suggest
from torchcr.families.specs import Family
from torchcr.parts.covariate_models import Categorical, CovariateModel, Normal, OrnsteinUhlenbeck, Poisson

_PILOT_ANIMALS = 40
_POSITIVE = re.compile(r".*_sd\[.*|.*[\[,](sd|rate|variance|initial_variance)\]|.*_share\[.*")


class Parameters(Mapping[str, Any]):
    """Values by name. One that is missing, unusable or never asked for is an error."""

    def __init__(self, values: Mapping[str, Any] | pd.Series) -> None:
        if not isinstance(values, Mapping | pd.Series):
            raise InputError(f"The parameters must be a dictionary by name, such as {{'N': 500}}, not {values!r}.")
        self._values, self._used = {str(name): value for name, value in values.items()}, set[str]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            unused = [other for other in self._values if other not in self._used]
            hint = suggest(name, unused)
            hint = hint.replace("Did you mean", "Did you write it as") if hint.startswith("Did") else ""
            raise InputError(f"The simulation needs a value for the parameter '{name}'. {hint}".strip())
        self._used.add(name)
        try:
            value = np.asarray(self._values[name], dtype=float)
        except (TypeError, ValueError):
            value = np.asarray(math.nan)
        if not np.isfinite(value).all() or (_POSITIVE.fullmatch(name) and (value < 0).any()):
            kind = "positive" if _POSITIVE.fullmatch(name) else "finite"
            raise InputError(f"The parameter '{name}' is {self._values[name]!r}. Give it a {kind} number.")
        return value.tolist()

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._values else default

    def of(self, covariate: str, parameter: str) -> list[float]:
        """A covariate's parameter, once or for each season."""
        pattern = re.compile(rf"{re.escape(covariate)}\[(.*,)?{parameter}\]")
        return [self[name] for name in self if pattern.fullmatch(name)]

    def refuse_unused(self, reported: Iterable[str]) -> None:
        for name in self._values.keys() - self._used - {"N"}:
            raise InputError(f"The simulation has no use for '{name}'. {suggest(name, [*self._used, *reported])}")


def pilot_study(model: Family, design: Captures, named: Parameters) -> tuple[Captures, dict[str, CovariateModel]]:
    """Data to build the model on, and the population model of each individual covariate.

    A design without animals gets a few with plausible covariates. They set the scale of splines and nothing else.
    """
    covariates = model.covariate_models()
    if design.totals()["animals"]:
        return design, covariates
    variables = [
        f.variable for formula in model.formulas().values() for f in formula.factors if f.function != "mixture"
    ]
    columns = [name.strip("`") for name in variables if name not in (*BUILT_IN_NAMES, "day", "year", "trend")]
    columns = [name for name in dict.fromkeys([*columns, *covariates]) if name not in design.occasion_columns]
    covariates = {name: covariates.get(name) or _implied_model(name, named, design) for name in columns}
    samples = {name: _sample(name, covariate, named) for name, covariate in covariates.items()}
    size = max([_PILOT_ANIMALS, *map(len, samples.values())])
    measured = {name: np.resize(sample, size) for name, sample in samples.items()}
    seasons = []
    for season in design.seasons:
        catching = np.flatnonzero(season.kinds == Kind.CAPTURE)
        if not len(catching):
            raise InputError("Animals cannot be marked in a season without a capture occasion. Add one.")
        seasons.append((np.arange(size), np.resize(catching, size), measured))
    counts, scans = zip(*((season.unmarked, season.scans) for season in design.seasons), strict=True)
    return with_animals(design, seasons, counts, scans), covariates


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


def _sample(name: str, covariate: CovariateModel, named: Parameters) -> np.ndarray:
    def typical(parameter: str) -> float:
        return float(np.mean(named.of(name, parameter) or named[f"{name}[{parameter}]"]))

    if isinstance(covariate, Categorical):
        levels = _levels(name, named) or named[f"{name}_share[LEVEL]"]
        return np.array([0.0, 1.0]) if sorted(levels) == ["0", "1"] else np.array(levels, dtype=object)
    if isinstance(covariate, Poisson):
        return (1 if covariate.shift is None else covariate.shift) + np.arange(math.ceil(2 * typical("rate")) + 2.0)
    sd = typical("sd") if isinstance(covariate, Normal) else math.sqrt(typical("variance") / 2 / typical("rate"))
    return typical("mean") + sd * np.linspace(-2, 2, _PILOT_ANIMALS)
