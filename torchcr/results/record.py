"""The record of a finished fit, which plots, checks, the report and the run folder take."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchcr.data.captures import Captures
from torchcr.design.sites import Values
from torchcr.errors import InputError, suggest
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.trace import evenly_thinned
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.families import Family
from torchcr.model.model import Model
from torchcr.population.stay_tables import StayTables
from torchcr.readers.cells.dates import occasion_label
from torchcr.results.coordinates import Coordinates, coordinates_of


@dataclass(frozen=True, eq=False, repr=False)
class FitData:
    """What a run folder keeps of a fit, and what follows from that alone."""

    spec: Family
    data: Captures
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    details: Mapping[str, Any]  # the entry "fit" of run.json: the sampler, settings, warnings, notes and priors
    arrays: Mapping[str, Any]  # parameters.npz: the summary, parameter draws, tallies and quadrature resolution

    @property
    def warnings(self) -> list[str]:
        return self.details["warnings"]

    @property
    def is_sequential(self) -> bool:
        return self.details["sampler"] == "smc"

    @property
    def in_season(self) -> pd.DataFrame | None:
        columns = self.arrays.get("in_season")
        return None if columns is None else pd.DataFrame(columns)

    @property
    def log_evidence(self) -> tuple[float, float] | None:
        evidence = self.details.get("log_evidence")
        return None if evidence is None else (evidence[0], evidence[1])

    @cached_property
    def coordinates(self) -> dict[str, Coordinates]:
        """The season, occasion and other labels of each row of the summary."""
        each = coordinates_of(self.posterior, self.data.seasons)
        return dict(zip(self.arrays["summary"]["rows"], each, strict=True))

    @cached_property
    def summary(self) -> pd.DataFrame:
        table = self.arrays["summary"]
        return pd.DataFrame(table["numbers"], pd.Index(table["rows"], name="parameter"), table["columns"])

    @property
    def headline(self) -> pd.DataFrame:
        """The rows of the summary that come before its long series."""
        return self.summary.iloc[: self.details["headline_rows"]]

    def draws(self, row: str) -> np.ndarray:
        """(chain, draw) of a row of the summary, whose rows are the posterior's variables end to end."""
        if row not in self.summary.index:
            raise InputError(f"The summary has no row '{row}'. {suggest(str(row), self.summary.index)}")
        place = int(np.argmax(self.summary.index == row))
        for variable in self.posterior.data_vars.values():
            draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
            if place < draws.shape[2]:
                break
            place -= draws.shape[2]
        return draws[..., place]

    @cached_property
    def built(self) -> Model:
        """The model for this study, on the CPU."""
        return Model(self.spec, self.data, torch.device("cpu"))

    @property
    def values(self) -> Values:
        """Thinned draws of the parameters, as the parts take them."""
        return self.arrays["values"]

    def thinned(self, draws: int, number: str = "N") -> Values:
        """So many of `values`, evenly spaced. "N", (draw, season or 1), is that `number` in the same sweeps."""
        saved = len(next(iter(self.values.values())))
        kept = np.linspace(0, saved - 1, draws).round().astype(int)
        values = {name: value[torch.from_numpy(kept)] for name, value in self.values.items()}
        if number in self.posterior:
            total = self.posterior[number].to_numpy()
            total = total.reshape(total.shape[0] * total.shape[1], -1)
            sweeps = evenly_thinned(len(total), saved).numpy()
            values["N"] = torch.from_numpy(total[sweeps[kept]]).double()
        return values

    @cached_property
    def kept_draws(self) -> np.ndarray:
        """The draws whose parameters are kept, (chain, draw). A run of release 0.1 has only those of `values`."""
        chains, draws = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        chain, draw = np.divmod(self._saved_sweeps, draws)
        each = np.bincount(chain, minlength=chains).min()
        return np.stack([draw[chain == c][:each] for c in range(chains)])

    def values_at(self, draws: np.ndarray) -> Values:
        """Completed values at some of the `kept_draws`, one chain after another."""
        sweeps = draws + self.posterior.sizes["draw"] * np.arange(len(draws))[:, None]
        rows = torch.from_numpy(np.searchsorted(self._saved_sweeps, sweeps.ravel()))
        return self.built.complete({name: x[rows] for name, x in self.arrays.get("every_draw", self.values).items()})

    @cached_property
    def _saved_sweeps(self) -> np.ndarray:
        saved = len(next(iter(self.arrays.get("every_draw", self.values).values())))
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return np.arange(total) if saved == total else evenly_thinned(total, saved).numpy()

    @cached_property
    def collapsed(self) -> Collapsed:
        typical = {name: value.median(0, keepdim=True).values for name, value in self.values.items()}
        return Collapsed(self.built, self.arrays["resolution"] or resolution_at(self.built, typical, 1))

    @cached_property
    def stay_tables(self) -> StayTables:
        return StayTables.of(self.arrays["tallies"], *self.built.calendar.within.shape)

    def season_index(self, season: object) -> int:
        labels = [each.label for each in self.data.seasons]
        if len(labels) == 1 and season is None:
            return 0
        if str(season) not in labels:
            cause = "Name the season with season=." if season is None else f"This study has no season '{season}'."
            raise InputError(f"{cause} {suggest(str(season), filter(None, labels))}")
        return labels.index(str(season))

    def occasion_index(self, season: int, occasion: object) -> int:
        labels, label = self.data.seasons[season].occasions, occasion_label(occasion)
        if label not in labels:
            raise InputError(f"'{label}' is not an occasion of this study. {suggest(label, labels)}")
        return labels.index(label)
