"""The arrival part of a gamma process, built for one study."""

import math
from collections.abc import Mapping
from copy import copy
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to

from torchcr.design.distributions import LogGamma
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError
from torchcr.model.arrival.arrival import Arrival
from torchcr.model.arrival.gamma_process_prior import BaseMeasure, LogJump, concentration_prior
from torchcr.model.part import LOG_ZERO, Part, Study
from torchcr.ops.arrival_integral import log_still_there
from torchcr.ops.gaussian import normal_log_density
from torchcr.ops.random import gamma, normal_like, uniform_like

CONCENTRATION, DEPTH = "arrival_concentration", "arrival depth"
ATOM_SITES = LOG_WEIGHT, LOG_PRECISION, MEAN = "atom log weight", "atom log precision", "atom mean"
"""Each is (chain, season, atom). Times are measured from the base measure's centre, in its unit."""

FIRST_ATOMS, MOST_ATOMS = 64, 512
DENSITY_GRID = np.arange(-24, 93) / 80
"""Where the arrival density is reported, in lengths of the season since its first occasion."""

_LONG_AGO = 1e3  # seasons' lengths; it stands for minus infinity
_LEAST_HAZARD = 1e-12


class Waves(NamedTuple):
    """Each is (chain, season, atom), in the data's unit of time since the season's first occasion."""

    log_share: Tensor
    mean: Tensor
    sd: Tensor


class GammaProcessArrival(Arrival):
    """β_t = Σ_atoms share × P(arrives in the interval before occasion t, and is still there on it).

    Each season has a process of its own. The paper's total intensity is the Poisson mean of N, and is summed out.
    """

    structure, covers_everyone = "atoms", False

    def __init__(self, study: Study, base: BaseMeasure, atoms: int | None) -> None:
        Part.__init__(self)
        calendar, tensor = study.calendar, study.calendar.tensor
        self.calendar, self.base, self.may_grow = calendar, base, atoms is None
        self.centre, self.unit, self.kappa = (tensor(x)[:, None] for x in (base.centre, base.unit, base.kappa))
        self.concentration_prior = concentration_prior(CONCENTRATION, study)
        self.length = np.maximum(calendar.span, base.unit)
        opens = np.column_stack([-_LONG_AGO * self.length, calendar.times[:, :-1]])
        # The interval before each occasion, over (chain, season, animal, occasion, atom).
        self.opens, self.closes = calendar.by_occasion(opens), calendar.by_occasion(calendar.times)
        self._interval = calendar.by_occasion(calendar.interval)
        self._outside = calendar.by_occasion(~calendar.within)
        before = np.minimum(np.arange(-1, calendar.occasions), calendar.lengths[:, None] - 2).clip(0)
        self._hazard_from = calendar.by_occasion(before)
        self._prefixes = [f"{label}," for axis in calendar.season_axes for label in axis.labels] or [""]
        self._lay_out(atoms or FIRST_ATOMS)
        study.priors.described["arrival waves"] = "; ".join(
            dict.fromkeys(
                f"1/sd² ~ Gamma({base.shape:.4g}, {unit**2:.4g}), mean ~ Normal({centre:.4g}, sd / √{kappa:.3g})"
                for centre, unit, kappa in zip(base.centre, base.unit, base.kappa, strict=True)
            )
        )

    def truncated(self, atoms: int) -> "GammaProcessArrival":
        part = copy(self)
        part._lay_out(atoms)
        return part

    def _lay_out(self, atoms: int) -> None:
        """The sites for so many atoms in each season."""
        tensor, seasons = self.calendar.tensor, self.calendar.seasons
        self.atoms, shape = atoms, tensor(float(self.base.shape))

        def site(name: str, start: np.ndarray, **law: Any) -> Site:
            each = start.size // seasons
            labels = tuple(f"{name}[{prefix}{j + 1}]" for prefix in self._prefixes for j in range(each))
            return Site(name, labels, tensor(start), seasons=tuple(np.repeat(range(seasons), each)), **law)

        def mean_law(values: Values) -> dist.Normal:
            sd = (values[LOG_PRECISION].exp() * self.kappa).rsqrt()
            return dist.Normal(torch.zeros_like(sd), sd, validate_args=False)

        def depth_law(values: Values) -> dist.Gamma:
            return dist.Gamma(torch.full_like(values[CONCENTRATION], atoms + 1), values[CONCENTRATION], False)

        ones, positive, prior = np.ones((seasons, atoms)), dist.transforms.ExpTransform(), self.concentration_prior
        times = self.calendar.span[:, None] * np.linspace(-0.1, 1, atoms)
        evenly = (times - self.base.centre[:, None]) / self.base.unit[:, None]
        self.sites = [
            site(CONCENTRATION, np.full(seasons, 4.0), prior=prior, transform=biject_to(prior.support)),
            site(DEPTH, np.full(seasons, atoms / 4), conditional=depth_law, transform=positive),
            site(LOG_WEIGHT, ones * math.log(4 / atoms), conditional=lambda v: LogJump(v[DEPTH][..., None])),
            site(LOG_PRECISION, ones * math.log(self.base.shape), conditional=lambda _: LogGamma(shape, False)),
            site(MEAN, evenly, conditional=mean_law),
        ]

    def waves(self, values: Values) -> Waves:
        sd = self.unit * (-0.5 * values[LOG_PRECISION]).exp()
        return Waves(values[LOG_WEIGHT].log_softmax(2), torch.addcmul(self.centre, self.unit, values[MEAN]), sd)

    def hazards(self, log_survival: Tensor) -> Tensor:
        """The hazard of leaving before each occasion and after the last, so with one more place on the occasion axis.

        Outside the study it is that of the nearest interval.
        """
        return (-log_survival / self._interval).take_along_dim(self._hazard_from, 3).clamp(min=_LEAST_HAZARD)

    def log_shares(self, values: Values, covariates: Covariates, log_survival: Tensor) -> Tensor:
        log_share, mean, sd = (each[:, :, None, None] for each in self.waves(values))
        each = log_still_there(self.opens, self.closes, mean, sd, self.hazards(log_survival)[:, :, :, :-1])
        return (log_share + each).logsumexp(4, keepdim=True).clamp(min=LOG_ZERO).masked_fill(self._outside, LOG_ZERO)

    def density(self, values: Values, times: Tensor) -> Tensor:
        """Of arrival at `times` since the first occasion, (season, point): (chain, season, point)."""
        log_share, mean, sd = (each[:, :, None] for each in self.waves(values))
        return (log_share + normal_log_density(times[..., None], mean, sd.square())).clamp(min=-300).exp().sum(3)

    def report(self, values: Values) -> list[Quantity]:
        calendar, (log_share, mean, sd) = self.calendar, self.waves(values)
        beyond = torch.stack([-mean, mean - calendar.tensor(calendar.span)[:, None]], 2) / sd[:, :, None]
        outside = (log_share[:, :, None] + torch.special.log_ndtr(beyond)).exp().sum(3)
        times = self.length[:, None] * DENSITY_GRID
        labels = tuple(f"{prefix}{time:.6g}" for prefix, row in zip(self._prefixes, times, strict=True) for time in row)
        density = self.density(values, calendar.tensor(times))
        return [
            Quantity("arrival_outside", outside, (*calendar.season_axes, Axis("study_end", ("before", "after")))),
            Quantity(CONCENTRATION, values[CONCENTRATION], calendar.season_axes),
            Quantity("arrival_density", density, (Axis("arrival_time", labels),), headline=False),
        ]

    def draw_atoms(self, depth: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The values of `ATOM_SITES` from their prior, for a depth that is (chain, season, atom)."""
        log_weight = (-uniform_like(depth, generator).log()).log() - depth * uniform_like(depth, generator)
        precision = gamma(torch.full_like(depth, self.base.shape), generator)
        return log_weight, precision.log(), normal_like(depth, generator) * (precision * self.kappa).rsqrt()

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """Waves are named as the flocks of a normal mixture are. Where there are none they are drawn, given α."""
        tensor, labels = self.calendar.tensor, [season.label for season in self.calendar.data.seasons]
        listed = [_listed_waves(named, label) for label in labels]
        if not any(listed):
            rows = [row if (row := f"{CONCENTRATION}[{label}]") in named else CONCENTRATION for label in labels]
            concentration = tensor([[float(named[row]) for row in rows]])
            if (concentration <= 0).any():
                raise InputError(f"The parameter '{CONCENTRATION}' must be positive.")
            depth = gamma(torch.full_like(concentration, MOST_ATOMS + 1), generator) / concentration
            atoms = self.draw_atoms(depth[..., None].expand(-1, -1, MOST_ATOMS), generator)
            return {CONCENTRATION: concentration, DEPTH: depth} | dict(zip(ATOM_SITES, atoms, strict=True))
        for waves in listed:
            if abs(sum(wave[0] for wave in waves) - 1) > 1e-3 or min(wave[2] for wave in waves) <= 0:
                raise InputError("Each season's arrival_group_share must add up to 1, and no arrival_group_sd be 0.")
        padded = [waves + [(0.0, 0.0, 1.0)] * (max(map(len, listed)) - len(waves)) for waves in listed]
        share, mean, sd = tensor([padded]).double().unbind(3)
        unknown = torch.full_like(mean[..., 0], math.nan)
        atoms = share.log().clamp(min=LOG_ZERO), 2 * (self.unit / sd).log(), (mean - self.centre) / self.unit
        return {CONCENTRATION: unknown, DEPTH: unknown} | dict(zip(ATOM_SITES, atoms, strict=True))


def _listed_waves(named: Mapping[str, Any], season: str) -> list[tuple[float, ...]]:
    """Each wave's share, mean and sd. Those named without a season hold for each that has none of its own."""
    prefix = f"{season}," if f"arrival_group_share[{season},1]" in named else ""
    numbers = takewhile(lambda j: f"arrival_group_share[{prefix}{j}]" in named, count(1))
    return [tuple(named[f"arrival_group_{what}[{prefix}{j}]"] for what in ("share", "mean", "sd")) for j in numbers]
