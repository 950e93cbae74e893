"""The population model of one individual covariate."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcr.design.formulas.separate import samples_by_season
from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.model.part import Part, Study


class Covariate(Part):
    """Its parameters are (chain, season), where the season axis has length one if the seasons share them."""

    def __init__(self, variable: Variable, study: Study, by_season: bool = False) -> None:
        super().__init__()
        self.variable, self.name, self.label = variable, variable.name, variable.name.strip("`")
        self.study, self.calendar = study, study.calendar
        self.season_axes = self.calendar.season_axes if by_season or self.calendar.separate else ()
        self._prefixes = [f"{season}," for axis in self.season_axes for season in axis.labels] or [""]
        self._parameters: list[str] = []

    def measured_as(self, statistic: Callable[[np.ndarray], Any]) -> Any:
        """A statistic of the measurements, to scale a default prior: (season,) if the seasons are separate."""
        if self.calendar.separate and self.season_axes:
            return np.array([statistic(sample) for sample in samples_by_season(self.variable, self.calendar)])
        return statistic(self.variable.values)

    def add_parameter(self, parameter: str, default: Distribution, start: Any, unit: Any = 1.0) -> None:
        """`default`, `start` and `unit` are each for all seasons or have a value for each."""
        name = f"{self.label}[{parameter}]"
        labels = tuple(f"{self.label}[{prefix}{parameter}]" for prefix in self._prefixes)
        starts = self.calendar.tensor(np.full(len(labels), start, dtype=float))
        seasons = tuple(range(len(labels))) if self.season_axes else None
        prior = self._prior(name, default)
        self.sites.append(Site(name, labels, starts, prior, float(np.mean(unit)), seasons=seasons))
        self._parameters.append(parameter)

    def parameter(self, values: Values, parameter: str) -> Tensor:
        """(chain, season, 1)"""
        return values[f"{self.label}[{parameter}]"][..., None]

    def report(self, values: Values) -> list[Quantity]:
        if not self._parameters:
            return []
        draws = torch.cat([self.parameter(values, parameter) for parameter in self._parameters], -1)
        axes = (*self.season_axes, Axis(f"{self.label}_parameter", tuple(self._parameters)))
        return [Quantity(self.label, draws, axes)]

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """A parameter named without a season holds for each that has none of its own."""
        values = {}
        for site in self.sites:
            prefixes = np.repeat(self._prefixes, len(site.labels) // len(self._prefixes))
            general = [label.replace(f"[{prefix}", "[", 1) for label, prefix in zip(site.labels, prefixes, strict=True)]
            names = [b if a not in named and b in named else a for a, b in zip(site.labels, general, strict=True)]
            values[site.name] = self.calendar.tensor([float(named[name]) for name in names]).view(1, *site.start.shape)
        return values

    def _prior(self, name: str, default: Distribution) -> Distribution:
        priors = self.study.priors
        if not default.batch_shape:
            return priors.get(name, default)
        parameters = {key: getattr(default, key) for key in default.arg_constraints}
        typical = priors.get(name, type(default)(**{key: value.median() for key, value in parameters.items()}))
        if priors.override(name) is not None:
            return typical
        priors.described[name] += " in a typical season, each being scaled to its own measurements"
        return type(default)(**parameters, validate_args=False)
