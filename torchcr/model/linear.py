"""A part whose probabilities follow a formula."""

from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.fixed_cells import NEGLIGIBLE
from torchcr.design.formulas.predictor import Covariates, Predictor
from torchcr.design.formulas.separate import samples_by_season
from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Values
from torchcr.model.part import Part

_MOST_REPORTED_LEVELS = 120
_MOST_HEADLINE_ROWS = 12


class Linear(Part):
    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.calendar = predictor, predictor.calendar
        self.sites, self.notes = predictor.coefficients.sites, predictor.notes
        self._groups = next((each for each in predictor.individual.values() if each.unknown_number), None)

    def complete(self, values: Values) -> None:
        self.predictor.coefficients.complete(values)

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        return self.predictor.coefficients.given(named, generator)

    def report(self, values: Values) -> list[Quantity]:
        name = f"{self.predictor.role}_probability"
        natural = self.natural(name, lambda covariates: self._over_groups(values, covariates))
        return [*self.predictor.coefficients.report(values), natural]

    def group_intercepts(self, values: Values) -> Tensor:
        """Of the slots of `mixture()`: (chain, 1 or season, slot)."""
        assert self._groups is not None
        slots = np.flatnonzero([columns.is_slots for columns in self.predictor.columns for _ in columns.labels])
        return values[self.predictor.role][:, self.calendar.tensor(slots.reshape(-1, len(self._groups.values)))]

    def by_group(self, values: Values) -> Tensor:
        """Each slot's probability for a typical animal, averaged over the occasions: (chain, 1 or season, slot)."""
        applies = self.calendar.tensor(self.predictor.applies.astype(float))
        covariates, _ = self.typical_animals()
        each = [(chance[..., 0].mean(2) * applies).sum(2) for chance in self._in_each_group(values, covariates)]
        sums, counts = torch.stack(each, 2), applies.sum(1, True)
        return sums / counts if self.calendar.separate else sums.sum(1, True) / counts.sum()

    def natural(self, name: str, probability: Callable[[Covariates], Tensor], by_occasion: bool = False) -> Quantity:
        """A probability for each season, category and occasion that it varies with, at the mean of numeric traits."""
        predictor, calendar = self.predictor, self.calendar
        covariates, categories = self.typical_animals()
        mask, labels, by_occasion = self.reported_cells(covariates, categories, by_occasion)
        draws = probability(covariates)[..., 0].expand(-1, *mask.shape)
        whole = calendar.occasion_axis
        axis = whole if labels == whole.labels else Axis(f"{name}_at", labels)
        selected = draws.flatten(1)[:, calendar.tensor(np.flatnonzero(mask))]
        selected = selected.where(selected > NEGLIGIBLE, 0.0) if predictor.fixed.each else selected
        is_short = len(labels) <= _MOST_HEADLINE_ROWS and not by_occasion
        return Quantity(name, selected, (axis,), headline=is_short or name == "between_survival_probability")

    def reported_cells(
        self, covariates: Covariates, categories: list[list[str]], by_occasion: bool = False
    ) -> tuple[np.ndarray, tuple[str, ...], bool]:
        """Which (season, typical animal, occasion) cells get a row, their labels, and whether those name occasions."""
        predictor, calendar = self.predictor, self.calendar
        by_occasion |= predictor.varies_by_occasion
        cells = predictor.applies if by_occasion else predictor.applies & (predictor.applies.cumsum(1) == 1)
        by_season = bool(calendar.season_axes) and (by_occasion or predictor.varies_by_season)
        if not by_season:
            cells = cells & (cells.any(1).cumsum() == 1)[:, None]
        occurs = predictor.classes.reported(covariates, by_season, by_occasion)
        mask = np.broadcast_to(cells[:, None] & occurs, (calendar.seasons, len(categories), calendar.occasions))
        seasons = calendar.data.seasons
        labels = tuple(
            ",".join([seasons[s].label] * by_season + categories[k] + [seasons[s].occasions[t]] * by_occasion) or "all"
            for s, k, t in np.argwhere(mask)
        )
        if calendar.over_seasons and by_occasion:  # a season comes first in any row
            labels = tuple(",".join([seasons[0].occasions[t], *categories[k]]) for _, k, t in np.argwhere(mask))
        return mask, labels, by_occasion

    def _over_groups(self, values: Values, covariates: Covariates) -> Tensor:
        """Groups of unknown number are averaged over, by their shares."""
        if self._groups is None:
            return self.predictor(values, covariates).sigmoid()
        shares = values[f"{self._groups.name}_share"][..., None, None, None].unbind(2)
        first, *rest = map(torch.mul, shares, self._in_each_group(values, covariates))
        return sum(rest, first)

    def _in_each_group(self, values: Values, covariates: Covariates) -> Iterator[Tensor]:
        assert self._groups is not None
        for slot in self.calendar.tensor(self._groups.values).reshape(-1, 1, 1, 1, 1, 1):
            yield self.predictor(values, covariates | {self._groups.name: slot}).sigmoid()

    def typical_animals(self, without: Collection[str] = ()) -> tuple[Covariates, list[list[str]]]:
        choices: dict[str, list[tuple[Any, str]]] = {}
        for name, variable in self.predictor.individual.items():
            if variable.unknown_number or name in without:
                continue
            room = max(2, _MOST_REPORTED_LEVELS // int(np.prod([len(options) for options in choices.values()])))
            choices[name] = self.predictor.classes.by_name.get(name) or _typical_values(variable, room, self.calendar)
        animals = list(product(*choices.values()))
        if {"caught_before", "caught_last"} <= choices.keys():
            before, last = (list(choices).index(name) for name in ("caught_before", "caught_last"))
            animals = [animal for animal in animals if animal[before][0] >= animal[last][0]]
        covariates = {
            name: self.calendar.tensor(np.column_stack([animal[j][0] for animal in animals]))[None, ..., None, None]
            for j, name in enumerate(choices)
        }
        return covariates, [[label for _, label in animal if label] for animal in animals]


def _typical_values(variable: Variable, room: int, calendar: Calendar) -> list[tuple[Any, str]]:
    """Each level of a category, as far as there is room; an animal's first occasion; or else the mean."""
    name = "group" if variable.name.endswith("_group") and variable.latent else variable.name.strip("`")
    distinct = np.unique(variable.values)
    if variable.name == "age":
        return [(float(distinct[0]), f"age={distinct[0]:g}")]
    if variable.levels:
        return [(float(code), f"{name}={variable.levels[int(code)]}") for code in distinct[:room]]
    if distinct.tolist() == [0, 1]:
        return [(0.0, f"{name}=0"), (1.0, f"{name}=1")][:room]
    samples = samples_by_season(variable, calendar) if calendar.separate else [variable.values]
    return [([sample.mean() for sample in samples], "")]
