"""Animals that arrive in flocks, each spread normally in time (Matechou et al. 2016)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.priors import describe_prior, refuse_negative, unchecked
from torchcr.design.quantities import Quantity
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.model.arrival.arrival import Arrival, ArrivalProcess
from torchcr.model.mixture import MOST_COMPONENTS, Mixture, MixturePart, number_prior
from torchcr.model.part import LOG_ZERO, Study

MEAN, SD = "arrival_group_mean", "arrival_group_sd"
LOG_SHARES = "arrival log shares"

# Spare flocks can hide among the real ones in so many ways that a flat prior on their number finds far too many.
_MORE_FLOCKS, _MOST_FLOCKS = 2, 20
_LOG_SD_SPREAD = 0.8
_OCCASIONS_PER_STARTING_FLOCK = 5
_LEAST_SHARE = 1e-100


@dataclass(frozen=True)
class NormalMixture(ArrivalProcess):
    """Arrival times from a mixture of normals: `groups` flocks, or by default an unknown number of them.

    Its priors are named "arrival_groups", "arrival_group_mean" and "arrival_group_sd", in time since the first
    occasion. Each season has flocks of its own.
    """

    groups: int | None = None

    def __post_init__(self) -> None:
        groups = self.groups
        if groups is not None and (isinstance(groups, bool) or groups not in range(1, MOST_COMPONENTS + 1)):
            raise InputError(f"NormalMixture takes a number of groups from 1 to {MOST_COMPONENTS}, not {groups!r}.")

    def build(self, study: Study, formulas: Mapping[str, Formula]) -> Arrival:
        return FlockArrival(self.groups and int(self.groups), study)


class FlockArrival(Arrival, MixturePart):
    """β_t = Σ_m w_m [Φ((t − μ_m) / σ_m) − Φ((t⁻ − μ_m) / σ_m)], with the first and last intervals open."""

    def __init__(self, groups: int | None, study: Study) -> None:
        super().__init__()
        calendar = self.calendar = study.calendar
        tensor = calendar.tensor
        if groups:
            log_number = tensor(np.where(np.arange(groups) < groups - 1, -np.inf, 0.0))
        else:
            log_number = number_prior("arrival", _MORE_FLOCKS, _MOST_FLOCKS, study)
        starting = math.ceil(calendar.occasions / _OCCASIONS_PER_STARTING_FLOCK)
        mixture = self.mixture = Mixture("arrival", log_number, (MEAN, SD), starting, study, by_season=True)
        span = np.maximum(calendar.span[:, None], calendar.typical_interval)
        spacing = span / mixture.starting
        means = (np.arange(mixture.slots) % mixture.starting + 0.5) * spacing
        # A flock is seldom narrower than half an interval, or wider than a quarter of the season.
        log_typical = np.log(span * span / np.maximum(calendar.lengths[:, None] - 1, 1) / 8) / 2
        mean_prior = _prior(MEAN, dist.Uniform, (0 * span, span), study)
        sd_prior = _prior(SD, dist.LogNormal, (log_typical, np.full_like(span, _LOG_SD_SPREAD)), study)
        refuse_negative(SD, sd_prior)
        self.sites += [*mixture.sites, mixture.site(MEAN, means, mean_prior)]
        self.sites.append(mixture.site(SD, np.minimum(spacing / 2.5, span / 5), sd_prior))
        self._ends = tensor(calendar.times[:, :-1])[:, None]
        self._closed = tensor(calendar.has_next[:, :-1])[:, None]
        self._outside = tensor(np.where(calendar.within, 0.0, LOG_ZERO))
        self._within = tensor(np.flatnonzero(calendar.within))

    def masses(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Each flock's own β: (chain, season, flock) -> (chain, season, flock, occasion)."""
        later = torch.erfc((self._ends - mean[..., None]) / (math.sqrt(2) * sd[..., None])) * self._closed
        later = torch.nn.functional.pad(torch.nn.functional.pad(later, (1, 0), value=2.0), (0, 1))
        return later.diff() * -0.5

    def complete(self, values: Values) -> None:
        self.mixture.complete(values)
        self._add_shares(values)

    def log_shares(self, values: Values, covariates: Covariates, log_survival: Tensor) -> Tensor:
        return values[LOG_SHARES][:, :, None, :, None]

    def report(self, values: Values) -> list[Quantity]:
        mixture, mean = self.mixture, values[MEAN]
        shares = values[LOG_SHARES].exp().flatten(1)[:, self._within]
        return [
            *mixture.report(values, mean),
            mixture.in_order("mean", mean, values, mean),
            mixture.in_order("sd", values[SD], values, mean),
            Quantity("arrival_share", shares, (self.calendar.occasion_axis,), headline=False),
        ]

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        mixture = self.mixture
        values = mixture.given(named)
        for name in mixture.parameters:
            values[name] = torch.ones_like(values[mixture.share])
            for row, slot in mixture.present(values)[0].nonzero().tolist():
                values[name][0, row, slot] = named[mixture.named_as(named, name, row, slot)]
        if not values[SD].all():
            raise InputError(f"A flock has an {SD} of 0. Give it a positive number.")
        self._add_shares(values)
        return values

    def _add_shares(self, values: Values) -> None:
        shares = (values[self.mixture.share][:, :, None] @ self.masses(values[MEAN], values[SD]))[:, :, 0]
        values[LOG_SHARES] = shares.clamp(min=_LEAST_SHARE).log() + self._outside


def _prior(name: str, family: type[Distribution], parameters: tuple[np.ndarray, ...], study: Study) -> Distribution:
    """The user's, or else the default, whose parameters are (season, 1)."""
    if (prior := study.priors.override(name)) is not None:
        return prior
    arguments: list[Any] = [study.calendar.tensor(each) for each in parameters]
    typical = describe_prior(family(*(each.median() for each in arguments)))
    study.priors.described[name] = typical + " in a typical season" * any(map(np.ptp, parameters))
    return unchecked(family(*arguments), study.calendar.device)
