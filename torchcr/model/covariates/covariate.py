"""The population model of one individual covariate."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcr.design.formulas.separate import samples_by_season
from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.model.covariates.regression import LeastSquares, Parent, Regression, least_squares
from torchcr.model.part import Part, Study

_SLOPE_SD = 1.5  # in standard deviations of the covariate, for one of the column's


class Covariate(Part):
    """Its parameters are (chain, season), where the season axis has length one if the seasons share them.

    Its law is given its `parents`, whose values reach it as a `design`. With no design, it is a typical animal's law.
    """

    def __init__(
        self, variable: Variable, study: Study, by_season: bool = False, regression: Regression | None = None
    ) -> None:
        super().__init__()
        self.variable, self.name, self.label = variable, variable.name, variable.name.strip("`")
        self.study, self.calendar = study, study.calendar
        self.season_axes = self.calendar.season_axes if by_season or self.calendar.separate else ()
        self.regression = regression if regression and regression.labels else None
        self.parents: list[Parent] = self.regression.parents if self.regression else []
        self._prefixes = [f"{season}," for axis in self.season_axes for season in axis.labels] or [""]
        self._parameters: list[str] = []
        self._slopes: list[str] = []
        self._no_shift = self.calendar.tensor([[[0.0]]])

    def design(self, traits: Mapping[str, Tensor]) -> Tensor | None:
        """What its law needs to know of animals with these traits, (chain, season, animal, column)."""
        return self.regression.design(traits) if self.regression else None

    def shift(self, values: Values, design: Tensor | None) -> Tensor:
        """How far the parents move each animal's mean from a typical animal's, (chain, season, animal)."""
        if self.regression is None or design is None:
            return self._no_shift
        slopes = torch.stack([values[name] for name in self._slopes], -1)[:, :, None]
        return (design * slopes).sum(3) - (self.regression.centre(values)[:, :, None] * slopes).sum(3)

    def least_squares(self, x: np.ndarray, animal: np.ndarray) -> LeastSquares:
        """Of measurements of these animals on their parents: where the data lie, whatever the parameters."""
        design = self.regression.sample_design()[animal] if self.regression else np.zeros((len(x), 0))
        return least_squares(x, design, self.study.histories.season[animal], len(self._prefixes))

    def measured_as(self, statistic: Callable[[np.ndarray], Any]) -> Any:
        """A statistic of the measurements, to scale a default prior: (season,) if the seasons are separate."""
        if self.calendar.separate and self.season_axes:
            return np.array([statistic(sample) for sample in samples_by_season(self.variable, self.calendar)])
        return statistic(self.variable.values)

    def add_parameter(self, parameter: str, default: Distribution, start: Any, unit: Any = 1.0) -> None:
        """`default`, `start` and `unit` are each for all seasons or have a value for each."""
        self._add_site(self.label, parameter, default, start, unit)
        self._parameters.append(parameter)

    def add_slopes(self, sd: Any, start: np.ndarray) -> None:
        """`sd` is the covariate's spread on the scale of its mean, and `start` is (season or 1, column)."""
        if not self.regression:
            return
        tensor, design = self.calendar.tensor, self.regression.sample_design()
        for label, column, own in zip(self.regression.labels, design.T, start.T, strict=True):
            known = column[~np.isnan(column)]
            unit = sd / (1.0 if np.isin(known, (0, 1)).all() else known.std() or 1.0)
            default = dist.Normal(tensor(0.0 * unit), tensor(_SLOPE_SD * unit))
            self._slopes.append(self._add_site(f"{self.label}_slope", label, default, own, unit))

    def parameter(self, values: Values, parameter: str) -> Tensor:
        """(chain, season, 1)"""
        return values[f"{self.label}[{parameter}]"][..., None]

    def report(self, values: Values) -> list[Quantity]:
        if not self._parameters:
            return []
        draws = torch.cat([self.parameter(values, parameter) for parameter in self._parameters], -1)
        axes = (*self.season_axes, Axis(f"{self.label}_parameter", tuple(self._parameters)))
        quantities = [Quantity(self.label, draws, axes)]
        if self.regression:
            axes = (*self.season_axes, Axis(f"{self.label}_term", tuple(self.regression.labels)))
            slopes = torch.stack([values[name] for name in self._slopes], -1)
            quantities.append(Quantity(f"{self.label}_slope", slopes, axes))
        return quantities

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """A parameter named without a season holds for each that has none of its own. A slope not named is zero."""
        values = {}
        for site in self.sites:
            prefixes = np.repeat(self._prefixes, len(site.labels) // len(self._prefixes))
            numbers = []
            for label, prefix in zip(site.labels, prefixes, strict=True):
                general = label.replace(f"[{prefix}", "[", 1)
                name = next((each for each in (label, general) if each in named), None)
                numbers.append(float(named[name] if name else self._not_given(named, site, label, prefix)))
            values[site.name] = self.calendar.tensor(numbers).view(1, *site.start.shape)
        return values

    def _not_given(self, named: Mapping[str, Any], site: Site, label: str, prefix: str) -> Any:
        return 0.0 if site.name in self._slopes else named[label]

    def _add_site(self, stem: str, parameter: str, default: Distribution, start: Any, unit: Any) -> str:
        name = f"{stem}[{parameter}]"
        labels = tuple(f"{stem}[{prefix}{parameter}]" for prefix in self._prefixes)
        starts = self.calendar.tensor(np.full(len(labels), start, dtype=float))
        seasons = tuple(range(len(labels))) if self.season_axes else None
        self.sites.append(Site(name, labels, starts, self._prior(name, default), float(np.mean(unit)), seasons=seasons))
        return name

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
