"""The result of any model, by any sampler."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchcr.data.captures import Captures
from torchcr.design.sites import Values
from torchcr.errors import InputError, suggest, whole_number
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.sampler import State
from torchcr.inference.trace import evenly_thinned
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.families import Family
from torchcr.model.model import Model
from torchcr.population.stay_tables import StayTables
from torchcr.readers.cells.dates import occasion_label
from torchcr.results.animals import animal_table
from torchcr.results.arrival_density import arrival_density_table
from torchcr.results.checks.predictive import Predictive
from torchcr.results.checks.verdicts import check_table
from torchcr.results.display import fit_html, fit_text
from torchcr.results.m_array import m_array_table
from torchcr.results.predict import predict
from torchcr.results.prior import prior_predictive

if TYPE_CHECKING:
    from torchcr.results.plots.plotter import Plots


class Fit:
    """Made by `fit`, `smc` and `load`.

    `posterior` holds every draw, `sample_stats` the sampler's, `warnings` what to read before the figures, `notes`
    how the data and the model were understood, and `priors` each prior in words.
    """

    def __init__(
        self,
        model: Family,
        data: Captures,
        posterior: xr.Dataset,
        sample_stats: xr.Dataset,
        details: dict[str, Any],
        arrays: State,
    ) -> None:
        self.model, self.data, self.posterior, self.sample_stats = model, data, posterior, sample_stats
        self.warnings: list[str] = details["warnings"]
        self.notes: list[str] = details["notes"]
        self.priors: dict[str, str] = details["priors"]
        self._details, self._arrays = details, arrays

    def summary(self) -> pd.DataFrame:
        """A row for each reported value, indexed by its name."""
        return self._table.copy()

    def animals(self) -> pd.DataFrame:
        """A row for each animal seen: its arrival, departure and stay, and the chance of each group it may be in."""
        return animal_table(self._built, self._arrays["tallies"])

    def present_at_both(self, first: object, second: object, season: object = None) -> np.ndarray:
        """Draws of the number present on both of two occasions, which are named as in the summary."""
        if self._built.closed:
            raise InputError("In a closed population all N animals are present on every occasion.")
        s = self._season_index(season)
        early, late = sorted(self._occasion_index(s, occasion) for occasion in (first, second))
        stays = self._stay_tables
        at_both = (stays.season == s) & (stays.arrival <= early) & (stays.departure >= late)
        return np.bincount(stays.draw, stays.animals * at_both, stays.draws)

    def arrival_density(self, share: float = 0.95) -> pd.DataFrame:
        """Under a gamma process: the density of arrival times, its 95% band, and where `share` of it is densest."""
        return arrival_density_table(self, share)

    @property
    def in_season(self) -> pd.DataFrame | None:
        """After `smc`: a row for each occasion and quantity, estimated from the captures up to that occasion."""
        columns = self._arrays.get("in_season")
        return None if columns is None else pd.DataFrame(columns)

    @property
    def log_evidence(self) -> tuple[float, float] | None:
        """After `smc`: the log marginal likelihood and its Monte Carlo standard error."""
        evidence = self._details.get("log_evidence")
        return None if evidence is None else (evidence[0], evidence[1])

    def check(self, draws: int | None = None, animals: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Posterior predictive checks: a row for each, with its p-value, whether it is flagged, and what that means.

        `draws` studies are simulated, by default 100 to 200. A study of more than `animals` animals is thinned at
        random to about that many; by default, to about 10,000 captures.
        """
        for name, value, least in (("draws", draws, 100), ("animals", animals, 10), ("seed", seed, 0)):
            if value is not None:
                whole_number(name, value, least)
        return check_table(Predictive(self, draws, animals, seed) if draws or animals or seed else self._predictive)

    def m_array(self, season: object = None) -> pd.DataFrame:
        """The animals released on each occasion, by the occasion on which they were next seen."""
        return m_array_table(self.data.seasons[self._season_index(season)])

    def predict(
        self, role: str, table: pd.DataFrame | Mapping | None = None, /, draws: Any = False, **values: Any
    ) -> pd.DataFrame:
        """The "survival", "capture" or "resight" probability at new values: `predict("survival", mass=[3, 4])`.

        Values given by name are crossed, and a DataFrame's rows are taken as they stand. Of what is left out, a
        number takes its mean, a category every level, and a random effect zero. `occasion=` takes the covariates
        that an occasion had. Survival is for one unit of time.

        With `draws=True` the result has a row for each posterior draw, and a column for each set of values.
        """
        if not isinstance(draws, bool | np.bool_):  # the values of a covariate of that name
            draws, values = False, values | {"draws": draws}
        return predict(self, role, table, values, draws)

    def prior_predictive(self, draws: int = 500, seed: int = 0) -> pd.DataFrame:
        """`torchcr.prior_predictive` of this fit's model and data."""
        return prior_predictive(self.model, self.data, draws, seed)

    @property
    def plot(self) -> "Plots":
        """The figures, such as `fit.plot.abundance()`."""
        from torchcr.results.plots.plotter import Plots  # matplotlib is slow to import

        return Plots(self)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write a run folder, with its report, that `load` opens. It has no checkpoint, so it cannot be extended."""
        from torchcr.run.fitting import save_fit  # the one import from a layer above

        save_fit(self, folder, overwrite)

    def __repr__(self) -> str:
        return fit_text(self)

    def _repr_html_(self) -> str:
        return fit_html(self)

    @cached_property
    def _table(self) -> pd.DataFrame:
        table = self._arrays["summary"]
        return pd.DataFrame(table["numbers"], pd.Index(table["rows"], name="parameter"), table["columns"])

    @property
    def _headline(self) -> pd.DataFrame:
        return self._table.iloc[: self._details["headline_rows"]]

    def _draws(self, row: str) -> np.ndarray:
        """(chain, draw) of a row of the summary, whose rows are the posterior's variables end to end."""
        if row not in self._table.index:
            raise InputError(f"The summary has no row '{row}'. {suggest(str(row), self._table.index)}")
        place = int(np.argmax(self._table.index == row))
        for variable in self.posterior.data_vars.values():
            draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
            if place < draws.shape[2]:
                break
            place -= draws.shape[2]
        return draws[..., place]

    @cached_property
    def _built(self) -> Model:
        return Model(self.model, self.data, torch.device("cpu"))

    @property
    def _values(self) -> Values:
        """Thinned draws of the parameters, as the parts take them."""
        return self._arrays["values"]

    def _thinned(self, draws: int) -> Values:
        """So many of `_values`, evenly spaced, with "N", (draw, season), from the same sweeps."""
        saved = len(next(iter(self._values.values())))
        kept = np.linspace(0, saved - 1, draws).round().astype(int)
        values = {name: value[torch.from_numpy(kept)] for name, value in self._values.items()}
        if "N" in self.posterior:
            total = self.posterior["N"].to_numpy().reshape(-1, len(self.data.seasons))
            sweeps = evenly_thinned(len(total), saved).numpy()
            values["N"] = torch.from_numpy(total[sweeps[kept]]).double()
        return values

    @cached_property
    def _collapsed(self) -> Collapsed:
        typical = {name: value.median(0, keepdim=True).values for name, value in self._values.items()}
        return Collapsed(self._built, self._arrays["resolution"] or resolution_at(self._built, typical, 1))

    @cached_property
    def _predictive(self) -> Predictive:
        return Predictive(self)

    @cached_property
    def _stay_tables(self) -> StayTables:
        return StayTables.of(self._arrays["tallies"], *self._built.calendar.within.shape)

    def _season_index(self, season: object) -> int:
        labels = [each.label for each in self.data.seasons]
        if len(labels) == 1 and season is None:
            return 0
        if str(season) not in labels:
            cause = "Name the season with season=." if season is None else f"This study has no season '{season}'."
            raise InputError(f"{cause} {suggest(str(season), filter(None, labels))}")
        return labels.index(str(season))

    def _occasion_index(self, season: int, occasion: object) -> int:
        labels, label = self.data.seasons[season].occasions, occasion_label(occasion)
        if label not in labels:
            raise InputError(f"'{label}' is not an occasion of this study. {suggest(label, labels)}")
        return labels.index(label)
