"""The result of any model, by any sampler."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchcr.data.captures import Captures
from torchcr.errors import InputError, whole_number
from torchcr.model.families import Family
from torchcr.results.animals import animal_table
from torchcr.results.arrival_density import arrival_density_table
from torchcr.results.checks.predictive import Predictive, default_predictive
from torchcr.results.checks.verdicts import check_table
from torchcr.results.export.dense_population import DensePopulation, dense_population
from torchcr.results.export.inference_data import inference_data
from torchcr.results.m_array import m_array_of
from torchcr.results.predict import predict
from torchcr.results.prior import prior_predictive
from torchcr.results.record import FitData
from torchcr.results.states.animals import state_table
from torchcr.results.states.moves import predict_moves
from torchcr.results.text.display import fit_html, fit_text
from torchcr.results.text.methods import methods
from torchcr.results.text.table import table
from torchcr.run.publishing import publish
from torchcr.run.settings import Settings, is_here, usable_device
from torchcr.run.storage.folder import RunFolder
from torchcr.run.storage.lock import run_lock

if TYPE_CHECKING:
    from torchcr.results.plots.plotter import Plots


class Fit:
    """The result of `fit`, `smc` or `load`: the public face of its `record`.

    `posterior` holds every draw, `sample_stats` the sampler's, `warnings` what to read before the figures, `notes`
    how the data and the model were understood, and `priors` each prior in words.
    """

    def __init__(
        self,
        model: Family,
        data: Captures,
        posterior: xr.Dataset,
        sample_stats: xr.Dataset,
        details: Mapping[str, Any],
        arrays: Mapping[str, Any],
    ) -> None:
        self.model, self.data, self.posterior, self.sample_stats = model, data, posterior, sample_stats
        self.warnings: list[str] = details["warnings"]
        self.notes: list[str] = details["notes"]
        self.priors: dict[str, str] = details["priors"]
        self.record = FitData(model, data, posterior, sample_stats, details, arrays)

    @classmethod
    def of(cls, record: FitData) -> "Fit":
        """The fit of a record, which keeps whatever it has already worked out."""
        fit = cls(record.spec, record.data, record.posterior, record.sample_stats, record.details, record.arrays)
        fit.record = record
        return fit

    def summary(self) -> pd.DataFrame:
        """A row for each reported value, indexed by its name."""
        return self.record.summary.copy()

    def table(self, format: str = "markdown", rows: str | Sequence[str] | None = None) -> str:
        """The main estimates, rounded, as "markdown", "latex" or "csv". `rows` chooses others from the summary."""
        return table(self.record, format, rows)

    def methods(self) -> str:
        """A methods paragraph for a paper, as at the end of the report."""
        return methods(self.record, self.check())

    def animals(self) -> pd.DataFrame:
        """A row for each animal seen: its arrival, departure and stay, and the chance of each group it may be in."""
        return animal_table(self.record)

    def states(self) -> pd.DataFrame:
        """In a multistate model, a row for each animal and occasion, with the chance that it was in each state."""
        return state_table(self.record)

    def present_at_both(self, first: object, second: object, season: object = None) -> np.ndarray:
        """Draws of the number present on both of two occasions, which are named as in the summary."""
        if self.record.built.closed:
            raise InputError("In a closed population all N animals are present on every occasion.")
        s = self.record.season_index(season)
        early, late = sorted(self.record.occasion_index(s, occasion) for occasion in (first, second))
        stays = self.record.stay_tables
        at_both = (stays.season == s) & (stays.arrival <= early) & (stays.departure >= late)
        return np.bincount(stays.draw, stays.animals * at_both, stays.draws)

    def arrival_density(self, share: float = 0.95) -> pd.DataFrame:
        """Under a gamma process: the density of arrival times, its 95% band, and where `share` of it is densest."""
        return arrival_density_table(self.record, share)

    @property
    def in_season(self) -> pd.DataFrame | None:
        """After `smc`: a row for each occasion and quantity, estimated from the captures up to that occasion."""
        return self.record.in_season

    @property
    def log_evidence(self) -> tuple[float, float] | None:
        """After `smc`: the log marginal likelihood and its Monte Carlo standard error."""
        return self.record.log_evidence

    def check(self, draws: int | None = None, animals: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Posterior predictive checks: a row for each, with its p-value, whether it is flagged, and what that means.

        `draws` studies are simulated, by default 100 to 200. A study of more than `animals` animals is thinned at
        random to about that many; by default, to about 10,000 captures.
        """
        for name, value, least in (("draws", draws, 100), ("animals", animals, 10), ("seed", seed, 0)):
            if value is not None:
                whole_number(name, value, least)
        if draws or animals or seed:
            return check_table(Predictive(self.record, draws, animals, seed))
        return check_table(default_predictive(self.record))

    def m_array(self, season: object = None) -> pd.DataFrame:
        """The animals released on each occasion, by the occasion on which they were next seen; and by state."""
        return m_array_of(self.record, season)

    def predict(
        self, role: str, table: pd.DataFrame | Mapping | None = None, /, draws: Any = False, **values: Any
    ) -> pd.DataFrame:
        """The "survival", "capture" or "resight" probability at new values: `predict("survival", mass=[3, 4])`.

        A multistate model also has "transition", with a row for each move.

        Values given by name are crossed, and a DataFrame's rows are taken as they stand. Of what is left out, a
        number takes its mean, a category every level, and a random effect zero. `occasion=` takes the covariates
        that an occasion had. Survival is for one unit of time.

        With `draws=True` the result has a row for each posterior draw, and a column for each set of values.
        """
        if not isinstance(draws, bool | np.bool_):  # the values of a covariate of that name
            draws, values = False, values | {"draws": draws}
        if (chain := self.record.built.state_chain) and role in ("transition", chain.transitions.name):
            return predict_moves(self.record, table, values, draws)
        return predict(self.record, role, table, values, draws)

    def prior_predictive(self, draws: int = 500, seed: int = 0) -> pd.DataFrame:
        """`torchcr.prior_predictive` of this fit's model and data."""
        return prior_predictive(self.model, self.data, draws, seed)

    def population(self, draws: int = 100, seed: int = 0, device: str | torch.device | None = None) -> DensePopulation:
        """The augmented population, the unseen included, as dense tensors over (draw, season, animal, occasion).

        The result has `member`, `seen`, `present`, `detected`, `arrival` and `departure`, and by name `groups`,
        `covariates` and `paths`. It is on the fit's device, if this machine has that, unless `device` names another.
        """
        fitted_on = torch.device(self.record.details["settings"]["device"])
        place = usable_device(device or (fitted_on if is_here(fitted_on) else "cpu"))
        return dense_population(self.record, whole_number("draws", draws, 1), whole_number("seed", seed, 0), place)

    def to_arviz(self, log_likelihood: bool = True) -> xr.DataTree:
        """The fit as ArviZ takes it, with the groups posterior, sample_stats, observed_data and log_likelihood.

        In a large study the draws are thinned to those that `compare` scores, unless `log_likelihood` is false.
        """
        return inference_data(self.record, log_likelihood)

    @property
    def plot(self) -> "Plots":
        """The figures, such as `fit.plot.abundance()`."""
        from torchcr.results.plots.plotter import Plots  # matplotlib is slow to import

        return Plots(self.record)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write a run folder, with its report, that `load` opens. It has no checkpoint, so it cannot be extended."""
        run, record = RunFolder(folder), self.record
        with run_lock(run.path):
            method = "smc" if record.is_sequential else "gibbs"
            run.begin(record.spec, record.data, Settings(**record.details["settings"]), overwrite, None, method)
            run.finish(record)
            publish(record, run, None)

    def __repr__(self) -> str:
        return fit_text(self.record)

    def _repr_html_(self) -> str:
        return fit_html(self.record)
