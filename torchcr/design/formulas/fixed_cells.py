"""Probabilities that the user fixes. As in MARK, each replaces the formula for its class of animal and occasions."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import Kind
from torchcr.design.calendar import Calendar
from torchcr.design.formulas.cases import Cases
from torchcr.design.formulas.variables import Variable
from torchcr.design.priors import Priors
from torchcr.errors import InputError, suggest

CERTAIN = 40.0
"""The logit of a probability fixed at 1. Its chance of failing is below rounding error, yet has a finite logarithm."""

NEGLIGIBLE = 2 * math.exp(-CERTAIN)  # so that a probability fixed at 0 is reported as that
_CLASS = re.compile(r"(\d[\d.]*(?:e[+-]\d+)?)(?:(\+)|-(\d[\d.]*(?:e[+-]\d+)?))?(?=,|$)")
_LABEL_ROUNDING = 1e-5
SHARE_ROLES = ("arrival", "recruitment")
"""Those whose formulas divide the animals among the occasions."""


@dataclass(frozen=True, eq=False)
class FixedProbability:
    name: str  # of its row
    probability: float
    cells: np.ndarray  # (season, occasion)
    by_season: bool
    by_occasion: bool
    ranges: dict[str, tuple[float, float]]  # the least and greatest value of each variable that names its class

    def holds(self, given: Mapping[str, np.ndarray], cell: np.ndarray, season: np.ndarray | int) -> np.ndarray:
        """For animals with these values in these cells. Where the cell is -1 the `season` serves, or else none does."""
        in_season = np.append(self.cells.any(1), not self.by_season)[season] & (not self.by_occasion)
        holds = np.where(cell >= 0, self.cells.ravel()[cell], in_season)
        for name, (low, high) in self.ranges.items():
            holds = holds & (given[name] >= low) & (given[name] <= high)
        return holds


class FixedCells:
    """A formula's fixed probabilities. Where two overlap, the one that names more prevails."""

    def __init__(self, role: str, each: Sequence[FixedProbability], calendar: Calendar, applies: np.ndarray) -> None:
        self.role, self.calendar, self.applies = role, calendar, applies
        self.each = sorted(each, key=lambda fixed: len(fixed.ranges) + fixed.by_occasion + fixed.by_season)
        self.by_season, self.by_occasion = any(f.by_season for f in each), any(f.by_occasion for f in each)
        self.names = list(dict.fromkeys(name for fixed in each for name in fixed.ranges))
        self.free = reduce(np.logical_and, [~fixed.cells for fixed in each if not fixed.ranges], applies)
        self._layers = [
            (fixed, calendar.by_occasion(fixed.cells if fixed.by_occasion else np.asarray(fixed.cells.any(1))[:, None]),
             calendar.tensor(self.logit(fixed)))
            for fixed in self.each
        ]  # fmt: skip
        if role in SHARE_ROLES and each:
            self._lay_out_shares()

    def logit(self, fixed: FixedProbability) -> float:
        """Survival is raised to the power of the interval, which must leave a zero at zero however short it is."""
        if 0 < fixed.probability < 1:
            return math.log(fixed.probability) - math.log1p(-fixed.probability)
        shortest = min(1.0, self.calendar.interval.min()) if self.role.endswith("survival") else 1.0
        return CERTAIN if fixed.probability else -CERTAIN / shortest

    def replaced(self, logit: Tensor, covariates: Mapping[str, Tensor], occasion: Tensor | None) -> Tensor:
        """The formula's logits with the fixed ones in their places."""
        for fixed, cells, value in self._layers:
            masks = [
                (covariates[name] >= low) & (covariates[name] <= high) for name, (low, high) in fixed.ranges.items()
            ]
            if fixed.by_occasion or fixed.by_season or not masks:
                masks.append(Calendar.at(cells, occasion) if fixed.by_occasion else cells)
            logit = torch.where(reduce(torch.logical_and, masks), value, logit)
        return logit

    def log_shares(self, log_weights: Tensor) -> Tensor:
        """The log softmax over occasions, in which the occasions that are not fixed share what the others leave."""
        if not self.each:
            return torch.log_softmax(log_weights, 3)
        free = torch.log_softmax(torch.where(self._is_fixed, -1e4, log_weights), 3) + self._log_rest
        return torch.where(self._is_fixed, self._log_fixed, free)

    def probabilities(
        self, given: Mapping[str, np.ndarray], cell: np.ndarray, season: np.ndarray | int = -1
    ) -> np.ndarray:
        """The fixed probability of each of these animals in its cell, and NaN where the formula holds."""
        found = np.full(np.broadcast_shapes(cell.shape, *(given[name].shape for name in self.names)), np.nan)
        for fixed in self.each:
            found = np.where(fixed.holds(given, cell, season), fixed.probability, found)
        return found

    def free_cases(self, cases: Cases) -> Cases:
        return cases.select(np.isnan(self.probabilities(cases.values, cases.cell)))

    def lifted(self) -> "FixedCells":
        """With nothing fixed."""
        return FixedCells(self.role, [], self.calendar, self.applies)

    def in_season(self, season: int, own: Calendar) -> "FixedCells":
        """For the calendar of that season alone."""
        part = np.s_[season : season + 1, : own.occasions]
        each = [replace(fixed, cells=fixed.cells[part]) for fixed in self.each if fixed.cells[part].any()]
        return FixedCells(self.role, each, own, self.applies[part])

    def _lay_out_shares(self) -> None:
        shares = self.probabilities({}, np.arange(self.applies.size)).reshape(self.applies.shape)
        rest = 1 - np.nansum(shares, 1, keepdims=True)
        if (rest < -1e-9).any() or (rest[~self.free.any(1)] > 1e-9).any():
            raise InputError(f"The {self.role} shares add up to 1, which those that are fixed do not allow.")
        self.free = self.free & (rest > 1e-9)
        self._is_fixed = self.calendar.by_occasion(~np.isnan(shares))
        self._log_fixed, self._log_rest = (
            self.calendar.by_occasion(np.log(np.nan_to_num(each).clip(math.exp(-CERTAIN)))) for each in (shares, rest)
        )


def fixed_cells(
    role: str, priors: Priors, variables: Mapping[str, Variable], calendar: Calendar, applies: np.ndarray
) -> FixedCells:
    """Those of `fixed=` that are this formula's, named as in the summary: by season, class and occasion."""
    quantity = f"{role}_share" if role in (*SHARE_ROLES, "marked") else f"{role}_probability"
    to_come = (calendar.kinds == Kind.NONE) & (calendar.planned != Kind.NONE) & (role in ("capture", "resight"))
    each = []
    for name, (inside, probability) in priors.fixed_rows(quantity).items():
        if not 0 <= probability <= 1:
            raise InputError(f"'{name}' is a probability, so it cannot be fixed at {probability:g}.")
        fixed = _named(name, inside, probability, variables, calendar, applies | to_come)
        if role in SHARE_ROLES and (fixed.ranges or not fixed.by_occasion):
            raise InputError(f"'{name}' cannot be fixed: name an occasion alone, which fixes its share in every class.")
        each.append(fixed)
    return FixedCells(role, each, calendar, applies)


def _named(
    name: str, inside: str, probability: float, variables: Mapping[str, Variable], calendar: Calendar, cells: np.ndarray
) -> FixedProbability:
    seasons, rest = calendar.data.seasons, "" if inside == "all" else inside
    season = _opening(rest, [each.label for each in seasons if each.label])
    if season:
        cells, rest = cells & np.array([[each.label == season] for each in seasons]), rest[len(season) + 1 :]
    if calendar.over_seasons and (first := _opening(rest, seasons[0].occasions)) and first != rest:
        rest = f"{rest[len(first) + 1 :]},{first}"  # the season is this calendar's occasion
    by_label = {_label(variable): variable for variable in variables.values() if variable.individual}
    ranges = {}
    while "=" in rest:
        label, _, rest = rest.partition("=")
        variable = by_label.get(label.strip())
        if variable is None or variable.unknown_number or not variable.bounded_below:
            raise InputError(f"fixed= names '{name}', but its formula has no classes of '{label}'. Add such a term.")
        ranges[variable.name], rest = _class_opening(name, variable, rest)
    if rest := rest.strip():
        labels = np.array([[*each.occasions, *[""] * (calendar.occasions - len(each.occasions))] for each in seasons])
        known, cells = list(dict.fromkeys(labels[cells].tolist())), cells & (labels == rest)
        if not cells.any():
            raise InputError(f"fixed= names '{name}', but that applies to no occasion '{rest}'. {suggest(rest, known)}")
    return FixedProbability(name, probability, cells, bool(season), bool(rest), ranges)


def _class_opening(name: str, variable: Variable, text: str) -> tuple[tuple[float, float], str]:
    """The range of the class that the text opens with, such as M, 1, 2-3 or 4+, and the text after it."""
    if variable.levels:
        level = _opening(text, variable.levels)
        if level:
            return (variable.levels.index(level),) * 2, text[len(level) + 1 :]
    elif found := _CLASS.match(text):
        low, high = float(found[1]), math.inf if found[2] else float(found[3] or found[1])
        return (low * (1 - _LABEL_ROUNDING), high * (1 + _LABEL_ROUNDING)), text[found.end() + 1 :]
    remedy = suggest(text, variable.levels) if variable.levels else "Write a number, or a range such as 2-3 or 4+."
    raise InputError(f"fixed= names '{name}', but {_label(variable)} has no such class. {remedy}")


def _opening(text: str, labels: Sequence[str]) -> str:
    """The longest label that the text opens with, since a label may hold commas."""
    return max((label for label in labels if f"{text},".startswith(f"{label},")), key=len, default="")


def _label(variable: Variable) -> str:
    return "group" if variable.latent and variable.name.endswith("_group") else variable.name.strip("`")
