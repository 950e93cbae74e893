"""Simulate a study from the model that would be fitted to it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcr.data.captures import Captures
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.model.families import Family
from torchcr.model.model import Model
from torchcr.population.population import Population
from torchcr.population.report import PopulationReport
from torchcr.population.simulated_study import simulate_study
from torchcr.readers.limits import require_within_limit
from torchcr.readers.options import Source
from torchcr.readers.read import read_occasions
from torchcr.results.given_number import given_number
from torchcr.results.summary import side_by_side
from torchcr.run.settings import require_family, usable_seed
from torchcr.run.simulation.parameters import Parameters
from torchcr.run.simulation.pilot import pilot_study

_MOST_ANIMAL_OCCASIONS = 200_000_000


def simulate(
    model: Family,
    occasions: Captures | Source | int,
    parameters: Mapping[str, Any] | pd.Series,
    *,
    season: str | None = None,
    seed: int | None = None,
) -> tuple[Captures, pd.Series]:
    """Simulated captures, and the truth behind them under the names that a fit's summary uses.

    Args:
        model: The model to simulate from.
        occasions: A number of equally spaced occasions, an occasions table, or a study whose design is to be copied.
        parameters: A value for "N" and for each parameter, named as in the summary. A random effect or spline needs
            only its standard deviation. A column of a summary, such as `fit.summary()["mean"]`, will do.
        season: The column of seasons in the occasions table. "N" then serves each season that has no "N[season]".
            A robust design needs "N_total" instead.
        seed: The same seed gives the same data.
    """
    require_family(model)
    design = occasions if isinstance(occasions, Captures) else read_occasions(occasions, season)
    named, generator = Parameters(parameters), torch.Generator("cpu").manual_seed(usable_seed(seed))
    pilot, covariates = pilot_study(model, design, named)
    built = Model(model.with_covariates(covariates), pilot, torch.device("cpu"), simulated=True)
    values, totals = built.given(named, generator), _totals(built, named)
    if not isinstance(parameters, pd.Series):
        named.refuse_unused(row for quantity in built.report(values) for row in quantity.rows)
    data, population = simulate_study(built, values, totals, generator)
    return data, truth_of(built, values, population, generator)


def truth_of(model: Model, values: Values, population: Population, generator: torch.Generator) -> pd.Series:
    quantities = [*PopulationReport(model)(values, population, generator), *model.report(values)]
    names, truth = side_by_side(given_number([replace(each, draws=each.draws.reshape(1, -1)) for each in quantities]))
    return pd.Series(truth[0].numpy(), pd.Index(names, name="parameter"), name="truth")


def _totals(model: Model, named: Parameters) -> torch.Tensor:
    names = [f"N[{season.label}]" if f"N[{season.label}]" in named else "N" for season in model.data.seasons]
    names = ["N_total" if "N_total" in named or "N" not in named else "N"] if model.between else names
    totals = np.round([named[name] for name in names])
    if totals.min() < 1:
        raise InputError(f"{names[totals.argmin()]} is {totals.min():g}. Give a number of animals, 1 or more.")
    require_within_limit("animals", int(totals.sum()), "The simulation", "Give a smaller N.")
    if totals.max() * model.calendar.within.size > _MOST_ANIMAL_OCCASIONS:
        raise InputError(f"N times the occasions may be at most {_MOST_ANIMAL_OCCASIONS:,} here. Give a smaller N.")
    return model.calendar.tensor(totals)
