"""The population model of one individual covariate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.design.variables import Variable
from torchcr.parts.part import Part, Study


class Covariate(Part):
    """Its parameters are (chain, season), where the season axis has length one if the seasons share them."""

    def __init__(self, variable: Variable, study: Study, by_season: bool = False) -> None:
        super().__init__()
        self.variable, self.name, self.label = variable, variable.name, variable.name.strip("`")
        self.study, self.calendar = study, study.calendar
        self.season_axes = self.calendar.season_axes if by_season else ()
        self._prefixes = [f"{season}," for axis in self.season_axes for season in axis.labels] or [""]
        self._parameters: list[str] = []

    def add_parameter(self, parameter: str, default: Distribution, start: float, unit: float = 1.0) -> None:
        name = f"{self.label}[{parameter}]"
        labels = tuple(f"{self.label}[{prefix}{parameter}]" for prefix in self._prefixes)
        starts = self.calendar.tensor(np.full(len(labels), float(start)))
        seasons = tuple(range(len(labels))) if self.season_axes else None
        self.sites.append(Site(name, labels, starts, self.study.priors.get(name, default), unit, seasons=seasons))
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
        return {
            site.name: self.calendar.tensor([float(named[label]) for label in site.labels]).reshape(
                1, *site.start.shape
            )
            for site in self.sites
        }
