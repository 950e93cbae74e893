"""A formula's coefficients when the seasons share nothing: each has the design and the priors it would have alone."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.coefficients import Coefficients, Intercept
from torchcr.design.formulas.columns import Columns
from torchcr.design.formulas.fixed_cells import FixedCells
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.variables import Variable, built_in_variable
from torchcr.design.priors import Priors
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError


class SeparateCoefficients:
    """`alone` builds one season's predictor. Their sites are joined by name, so that a sweep loops over none of them.

    `values[role]` is (chain, column), with the columns of one season after those of another.
    """

    def __init__(
        self,
        role: str,
        alone: Callable[..., Any],
        formula: Formula,
        variables: Mapping[str, Variable],
        fixed: FixedCells,
        intercept: Intercept,
        priors: Priors,
    ) -> None:
        _refuse_shared_terms(formula, variables)
        calendar, applies = fixed.calendar, fixed.applies
        self.role, self._calendar, self._seasons = role, calendar, calendar.season_axes[0].labels
        self._each: dict[int, Coefficients] = {}
        self.columns: list[Columns] = []
        self.fixed_terms: list[Columns] = []
        notes: dict[str, None] = {}
        for s, (own, own_variables) in enumerate(_by_season(formula, variables, calendar)):
            if not applies[s].any():
                continue
            own_intercept = replace(intercept, prior=intercept.alone(own)) if intercept.alone else intercept
            try:
                own_fixed, own_priors = fixed.in_season(s, own), priors.in_season(self._seasons[s])
                predictor = alone(own_variables, own, own_fixed.applies, own_intercept, own_priors, fixed=own_fixed)
            except InputError as error:
                raise InputError(f"Season {self._seasons[s]}: {error}") from None
            notes |= dict.fromkeys(predictor.notes)
            if predictor.size:
                self._each[s] = predictor.coefficients
                placed = {columns: _placed(columns, s, calendar) for columns in predictor.columns}
                self.columns += placed.values()
                self.fixed_terms += [placed[columns] for columns in predictor.fixed_terms]
        self.notes = list(notes)
        self._members: dict[str, dict[int, Site]] = {}
        for s, coefficients in self._each.items():
            for site in coefficients.sites:
                self._members.setdefault(site.name, {})[s] = site
        self.sites = [self._joined(members) for members in self._members.values()]
        self._penalised_sites = [name for name in self._members if name.startswith((f"{role}_sd[", f"{role}_effect["))]
        self.site_names = list(dict.fromkeys(name for each in self._each.values() for name in each.site_names))
        maps = {s: own.affine_map() for s, own in self._each.items()}
        self._widths = {s: len(shift) for s, (_, shift) in maps.items()}
        self._shift = calendar.tensor(np.concatenate([np.zeros(0), *(shift for _, shift in maps.values())]))
        self.constants = np.concatenate([np.zeros(0), *(own.constants for own in self._each.values())])
        if self.site_names:
            self._from_sites = self._sparse_map([matrix for matrix, _ in maps.values()])

    def complete(self, values: Values) -> None:
        coefficients = self._shift.expand(len(next(iter(values.values()))), -1)
        if self.site_names:
            sampled = torch.cat([values[name].flatten(1) for name in self.site_names], 1)
            source, target, weight = self._from_sites
            coefficients = coefficients.index_add(1, target, sampled[:, source] * weight)
        values[self.role] = coefficients

    def report(self, values: Values) -> list[Quantity]:
        every = torch.cat([values[name].flatten(1) for name in (self.role, *self._penalised_sites)], 1)
        return [replace(quantity, draws=every[:, quantity.draws]) for quantity in self._reported_places]

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """A parameter named without a season holds for each that has none of its own."""
        each = [own.given(_InSeason(named, self._seasons[s]), generator) for s, own in self._each.items()]
        names = dict.fromkeys(name for values in each for name in values)
        return {name: torch.cat([values[name] for values in each if name in values], 1) for name in names}

    def _joined(self, members: dict[int, Site]) -> Site:
        sites = list(members.values())
        first, sizes = sites[0], [len(site.start) for site in sites]
        if first.scale_site and len(members) < len(self._seasons):
            absent = next(label for s, label in enumerate(self._seasons) if s not in members)
            raise InputError(f"Season {absent} has no occasion for {first.name}. Fit it apart, or leave the term out.")
        start = (torch.stack if first.ordered else torch.cat)([site.start for site in sites])
        return replace(
            first,
            labels=tuple(_in_season(label, self._seasons[s]) for s, site in members.items() for label in site.labels),
            start=start,
            prior=_joined_prior([site.prior for site in sites], sizes, start.shape),
            unit=float(np.mean([site.unit for site in sites])),
            seasons=tuple(np.repeat(list(members), sizes)),
        )

    def _places(self, names: list[str], start: int = 0) -> dict[int, dict[str, np.ndarray]]:
        """Where each season's values of these sites lie, when the joined sites stand side by side."""
        places: dict[int, dict[str, np.ndarray]] = {s: {} for s in self._each}
        for name in names:
            for s, site in self._members[name].items():
                places[s][name] = start + np.arange(len(site.start))
                start += len(site.start)
        return places

    def _sparse_map(self, matrices: list[np.ndarray]) -> tuple[Tensor, ...]:
        """The seasons' linear maps as one: each entry's sampled value, coefficient and weight."""
        places = self._places(self.site_names)
        order = np.concatenate([places[s][name] for s, own in self._each.items() for name in own.site_names])
        entries = sparse.block_diag([sparse.coo_array(matrix) for matrix in matrices], format="coo")
        return tuple(map(self._calendar.tensor, (order[entries.row], entries.col.astype(np.int64), entries.data)))

    @cached_property
    def _reported_places(self) -> list[Quantity]:
        """A report only picks entries of the values, so a report of their places says which."""
        tensor, start = self._calendar.tensor, 0
        places = self._places(self._penalised_sites, sum(self._widths.values()))
        found: dict[str, dict[str, Quantity]] = {}
        for s, own in self._each.items():
            own_places = places[s] | {self.role: start + np.arange(self._widths[s])}
            start += self._widths[s]
            for quantity in own.report({name: tensor(place[None]) for name, place in own_places.items()}):
                found.setdefault(quantity.name, {})[self._seasons[s]] = quantity
        return [_stacked(by_season, self._calendar) for by_season in found.values()]


def samples_by_season(variable: Variable, calendar: Calendar) -> list[np.ndarray]:
    """Each season's measurements of the animals, or all seasons' where its own are too few to set a scale."""
    if variable.seasons is None or variable.levels:
        return [variable.values] * calendar.seasons
    own = np.split(variable.values, np.searchsorted(variable.seasons, np.arange(1, calendar.seasons)))
    return [sample if len(np.unique(sample)) > 2 else variable.values for sample in own]


def _refuse_shared_terms(formula: Formula, variables: Mapping[str, Variable]) -> None:
    for factor in formula.written_factors:
        if len({variables[name].individual for name in factor.variables}) > 1:
            raise InputError(
                f"With separate seasons, '{factor.label}' cannot hold variables of both the animals and the occasions. "
                "Write it as an interaction, such as I(sex == 'M'):I(time > 2)."
            )
        if "season" in factor.variables:
            raise InputError(
                f'With separate seasons every term is a season\'s own: take season out of "{formula.text}".'
            )


def _by_season(
    formula: Formula, variables: Mapping[str, Variable], calendar: Calendar
) -> Iterator[tuple[Calendar, dict[str, Variable]]]:
    """One basis serves the animals of all seasons, so its knots or its centre come from them all."""
    in_bases = (*formula.splines, *(effect.term for effect in formula.random_effects))
    pooled = {name for term in in_bases for factor in term for name in factor.variables}
    used = {name: variables[name] for factor in formula.written_factors for name in factor.variables}
    samples = {name: samples_by_season(used[name], calendar) for name in used.keys() - pooled if used[name].individual}
    for s, season in enumerate(calendar.data.seasons):
        own = Calendar(replace(calendar.data, seasons=(replace(season, label=""),)), calendar.device)
        own_variables = dict(variables)
        for name, variable in used.items():
            if name == "occasion":
                own_variables[name] = built_in_variable(name, own)
            elif name == "age" and name not in pooled:
                own_variables[name] = replace(variable, values=built_in_variable(name, own).values)
            elif not variable.individual:
                own_variables[name] = replace(variable, values=variable.values[s : s + 1, : own.occasions])
            elif name in samples:
                own_variables[name] = replace(variable, values=samples[name][s])
        yield own, own_variables


def _placed(columns: Columns, season: int, calendar: Calendar) -> Columns:
    """One season's columns among the cells of all."""
    part, shape = columns.occasion_part, (calendar.within.size, len(columns.labels))
    moved = sparse.csc_array((part.data, part.indices + season * calendar.occasions, part.indptr), shape)
    labels = tuple(f"{calendar.data.seasons[season].label},{label}" for label in columns.labels)
    return replace(columns, labels=labels, occasion_part=moved, varies_by=(True, columns.varies_by[1]))


def _joined_prior(priors: list[Any], sizes: list[int], shape: torch.Size) -> Any:
    """One law with a parameter for each value. The seasons' priors are of one kind, and differ only in parameters."""
    first = priors[0]
    if first is None:
        return None
    differing = [
        name
        for name in first.arg_constraints
        if not all(torch.equal(getattr(first, name), getattr(prior, name)) for prior in priors)
    ]
    if not differing:
        return first
    repeats = torch.tensor(sizes, device=getattr(first, differing[0]).device)
    parameters = {
        name: torch.stack([getattr(prior, name) for prior in priors]).repeat_interleave(repeats).view(shape)
        for name in first.arg_constraints
    }
    return type(first)(**parameters, validate_args=False)


def _stacked(by_season: dict[str, Quantity], calendar: Calendar) -> Quantity:
    """On a season axis if all seasons have the same rows, and otherwise end to end."""
    first, *rest = by_season.values()
    places = torch.cat([quantity.draws.flatten() for quantity in by_season.values()])
    if len(by_season) == calendar.seasons and all(quantity.axes == first.axes for quantity in rest):
        return replace(first, draws=places, axes=(*calendar.season_axes, *first.axes))
    labels = tuple(f"{season},{label}" for season, quantity in by_season.items() for label in quantity.axes[0].labels)
    return replace(first, draws=places, axes=(Axis(first.axes[0].name, labels),))


def _in_season(name: str, season: str) -> str:
    return name.replace("[", f"[{season},", 1)


class _InSeason(Mapping[str, Any]):
    """One season's view of parameters named as in the summary."""

    def __init__(self, named: Mapping[str, Any], season: str) -> None:
        self._named, self._season = named, season

    def __getitem__(self, name: str) -> Any:
        return self._named[self._key(name)]

    def get(self, name: str, default: Any = None) -> Any:
        return self._named.get(self._key(name), default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __len__(self) -> int:
        return len(self._named)

    def _key(self, name: str) -> str:
        own = _in_season(name, self._season)
        return name if own not in self._named and name in self._named else own
