"""The result of any model, by any sampler."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchcr.data.captures import Captures
from torchcr.design.sites import Values
from torchcr.errors import InputError, suggest
from torchcr.families.model import Model
from torchcr.families.resolution import resolution_at
from torchcr.families.specs import Family
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.sampler import State
from torchcr.results.animals import animal_table


class Fit:
    """Made by `fit` and `load`.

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
        table = self._arrays["summary"]
        return pd.DataFrame(table["numbers"], pd.Index(table["rows"], name="parameter"), table["columns"], copy=True)

    def animals(self) -> pd.DataFrame:
        """A row for each animal seen: its arrival, departure and stay, and the chance of each group it may be in."""
        return animal_table(self._built, self._arrays["tallies"])

    def present_at_both(self, first: object, second: object, season: object = None) -> np.ndarray:
        """Draws of the number present on both of two occasions, which are named as in the summary."""
        if self._built.closed:
            raise InputError("In a closed population all N animals are present on every occasion.")
        labels = [each.label for each in self.data.seasons]
        if len(labels) > 1 and str(season) not in labels:
            raise InputError(f"Name the season with season=. {suggest(str(season), labels)}")
        s = labels.index(str(season)) if len(labels) > 1 else 0
        early, late = sorted(self._occasion_index(s, occasion) for occasion in (first, second))
        arrival, departure = np.triu_indices(self._built.calendar.occasions)
        return self._stay_tables[:, :, s, (arrival <= early) & (departure >= late)].sum((1, 2), dtype=float)

    def __repr__(self) -> str:
        sizes, headline = self.posterior.sizes, self.summary().iloc[: self._details["headline_rows"]]
        table = headline[["mean", "sd", "q2.5", "q97.5", "ess_bulk", "r_hat"]].rename_axis(None)
        formats = dict.fromkeys(table, figure) | {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}
        return "\n".join(
            [
                repr(self.model),
                f"{sizes['chain']} chains of {sizes['draw']} draws; times are in {self.data.time_unit}s.",
                table.to_string(formatters=formats, na_rep=""),
            ]
        )

    @cached_property
    def _built(self) -> Model:
        return Model(self.model, self.data, torch.device("cpu"))

    @property
    def _values(self) -> Values:
        """Thinned draws of the parameters, as the parts take them."""
        return self._arrays["values"]

    @cached_property
    def _collapsed(self) -> Collapsed:
        typical = {name: value.median(0, keepdim=True).values for name, value in self._values.items()}
        return Collapsed(self._built, self._arrays["resolution"] or resolution_at(self._built, typical, 1))

    @cached_property
    def _stay_tables(self) -> np.ndarray:
        """(draw, seen or unseen, season, cell)"""
        return torch.cat(self._arrays["tallies"]["stays"]).cpu().numpy()

    def _occasion_index(self, season: int, occasion: object) -> int:
        labels = self.data.seasons[season].occasions
        label = str(occasion).removesuffix(" 00:00:00")
        if label not in labels:
            raise InputError(f"'{label}' is not an occasion of this study. {suggest(label, labels)}")
        return labels.index(label)


def figure(number: float) -> str:
    """Four significant digits, without an exponent where a reader would not expect one."""
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}"
