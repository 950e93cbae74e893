"""Covariates that stay the same for an animal, whether measured, missing or latent."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError
from torchcr.model.covariates.covariate import Covariate
from torchcr.model.covariates.covariate_models import NumberModel
from torchcr.model.covariates.regression import Regression
from torchcr.model.part import Study
from torchcr.ops.gaussian import normal_log_density
from torchcr.ops.random import categorical, normal_like, poisson

STAYERS = "survival_group"
"""The latent groups whose stays are reported."""

ARRIVAL = "age"
"""The trait that holds an animal's occasion of arrival, in a model whose formulas depend on that."""

_TABLE_PRIOR = 0.5  # for each cell of a table of categories, which leaves both margins of a 2 × 2 table uniform


class Trait(Covariate):
    """`observed` is (n,), NaN where unknown. Tensors are (chain, season, animal), or broadcast over those axes."""

    discrete = True  # its nodes are the very values that animals can have
    finite = True  # and there are no others, so that a sum over them is exact
    counted = False  # the census reports it for the whole population
    conditioned = False  # the likelihood takes each animal's value as given
    levels: tuple[str, ...] = ()  # of a category

    def __init__(
        self,
        variable: Variable,
        observed: np.ndarray,
        study: Study,
        by_season: bool = False,
        regression: Regression | None = None,
    ) -> None:
        super().__init__(variable, study, by_season, regression)
        self.observed = observed

    def nodes(self, level: int) -> np.ndarray:
        """Where the population is integrated; a higher level is more exact."""
        raise NotImplementedError

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, design: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def typical(self, values: Values) -> Tensor:
        """The population's mean, (chain, season, 1), or its share of each level, (chain, season, level)."""
        raise NotImplementedError


@dataclass(frozen=True)
class OwnLaw(NumberModel):
    """What a user passes in `covariates=` for a new kind of constant covariate. Subclasses are frozen dataclasses."""

    def build(self, variable: Variable, observed: np.ndarray, study: Study, regression: Regression) -> Trait:
        """The covariate for one study. `regression` has the covariates that its law may depend on."""
        raise NotImplementedError


class ContinuousTrait(Trait):
    """Its nodes are standard scores: its value is `fitted.at(design) + fitted.sd × node`."""

    discrete = finite = False

    def __init__(
        self, variable: Variable, observed: np.ndarray, study: Study, by_season: bool, regression: Regression | None
    ) -> None:
        super().__init__(variable, observed, study, by_season, regression)
        self.fitted = self.least_squares(observed, np.arange(len(observed)))
        measured = np.bincount(study.histories.season, ~np.isnan(observed))
        fewest = measured.min() if self.season_axes else measured.sum()
        # The fewer the measurements, the less they say of the spread, and the further the nodes must reach.
        self._even_part = float(np.clip(math.sqrt(fewest) / 2, 1.5, 4.0))

    def nodes(self, level: int) -> np.ndarray:
        """A sinh of even steps. Sums of smooth functions converge exponentially on it, and few nodes reach far.

        They are laid on the measurements and not on the fitted population. The integrand of p* is the density of the
        animals that get caught, so wherever the parameters fit the data at all, the nodes hold it.
        """
        return self._even_part * np.sinh(self._steps(level) / self._even_part)

    def widths(self, level: int) -> np.ndarray:
        """What each node stands for, in proportion."""
        return np.cosh(self._steps(level) / self._even_part)

    @staticmethod
    def _steps(level: int) -> np.ndarray:
        spacing = 1.5**-level
        reach = round((5 + level / 2) / spacing)
        return np.arange(-reach, reach + 1) * spacing


class NormalTrait(ContinuousTrait):
    """x ~ Normal(mean + shift, sd)."""

    def __init__(
        self, variable: Variable, observed: np.ndarray, study: Study, by_season: bool, regression: Regression | None
    ) -> None:
        super().__init__(variable, observed, study, by_season, regression)
        tensor, mean, sd = study.calendar.tensor, self.measured_as(np.mean), self.measured_as(np.std)
        self.add_parameter("mean", dist.Normal(tensor(mean), tensor(2.5 * sd)), mean, unit=sd)
        self.add_parameter("sd", dist.LogNormal(tensor(np.log(sd)), tensor(1.0)), self.fitted.sd)
        self.add_slopes(sd, self.fitted.slopes)
        self.notes.append(f"'{self.label}' is modelled as constant for an animal and normal between animals.")

    def moments(self, values: Values, design: Tensor | None) -> tuple[Tensor, Tensor]:
        """Its mean and standard deviation."""
        return self.parameter(values, "mean") + self.shift(values, design), self.parameter(values, "sd")

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        mean, sd = self.moments(values, design)
        return normal_log_density(x, mean, sd.square())

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, design: Tensor | None = None) -> Tensor:
        mean, sd = self.moments(values, design)
        return mean + sd * normal_like(like, generator)

    def typical(self, values: Values) -> Tensor:
        return self.parameter(values, "mean")


class AnimalEffect(Trait):
    """The standard normal behind (1|animal)."""

    discrete = finite = False

    def __init__(self, variable: Variable, study: Study) -> None:
        super().__init__(variable, np.full(study.histories.size, np.nan), study)

    def nodes(self, level: int) -> np.ndarray:
        """Evenly spaced, so that sums of smooth functions converge exponentially."""
        spacing = 1.5**-level
        reach = int((6 + level / 2) / spacing)
        return np.arange(-reach, reach + 1) * spacing

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, design: Tensor | None = None) -> Tensor:
        return normal_like(like, generator)


class PoissonTrait(Trait):
    """x − least ~ Poisson(rate · exp(shift)). Counts above `usual` have no node, unless the rate calls for one."""

    counted, finite = True, False

    def __init__(
        self,
        variable: Variable,
        observed: np.ndarray,
        study: Study,
        by_season: bool,
        regression: Regression | None,
        least: int | None,
        usual: float,
    ) -> None:
        super().__init__(variable, observed, study, by_season, regression)
        counts, self._usual = variable.values, usual
        self.least = int(counts.min() > 0) if least is None else least
        wrong = counts[(counts < self.least) | (counts % 1 != 0)]
        if len(wrong):
            raise InputError(
                f"'{self.label}' is modelled as {self.least} + Poisson, so it cannot be {wrong[0]:g}. "
                "Correct the value, or choose another shift or model for it."
            )
        tensor, typical = study.calendar.tensor, np.maximum(self.measured_as(np.mean) - self.least, 0.1)
        self._typical = float(typical.max())
        self.add_parameter("rate", dist.LogNormal(tensor(np.log(typical)), tensor(1.5)), typical)
        self.add_slopes(1.0, np.zeros((1, len(regression.labels) if regression else 0)))
        self.notes.append(f"'{self.label}' is modelled as {self.least} + Poisson.")

    def nodes(self, level: int) -> np.ndarray:
        reach = max(self._typical + 6 * math.sqrt(self._typical) + 6, (self._usual + 4) * bool(self.parents))
        return np.arange(self.least, max(self._usual, self.least + reach * 1.5**level) + 1).astype(float)

    def moments(self, values: Values, design: Tensor | None) -> tuple[Tensor, Tensor]:
        """Its mean and standard deviation."""
        rate = self._log_rate(values, design).exp()
        return rate + self.least, rate.sqrt()

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        log_rate, count = self._log_rate(values, design), x - self.least
        return count * log_rate - log_rate.exp() - (count + 1).lgamma()

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, design: Tensor | None = None) -> Tensor:
        return poisson(self._log_rate(values, design).exp().expand_as(like), generator) + self.least

    def typical(self, values: Values) -> Tensor:
        return self.parameter(values, "rate") + self.least

    def _log_rate(self, values: Values, design: Tensor | None) -> Tensor:
        return self.parameter(values, "rate").log() + self.shift(values, design)


class CategoricalTrait(Trait):
    """Levels coded 0, 1, ... with Dirichlet shares: a column of text or of 0 and 1, or a formula's latent groups.

    In a table of categories it has shares for each cell of its `parents`, the categories before it. `later_cells`
    counts the cells of those after it, so that the whole table is Dirichlet whatever their order; it is 0 for a
    category that stands alone.
    """

    def __init__(
        self,
        variable: Variable,
        observed: np.ndarray,
        study: Study,
        by_season: bool = False,
        parents: Sequence[Trait] = (),
        later_cells: int = 0,
    ) -> None:
        super().__init__(variable, observed, study, by_season)
        self.levels, self.counted = variable.levels or ("0", "1"), not variable.latent or self.name == STAYERS
        self.share_name = f"{self.label}_share"
        self._table = list(parents)
        self.parents = [*self._table]
        cells = list(product(*(range(len(parent.levels)) for parent in parents)))
        self._cells = {
            p.name: study.calendar.tensor([[[float(cell[j]) for cell in cells]]]) for j, p in enumerate(parents)
        }
        self._cell_labels = [
            "".join(f"{parent.label}={parent.levels[code]}," for parent, code in zip(parents, cell, strict=True))
            for cell in cells
        ]
        if len(self.levels) > 1:
            self._add_shares(_TABLE_PRIOR * later_cells or 1.0)
        if not variable.latent:
            self.notes.append(f"'{self.label}' is modelled as categorical, with {len(self.levels)} levels.")

    def nodes(self, level: int) -> np.ndarray:
        return np.arange(len(self.levels), dtype=float)

    def design(self, traits: Mapping[str, Tensor]) -> Tensor | None:
        """The cell of the parents' table, (chain, season, animal)."""
        cell = None
        for parent in self._table:
            cell = traits[parent.name].long() + (0 if cell is None else cell * len(parent.levels))
        return cell

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        if not self.sites:
            return torch.zeros_like(x)
        if design is None:
            return self.typical(values).log().take_along_dim(x.long(), 2)
        return values[self.share_name].flatten(2).log().take_along_dim(design * len(self.levels) + x.long(), 2)

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, design: Tensor | None = None) -> Tensor:
        if not self.sites:
            return torch.zeros_like(like)
        if design is None:
            shares = self.typical(values)[:, :, None]
        else:
            shares = values[self.share_name].take_along_dim(design[..., None], 2)
        return categorical(shares.log().expand(*like.shape, -1), generator).to(like.dtype)

    def typical(self, values: Values) -> Tensor:
        if not self.sites:
            return self.calendar.tensor([[[1.0]]])
        if not self._table:
            return values[self.share_name]
        cells = self._cells
        first, *rest = (parent.log_density(values, cells[parent.name], parent.design(cells)) for parent in self._table)
        return (sum(rest, first).exp()[..., None] * values[self.share_name]).sum(2)

    def by_level(self, what: str, draws: Tensor, values: Values) -> Quantity:
        """`draws` is (chain, season, level)."""
        axes = (*self.calendar.season_axes, Axis(f"{self.label}_level", self.levels))
        return Quantity(f"{self.label}_{what}", draws, axes)

    def report(self, values: Values) -> list[Quantity]:
        if not self.sites:
            return []
        shares, levels = self.typical(values), Axis(f"{self.label}_level", self.levels)
        quantities = [
            Quantity(self.share_name, shares if self.season_axes else shares.mean(1), (*self.season_axes, levels))
        ]
        if self._table:
            cells = Axis(f"{self.label}_cell", tuple(label[:-1] for label in self._cell_labels))
            axes = (*self.season_axes, cells, levels)
            quantities.append(Quantity(f"{self.share_name}_given", values[self.share_name], axes, headline=False))
        return quantities

    def _add_shares(self, concentration: float) -> None:
        size, tensor = len(self.levels), self.calendar.tensor
        counts = np.bincount(self.variable.values.astype(int), minlength=size) + 1.0
        shape = (len(self._prefixes), len(self._cell_labels)) if self._table else (len(self._prefixes),)
        stem = f"{self.share_name}_given" if self._table else self.share_name
        labels = tuple(f"{stem}[{''.join(parts)}]" for parts in product(self._prefixes, self._cell_labels, self.levels))
        prior = self.study.priors.get(self.share_name, dist.Dirichlet(tensor(np.full(size, concentration))))
        seasons = tuple(np.repeat(range(shape[0]), len(self._cell_labels) * (size - 1))) if self.season_axes else None
        start = tensor(np.tile(counts / counts.sum(), (*shape, 1)))
        self.sites.append(Site(self.share_name, labels, start, prior, seasons=seasons))

    def _not_given(self, named: Mapping[str, Any], site: Site, label: str, prefix: str) -> Any:
        """A cell that is not named has the shares of the whole population."""
        level = self.levels[site.labels.index(label) % len(self.levels)]
        own, general = f"{self.share_name}[{prefix}{level}]", f"{self.share_name}[{level}]"
        return named[general if own not in named and general in named else own]


class ArrivalOccasion(Trait):
    """What `age` counts from. Its law is the arrival part's, so here every occasion has weight one."""

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study) -> None:
        super().__init__(variable, observed, study)
        calendar = self.calendar
        self._times = calendar.tensor(calendar.times)[None]
        each_season = calendar.by_occasion(calendar.interval_before[:, :1])
        self._on_arrival = each_season if calendar.separate else calendar.typical_interval

    def nodes(self, level: int) -> np.ndarray:
        return np.arange(self.calendar.occasions, dtype=float)

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        return torch.zeros_like(x)

    def age(self, arrival: Tensor) -> Tensor:
        """Time since arrival, one typical interval on the arrival occasion: (chain, season, animal, occasion, 1)."""
        elapsed = self._times[:, :, None] - self._times.take_along_dim(arrival.long(), 2)[..., None]
        return elapsed.clamp(min=0)[..., None] + self._on_arrival
