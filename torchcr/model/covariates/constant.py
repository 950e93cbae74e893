"""Covariates that stay the same for an animal, whether measured, missing or latent."""

import math

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError
from torchcr.model.covariates.covariate import Covariate
from torchcr.model.part import Study
from torchcr.ops.gaussian import normal_log_density
from torchcr.ops.random import categorical, normal_like, poisson

STAYERS = "survival_group"
"""The latent groups whose stays are reported."""


class Trait(Covariate):
    """`observed` is (n,), NaN where unknown. Tensors are (chain, season, animal), or broadcast over those axes."""

    discrete = True  # its nodes are the very values that animals can have
    counted = False  # the census reports it for the whole population

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study, by_season: bool = False) -> None:
        super().__init__(variable, study, by_season)
        self.observed = observed

    def nodes(self, level: int) -> np.ndarray:
        """Where the population is integrated; a higher level is more exact."""
        raise NotImplementedError

    def quadrature(self, values: Values, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The trait's values at the nodes, and their log weights."""
        return nodes, self.log_density(values, nodes)

    def log_density(self, values: Values, x: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, values: Values, like: Tensor, generator: torch.Generator) -> Tensor:
        raise NotImplementedError


class NormalTrait(Trait):
    discrete = False

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study, by_season: bool) -> None:
        super().__init__(variable, observed, study, by_season)
        tensor, mean, sd = study.calendar.tensor, self.measured_as(np.mean), self.measured_as(np.std)
        self.add_parameter("mean", dist.Normal(tensor(mean), tensor(2.5 * sd)), mean, unit=sd)
        self.add_parameter("sd", dist.LogNormal(tensor(np.log(sd)), tensor(1.0)), sd)
        self.notes.append(f"'{self.label}' is modelled as constant for an animal and normal between animals.")

    def nodes(self, level: int) -> np.ndarray:
        """Evenly spaced standard scores, on which sums of smooth functions converge exponentially."""
        spacing = 1.5**-level
        reach = int((6 + level / 2) / spacing)
        return np.arange(-reach, reach + 1) * spacing

    def quadrature(self, values: Values, nodes: Tensor) -> tuple[Tensor, Tensor]:
        mean, sd = self._moments(values, nodes)
        return mean + sd * nodes, torch.log_softmax(-0.5 * nodes.square(), -1)

    def log_density(self, values: Values, x: Tensor) -> Tensor:
        mean, sd = self._moments(values, x)
        return normal_log_density(x, mean, sd.square())

    def draw(self, values: Values, like: Tensor, generator: torch.Generator) -> Tensor:
        mean, sd = self._moments(values, like)
        return mean + sd * normal_like(like, generator)

    def _moments(self, values: Values, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.parameter(values, "mean"), self.parameter(values, "sd")


class AnimalEffect(NormalTrait):
    """The standard normal behind (1|animal)."""

    def __init__(self, variable: Variable, study: Study) -> None:
        Trait.__init__(self, variable, np.full(study.histories.size, np.nan), study)

    def _moments(self, values: Values, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_zeros(()), like.new_ones(())


class PoissonTrait(Trait):
    counted = True

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study, by_season: bool, shift: int | None):
        super().__init__(variable, observed, study, by_season)
        counts = variable.values
        self.shift = int(counts.min() > 0) if shift is None else shift
        wrong = counts[(counts < self.shift) | (counts % 1 != 0)]
        if len(wrong):
            raise InputError(
                f"'{self.label}' is modelled as {self.shift} + Poisson, so it cannot be {wrong[0]:g}. "
                "Correct the value, or choose another shift or model for it."
            )
        tensor, typical = study.calendar.tensor, np.maximum(self.measured_as(np.mean) - self.shift, 0.1)
        self._typical = float(typical.max())
        self.add_parameter("rate", dist.LogNormal(tensor(np.log(typical)), tensor(1.5)), typical)
        self.notes.append(f"'{self.label}' is modelled as {self.shift} + Poisson.")

    def nodes(self, level: int) -> np.ndarray:
        reach = (self._typical + 6 * math.sqrt(self._typical) + 6) * 1.5**level
        return np.arange(self.shift, max(self.variable.values.max(), self.shift + reach) + 1).astype(float)

    def log_density(self, values: Values, x: Tensor) -> Tensor:
        rate, count = self.parameter(values, "rate"), x - self.shift
        return count * rate.log() - rate - (count + 1).lgamma()

    def draw(self, values: Values, like: Tensor, generator: torch.Generator) -> Tensor:
        return poisson(self.parameter(values, "rate").expand_as(like), generator) + self.shift


class CategoricalTrait(Trait):
    """Levels coded 0, 1, ... with Dirichlet shares: a column of text or of 0 and 1, or a formula's latent groups."""

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study, by_season: bool = False) -> None:
        super().__init__(variable, observed, study, by_season)
        self.levels, self.counted = variable.levels or ("0", "1"), not variable.latent or self.name == STAYERS
        self.share_name = f"{self.label}_share"
        size, tensor = len(self.levels), study.calendar.tensor
        if size > 1:
            counts = np.bincount(variable.values.astype(int), minlength=size) + 1.0
            start = tensor(np.tile(counts / counts.sum(), (len(self._prefixes), 1)))
            labels = tuple(f"{self.share_name}[{prefix}{level}]" for prefix in self._prefixes for level in self.levels)
            prior = study.priors.get(self.share_name, dist.Dirichlet(tensor(np.ones(size))))
            seasons = tuple(np.repeat(range(len(start)), size - 1)) if self.season_axes else None
            self.sites.append(Site(self.share_name, labels, start, prior, seasons=seasons))
        if not variable.latent:
            self.notes.append(f"'{self.label}' is modelled as categorical, with {size} levels.")

    def nodes(self, level: int) -> np.ndarray:
        return np.arange(len(self.levels), dtype=float)

    def log_density(self, values: Values, x: Tensor) -> Tensor:
        return values[self.share_name].log().take_along_dim(x.long(), 2) if self.sites else torch.zeros_like(x)

    def draw(self, values: Values, like: Tensor, generator: torch.Generator) -> Tensor:
        if not self.sites:
            return torch.zeros_like(like)
        return categorical(values[self.share_name].log()[:, :, None].expand(*like.shape, -1), generator).to(like.dtype)

    def by_level(self, what: str, draws: Tensor, values: Values) -> Quantity:
        """`draws` is (chain, season, level)."""
        axes = (*self.calendar.season_axes, Axis(f"{self.label}_level", self.levels))
        return Quantity(f"{self.label}_{what}", draws, axes)

    def report(self, values: Values) -> list[Quantity]:
        axes = (*self.season_axes, Axis(f"{self.label}_level", self.levels))
        return [Quantity(self.share_name, values[self.share_name], axes)] if self.sites else []


class ArrivalOccasion(Trait):
    """What `age` counts from. Its law is the arrival part's, so here every occasion has weight one."""

    def nodes(self, level: int) -> np.ndarray:
        return np.arange(self.calendar.occasions, dtype=float)

    def log_density(self, values: Values, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def age(self, arrival: Tensor) -> Tensor:
        """Time since arrival, one typical interval on the arrival occasion: (chain, season, animal, occasion, 1)."""
        times = self.calendar.tensor(self.calendar.times)[None]
        elapsed = times[:, :, None] - times.take_along_dim(arrival.long(), 2)[..., None]
        calendar = self.calendar
        each_season = calendar.by_occasion(calendar.interval_before[:, :1])
        return elapsed.clamp(min=0)[..., None] + (each_season if calendar.separate else calendar.typical_interval)
