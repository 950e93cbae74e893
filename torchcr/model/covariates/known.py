"""Constant covariates that the likelihood takes as given, and so needs no model of."""

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.model.covariates.constant import CategoricalTrait, ContinuousTrait, Trait
from torchcr.model.part import Part, Study


class KnownNumber(ContinuousTrait):
    """It has no law. Its nodes serve only to interpolate between the animals' values."""

    conditioned = True

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study) -> None:
        super().__init__(variable, observed, study, False, None)
        self._mean = study.calendar.tensor(self.fitted.intercept)[None, :, None]

    def typical(self, values: Values) -> Tensor:
        return self._mean


class KnownCount(Trait):
    """Its nodes are the counts that the animals seen have."""

    conditioned = counted = True

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study) -> None:
        super().__init__(variable, observed, study)
        self._mean = study.calendar.tensor([[[observed.mean()]]])

    def nodes(self, level: int) -> np.ndarray:
        return np.unique(self.observed)

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        return torch.zeros_like(x)

    def typical(self, values: Values) -> Tensor:
        return self._mean


class KnownCategory(CategoricalTrait):
    """Its shares are those of the animals seen."""

    conditioned = True

    def __init__(self, variable: Variable, observed: np.ndarray, study: Study) -> None:
        super().__init__(variable, observed, study)
        counts = np.bincount(observed.astype(int), minlength=len(self.levels)) + 1e-9
        self.notes, self._shares = [], study.calendar.tensor(counts / counts.sum())[None, None]

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        return self._shares.log().take_along_dim(x.long(), 2)

    def typical(self, values: Values) -> Tensor:
        return self._shares

    def _add_shares(self, concentration: float) -> None:
        """None is a parameter."""


class MarkedSample(Part):
    """The rows that describe a known covariate among the marked animals of a Cormack–Jolly–Seber model.

    Each site's prior is already its posterior given the sample, so it stays out of the likelihood and the evidence.
    """

    def __init__(self, trait: Trait, by_season: bool, least: int | None) -> None:
        """`least` is the shift of a Poisson count, and None for any other covariate."""
        super().__init__()
        calendar, season = trait.calendar, trait.study.histories.season
        self._trait, self._axes = trait, calendar.season_axes if by_season or calendar.separate else ()
        self._prefixes = [f"{label}," for axis in self._axes for label in axis.labels] or [""]
        samples = [trait.observed[season == s] for s in range(calendar.seasons)] if self._axes else [trait.observed]
        tensor, size = calendar.tensor, np.array([len(sample) for sample in samples], dtype=float)
        if len(trait.levels) > 1:
            counts = 1.0 + np.array([np.bincount(x.astype(int), minlength=len(trait.levels)) for x in samples])
            self._add(f"{trait.label}_share", trait.levels, dist.Dirichlet(tensor(counts), validate_args=False))
        elif least is not None:
            total = np.array([(sample - least).sum() for sample in samples]) + 0.5
            self._add(trait.label, ("rate",), dist.Gamma(tensor(total), tensor(size), validate_args=False))
        elif not trait.levels:
            mean = np.array([sample.mean() for sample in samples])
            sd = np.array([sample.std() or trait.observed.std() for sample in samples])
            self._add(trait.label, ("mean",), dist.Normal(tensor(mean), tensor(sd / size**0.5), validate_args=False))
            spread = dist.LogNormal(tensor(np.log(sd)), tensor((2 * size) ** -0.5), validate_args=False)
            self._add(trait.label, ("sd",), spread)

    def report(self, values: Values) -> list[Quantity]:
        trait = self._trait
        if not self.sites:
            return []
        if trait.levels:
            name = self.sites[0].name
            return [Quantity(name, values[name], (*self._axes, Axis(f"{trait.label}_level", trait.levels)))]
        parameters = Axis(f"{trait.label}_parameter", tuple(s.name[len(trait.label) + 1 : -1] for s in self.sites))
        draws = torch.stack([values[site.name] for site in self.sites], -1)
        return [Quantity(trait.label, draws, (*self._axes, parameters))]

    def _add(self, stem: str, parts: tuple[str, ...], law: dist.Distribution) -> None:
        name = stem if law.event_shape else f"{stem}[{parts[0]}]"
        labels = tuple(f"{stem}[{prefix}{part}]" for prefix in self._prefixes for part in parts)
        seasons = tuple(np.repeat(range(len(self._prefixes)), max(1, len(parts) - 1))) if self._axes else None
        self.sites.append(Site(name, labels, law.mean, law, float(law.stddev.mean()), seasons=seasons))
