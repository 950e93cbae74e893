"""The priors and sample sites behind a formula's coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.linalg import block_diag
from torch.distributions import Distribution, biject_to

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.columns import Columns
from torchcr.design.formulas.standardise import Standardised
from torchcr.design.priors import Priors, describe_prior
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError

_SLOPE_SD = 2.5
_RANDOM_EFFECT_SCALE = 1.5


@dataclass(frozen=True)
class Intercept:
    """The default prior of a predictor's intercepts, and where the search for the mode starts."""

    prior: Distribution
    start: float
    alone: Callable[[Calendar], Distribution] | None = None  # the prior, where it depends on a season's own calendar


@dataclass(frozen=True)
class Penalised:
    """A spline or a random effect: columns whose coefficients are Normal(0, σ)."""

    columns: Columns
    row_norm: float
    is_spline: bool

    @property
    def per_animal(self) -> bool:
        """Each animal carries a standard normal of its own, so the one coefficient is σ itself."""
        return any(basis.variable.name == "animal" for basis in self.columns.animal_bases)


class Coefficients:
    """Sites for one formula. `values[role]` is (chain, column): the fixed columns first, on the user's scale.

    A coefficient that the user fixes has no site, and neither has that of an offset, which is 1.
    """

    def __init__(
        self,
        role: str,
        fixed: Standardised,
        hidden: np.ndarray,
        penalised: list[Penalised],
        intercept: Intercept,
        priors: Priors,
        calendar: Calendar,
    ) -> None:
        self.role, self.penalised, self._calendar = role, penalised, calendar
        self.labels = [label for columns in fixed.terms for label in columns.labels]
        self._slots = np.array([columns.is_slots for columns in fixed.terms for _ in columns.labels], dtype=bool)
        is_offset = np.array([columns.is_offset for columns in fixed.terms for _ in columns.labels], dtype=bool)
        hidden = hidden | is_offset
        self.reported = np.flatnonzero(~hidden & ~self._slots)
        self.constants = np.where(is_offset, 1.0, np.nan)  # NaN where a fixed column's coefficient is sampled
        self.constants[self.reported] = [priors.fixed_value(f"{role}[{self.labels[j]}]") for j in self.reported]
        self.sites: list[Site] = []
        self._fixed_sites = self._add_fixed(fixed, hidden, intercept, priors)
        self._penalised_sites = [self._add_penalised(block, priors) for block in penalised]
        self._has_constants = bool(np.isfinite(self.constants).any())

    @property
    def site_names(self) -> list[str]:
        """The sites that the coefficients are linear in."""
        return self._fixed_sites + self._penalised_sites

    def complete(self, values: Values) -> None:
        parts = [values[name] for name in self._penalised_sites]
        if self._fixed_sites:
            linear = torch.cat([values[name] for name in self._fixed_sites], 1) @ self._from_sites
            parts.insert(0, linear + self._shift if self._has_constants else linear)
        elif self._has_constants:
            parts.insert(0, self._shift.expand(len(next(iter(values.values()))), -1))
        values[self.role] = torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def affine_map(self) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients = the values of `site_names`, side by side, @ matrix + shift."""
        effects = sum(len(site.start) for site in self.sites if site.name in self._penalised_sites)
        matrix, shift = self._from_sites.cpu().numpy(), self._shift.cpu().numpy()
        return block_diag(matrix, np.eye(effects)), np.r_[shift, np.zeros(effects)]

    def report(self, values: Values) -> list[Quantity]:
        role, coefficients = self.role, values[self.role]
        terms = Axis(f"{role}_term", tuple(self.labels[j] for j in self.reported))
        quantities = [Quantity(role, coefficients[:, self._calendar.tensor(self.reported)], (terms,))]
        if self.penalised:
            blocks = Axis(f"{role}_penalised_term", tuple(block.columns.name for block in self.penalised))
            scales = torch.cat([values[f"{role}_sd[{name}]"] for name in blocks.labels], 1)
            quantities.append(Quantity(f"{role}_sd", scales, (blocks,)))
        effects = [block.columns for block in self.penalised if not block.per_animal]
        if effects:
            levels = Axis(f"{role}_level", tuple(label for columns in effects for label in columns.labels))
            draws = torch.cat([values[f"{role}_effect[{columns.name}]"] for columns in effects], 1)
            quantities.append(Quantity(f"{role}_effect", draws, (levels,), headline=False))
        return [quantity for quantity in quantities if quantity.axes[0].labels]

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """Values for one chain from parameters named as in the summary. Effects that are not named are drawn."""
        tensor, role = self._calendar.tensor, self.role
        fixed = np.nan_to_num(self.constants)
        for j in self.reported:
            name = f"{role}[{self.labels[j]}]"
            fixed[j] = named[name] if np.isnan(self.constants[j]) else named.get(name, fixed[j])
        fixed[self._slots] = [named.get(f"{role}[{self.labels[j]}]", 0.0) for j in np.flatnonzero(self._slots)]
        values: Values = {}
        for block, site in zip(self.penalised, self._penalised_sites, strict=True):
            scale = values[f"{role}_sd[{block.columns.name}]"] = tensor([[named[f"{role}_sd[{block.columns.name}]"]]])
            if not block.per_animal:
                drawn = scale.new_empty(len(block.columns.labels)).normal_(generator=generator) * scale[0]
                pairs = zip(block.columns.labels, drawn.tolist(), strict=True)
                values[site] = tensor([[named.get(f"{role}_effect[{label}]", effect) for label, effect in pairs]])
        values[role] = torch.cat([tensor(fixed[None]), *(values[site] for site in self._penalised_sites)], 1)
        return values

    def _add_fixed(self, fixed: Standardised, hidden: np.ndarray, intercept: Intercept, priors: Priors) -> list[str]:
        """A coefficient is sampled standardised under its default prior, or on the user's scale under theirs."""
        tensor, constant = self._calendar.tensor, np.isfinite(self.constants)
        if not self.labels:
            self._from_sites, self._shift = tensor(np.zeros((0, 0))), tensor(np.zeros(0))
            return []
        names = [f"{self.role}[{label}]" for label in self.labels]
        overrides = [None if skip else priors.override(name) for name, skip in zip(names, hidden, strict=True)]
        overridden = np.array([prior is not None for prior in overrides]) | constant
        grouped = np.array([columns.is_groups for columns in fixed.terms for _ in columns.labels])
        if constant[grouped].any():
            raise InputError(f"A latent group's intercept cannot be fixed. Fix {self.role}_probability[group=1].")
        if overridden[grouped].any():
            raise InputError(f"Latent groups share one prior: name it '{self.role}[group]'.")
        group_prior = priors.override(f"{self.role}[group]") if grouped.any() else None
        to_sites = np.where(overridden[:, None], np.eye(len(names)), np.linalg.inv(fixed.to_user))
        start = fixed.is_intercept * intercept.start + grouped * (grouped.cumsum() - (grouped.sum() + 1) / 2)
        start = np.where(self._slots, intercept.start + grouped.cumsum() % 2 - 0.5, start)
        start = to_sites @ fixed.to_user @ start
        from_sites = np.where(constant[:, None], np.eye(len(names)), np.linalg.inv(to_sites))
        seasons = _only_season(fixed.terms, from_sites, self._calendar)
        order: list[int] = []

        def add(name: str, members: np.ndarray, prior: Distribution, **options: Any) -> None:
            index = np.flatnonzero(members)
            if len(index):
                labels = tuple(names[j] for j in index)
                self.sites.append(
                    Site(name, labels, tensor(start[index]), prior, seasons=tuple(seasons[index]), **options)
                )
                order.extend(index)
                for j in index[~overridden[index] & ~hidden[index]]:
                    described = f"{self.role}[group]" if grouped[j] else names[j]
                    priors.described[described] = f"{describe_prior(prior)} on standardised columns"

        slope_prior = dist.Normal(tensor(0.0), tensor(_SLOPE_SD), validate_args=False)
        group_prior = group_prior or intercept.prior
        transform = biject_to(group_prior.support) if self._slots.any() else dist.transforms.OrderedTransform()
        add(f"{self.role} groups", grouped, group_prior, transform=transform)
        add(f"{self.role} intercepts", fixed.is_intercept & ~grouped & ~overridden, intercept.prior)
        add(f"{self.role} slopes", ~fixed.is_intercept & ~grouped & ~overridden, slope_prior)
        for j, prior in enumerate(overrides):
            if prior is not None:
                add(names[j], np.arange(len(names)) == j, prior, unit=abs(fixed.to_user[j, j]))
        self._from_sites = tensor(from_sites[:, order].T)
        self._shift = tensor(from_sites @ np.nan_to_num(self.constants))
        return [site.name for site in self.sites]

    def _add_penalised(self, block: Penalised, priors: Priors) -> str:
        tensor, columns = self._calendar.tensor, block.columns
        scale_name = f"{self.role}_sd[{columns.name}]"
        unit = 1 / block.row_norm
        # A spline may need to be far rougher than is typical, so its prior has the heavier tail.
        default = (
            dist.HalfCauchy(tensor(unit / 2))
            if block.is_spline
            else dist.HalfNormal(tensor(unit * _RANDOM_EFFECT_SCALE))
        )
        self.sites.append(Site(scale_name, (scale_name,), tensor([unit / 2]), priors.get(scale_name, default)))
        if block.per_animal:
            return scale_name
        name = f"{self.role}_effect[{columns.name}]"
        labels = tuple(f"{self.role}_effect[{label}]" for label in columns.labels)
        seasons = tuple(_only_season([columns], None, self._calendar))
        start = tensor(np.zeros(len(labels)))
        self.sites.append(Site(name, labels, start, unit=unit, scale_site=scale_name, seasons=seasons))
        return name


def _only_season(terms: list[Columns], from_sites: np.ndarray | None, calendar: Calendar) -> np.ndarray:
    """For each sampled coefficient, the one season whose predictor it moves, or -1."""
    touched = []
    for columns in terms:
        cell, column = columns.occasion_part.nonzero()
        seasons = np.zeros((calendar.seasons, len(columns.labels)), dtype=bool)
        seasons[cell // calendar.occasions, column] = True
        touched.append(seasons)
    reach: Any = np.hstack(touched)
    if from_sites is not None:
        reach = reach @ (np.abs(from_sites) > 1e-9 * np.abs(from_sites).max(0))
    return np.where(reach.sum(0) == 1, reach.argmax(0), -1)
