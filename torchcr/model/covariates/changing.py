"""A covariate that changes between occasions and is known only at capture."""

from collections.abc import Mapping

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcr.design.formulas.variables import Variable
from torchcr.design.grid import Grid
from torchcr.design.sites import Values
from torchcr.model.covariates.covariate import Covariate
from torchcr.model.covariates.regression import Regression
from torchcr.model.part import Study
from torchcr.ops.gaussian import ou_step
from torchcr.ops.random import normal_like

_GRID_REACH = 4.5  # standard deviations


class ChangingCovariate(Covariate):
    """An Ornstein–Uhlenbeck process. `measured` is (c,), a value for each detection, NaN where there is none.

    It starts on the season's first occasion or, with `starts_on_arrival`, when each animal arrives or is marked.
    An animal's constant covariates shift its whole path, so `step` and `on_arrival` are for x less that shift, and
    the `residuals` are the measurements less its estimate.
    """

    def __init__(
        self,
        variable: Variable,
        measured: np.ndarray,
        study: Study,
        by_season: bool,
        regression: Regression,
        starts_on_arrival: bool,
    ) -> None:
        super().__init__(variable, study, by_season, regression)
        self.measured, self.starts_on_arrival, calendar = measured, starts_on_arrival, study.calendar
        animal = study.histories.animal
        self._fitted, self.residuals = self.least_squares(measured, animal), measured
        if self.regression:
            design = self.regression.sample_design()[animal]
            self._centre = np.nan_to_num(design).sum(0) / max(1, (~np.isnan(design[:, 0])).sum())
            offset = self._offset(design, study.histories.season[animal])
            # Any of an unknown parent's values may be the animal's, so its measurements cannot set the grid.
            self.residuals = measured - offset if np.isfinite(measured - offset).sum() > 1 else measured
        tensor, mean, spread = calendar.tensor, self.measured_as(np.mean), self.measured_as(np.var)
        typical_interval = calendar.interval_before[:, 0] if np.ndim(mean) else calendar.typical_interval
        sd = np.sqrt(spread)
        rate, variance = self._starting_values()
        self.add_parameter("mean", dist.Normal(tensor(mean), tensor(2.5 * sd)), mean, unit=sd)
        # The correlation over a typical interval is then uniform.
        self.add_parameter("rate", dist.Exponential(tensor(typical_interval), validate_args=False), rate)
        # Nearly flat as far as steps that alone would give the whole sample's spread.
        self.add_parameter("variance", dist.Exponential(tensor(typical_interval / (4 * spread))), variance)
        self.add_parameter("initial_mean", dist.Normal(tensor(mean), tensor(2 * sd)), mean, unit=sd)
        among_alike = self._fitted.sd**2 if self.regression else spread
        self.add_parameter("initial_variance", dist.LogNormal(tensor(np.log(spread)), tensor(1.0)), among_alike)
        self.add_slopes(sd, self._fitted.slopes)
        self._elapsed = tensor(calendar.times * (not starts_on_arrival))[None]
        self._interval = tensor(calendar.interval)[None]
        since = ", starting afresh in each animal" * starts_on_arrival
        self.notes.append(f"'{self.label}' changes between captures, and is modelled as Ornstein–Uhlenbeck{since}.")

    def offset(self, traits: Mapping[str, np.ndarray], season: np.ndarray) -> np.ndarray:
        """The shift of animals with these traits by least squares. Their grid lies this far from the common one."""
        return self._offset(self.regression.sample_design(traits), season) if self.regression else 0.0 * season

    def step(self, values: Values, x: Tensor, elapsed: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance a time `elapsed` after x. Both arguments broadcast over (chain, season, ...)."""
        extra = (..., *(None,) * (max(x.ndim, elapsed.ndim) - 3))
        mean, rate, variance = (self.parameter(values, name)[extra] for name in ("mean", "rate", "variance"))
        return ou_step(x, elapsed, mean, rate, variance)

    def tilt(self, values: Values, elapsed: Tensor) -> Tensor:
        """Shifting the process by d multiplies the density of a step to x by exp(d · tilt · x), and renormalises it."""
        extra = (..., *(None,) * (elapsed.ndim - 3))
        rate, variance = (self.parameter(values, name)[extra] for name in ("rate", "variance"))
        return 2 * rate / (variance * (1 + (-rate * elapsed).exp()))

    def on_arrival(self, values: Values) -> tuple[Tensor, Tensor]:
        """Mean and variance for an animal that arrives on each occasion, (chain, season, occasion)."""
        mean, added = self.step(values, self.parameter(values, "initial_mean"), self._elapsed)
        kept = (-2 * self.parameter(values, "rate") * self._elapsed).exp()
        return mean, added + kept * self.parameter(values, "initial_variance")

    def draw(self, values: Values, arrival: Tensor, generator: torch.Generator, design: Tensor | None) -> Tensor:
        """Paths from each animal's arrival, (chain, season, animal), onwards: (chain, season, animal, occasion)."""
        mean, variance = (moment.take_along_dim(arrival, 2) for moment in self.on_arrival(values))
        path = [mean + variance.sqrt() * normal_like(mean, generator)]
        for t in range(1, self.calendar.occasions):
            mean, variance = self.step(values, path[-1], self._interval[:, :, t - 1 : t])
            path.append(torch.where(arrival < t, mean + variance.sqrt() * normal_like(mean, generator), path[-1]))
        return torch.stack(path, -1) + self.shift(values, design)[..., None]

    def grid(self, values: Values, level: int) -> Grid:
        """Nodes over the data and the population, about as far apart as a short step's standard deviation."""
        mean, variance = self.on_arrival(values)
        reach = (_GRID_REACH + level / 2) * variance.sqrt()
        calendar = self.calendar
        # The few steps that are shorter still move the covariate little. Where that matters, refining finds it.
        short = calendar.tensor(np.quantile(calendar.interval[calendar.has_next], 0.25, method="lower"))
        step_sd = float(self.step(values, mean[:, :, :1], short)[1].min().sqrt())
        margin = (2 + level) * step_sd
        low = min(float((mean - reach).min()), np.nanmin(self.residuals) - margin)
        high = max(float((mean + reach).max()), np.nanmax(self.residuals) + margin)
        return Grid.spanning(float(low), float(high), step_sd / 1.3 ** (level - 1))

    def _offset(self, design: np.ndarray, season: np.ndarray) -> np.ndarray:
        return self._fitted.at(design, season) - self._fitted.at(self._centre, season)

    def _starting_values(self) -> tuple[float, float]:
        """The rate and variance that fit successive measurements best, were survival no matter."""
        mean, spread = np.nanmean(self.residuals), np.nanvar(self.residuals)
        usual_rate = 0.2 / self.calendar.typical_interval
        histories, known = self.study.histories, ~np.isnan(self.residuals)
        animal, x = histories.animal[known], self.residuals[known] - mean
        times = self.calendar.times[histories.season[animal], histories.occasion[known]]
        pairs = np.flatnonzero(np.diff(animal) == 0)
        if len(pairs) < 5:
            return usual_rate, 2 * usual_rate * spread
        pairs = pairs[:: len(pairs) // 20_000 + 1]
        rates = usual_rate * np.logspace(-2, 1, 31)[:, None]
        decay = np.exp(-rates * np.diff(times)[pairs])
        shape = (1 - decay**2) / (2 * rates)
        variances = ((x[pairs + 1] - decay * x[pairs]) ** 2 / shape).mean(1) + 1e-6 * usual_rate * spread
        best = np.argmin(np.log(variances) + np.log(shape).mean(1))
        return float(rates[best, 0]), float(variances[best])
