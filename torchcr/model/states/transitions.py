"""The chance of moving from state to state over each interval."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import logm
from torch import Tensor

from torchcr.design.formulas.formula import FROM, TO
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.model.covariates.covariate_models import MarkovChain
from torchcr.model.linear import Linear
from torchcr.model.part import Part, Study
from torchcr.model.states.moves import ROLE, Moves
from torchcr.model.states.records import StateRecords
from torchcr.ops.markov import transition_from_rates

_NEARLY_EQUAL = 0.1  # of the typical interval, as calendar months and yearly visits are
_FASTEST = 100.0  # moves in a typical interval, after which nothing is left of the state before
_MOST_HEADLINE_ROWS = 36


class Matrices(NamedTuple):
    distinct: Tensor  # (chain, season or 1, animal or 1, kind, from, to)
    kind: Tensor  # (season or 1, occasion or 1): which serves the interval after each occasion

    def by_occasion(self) -> Tensor:
        """(chain, season or 1, animal or 1, occasion or 1, from, to)"""
        return self.distinct.take_along_dim(self.kind[None, :, None, :, None, None], 3)


class Transitions(Part):
    """At equal intervals a row of ψ is the softmax of η over its free moves and a 0 for its reference.

    At uneven ones ψ = exp(Qδ), where exp(η) is the rate of a move for a typical interval.
    """

    def __init__(
        self, records: StateRecords, model: MarkovChain, variables: Mapping[str, Variable], study: Study
    ) -> None:
        super().__init__()
        calendar, tensor, size = study.calendar, study.calendar.tensor, len(records.levels)
        self.calendar, self.levels, self._label = calendar, records.levels, records.name.strip("`")
        self.name = f"{self._label}_transition"
        lengths = np.where(calendar.has_next, calendar.interval / calendar.typical_interval, 1.0)
        is_uneven = bool(np.abs(lengths - 1).max() > _NEARLY_EQUAL)
        self.continuous = is_uneven if model.continuous is None else model.continuous
        moves = self.moves = Moves(self.name, records.levels, study, self.continuous)
        self.linear: Linear | None = None
        if moves.free.any():
            self.linear = Linear(moves.predictor(model.formula(), variables, study, -math.log(2 * (size - 1))))
            self.sites, self.notes = self.linear.sites, self.linear.notes
        if size > 1 and self.continuous:
            self.notes.append(
                f"Moves follow the rates {self._label}_rate, so that a longer interval has more of them. "
                f"{self.name} is for the typical interval, {calendar.typical_interval:g} in the study's unit of time."
            )
        elif size > 1 and (lengths != 1).any():
            self.notes.append(f"{self.name} is for one interval whatever its length, as MARK's ψ is.")

        origin, destination = np.nonzero(moves.free)
        self._ends = {
            FROM: tensor(origin * 1.0).view(1, 1, 1, 1, -1),
            TO: tensor(destination * 1.0).view(1, 1, 1, 1, -1),
        }
        place = np.full((size, size), len(origin))  # past the end, where a zero stands
        place[moves.free] = np.arange(len(origin))
        self._place, self._free_count = tensor(place.ravel()), len(origin)
        is_open = np.isnan(moves.fixed)
        self._closed = tensor(np.where(is_open | ~is_open.any(1, keepdims=True), 0.0, -1e4))
        self._share, self._fixed = tensor(moves.rest[:, None] * is_open), tensor(np.nan_to_num(moves.fixed))
        distinct, kind = np.unique(lengths, return_inverse=True)
        kind = kind.reshape(lengths.shape)
        self._lengths, self._distinct = calendar.by_occasion(lengths), tensor(distinct).view(1, 1, 1, -1, 1)
        self._by_length = tensor(kind[:1] if (kind == kind[0]).all() else kind)
        self._by_occasion = tensor(np.arange(calendar.occasions))[None]
        self._most = _FASTEST * max(1, size - 1) * max(1.0, distinct[-1])

    @property
    def individual(self) -> set[str]:
        """The animals' covariates that the moves depend on."""
        return set(self.linear.predictor.individual) - {FROM, TO} if self.linear else set()

    def complete(self, values: Values) -> None:
        if self.linear:
            self.linear.complete(values)

    def matrices(self, values: Values, covariates: Covariates) -> Matrices:
        """For animals with these covariates."""
        predicted = self._predicted(values, covariates)
        if predicted.shape[3] > 1:
            return Matrices(self.matrix(predicted, self._lengths), self._by_occasion)
        if self.continuous and self._distinct.numel() > 1:
            return Matrices(self.matrix(predicted, self._distinct), self._by_length)
        return Matrices(self.matrix(predicted), self._by_occasion[:, :1])

    def matrix(self, predicted: Tensor, length: Tensor | float = 1.0) -> Tensor:
        """ψ, (..., from, to), from η of the free moves, (..., move). `length` is in typical intervals."""
        if self.continuous:
            return transition_from_rates(self._square(self._rates(predicted) * length), self._most)
        return torch.addcmul(self._fixed, self._share, (self._square(predicted) + self._closed).softmax(-1))

    def report(self, values: Values) -> list[Quantity]:
        """ψ for each season, category and occasion that it varies with, at the mean of numeric covariates."""
        if len(self.levels) < 2:
            return []
        covariates, categories = self.linear.typical_animals(without=(FROM, TO)) if self.linear else ({}, [[]])
        predicted, axes = self._predicted(values, covariates), tuple[Axis, ...]()
        if self.linear:
            mask, labels, _ = self.linear.reported_cells(covariates, categories)
            cells = self.calendar.tensor(np.flatnonzero(mask))
            predicted = predicted.expand(-1, *mask.shape, -1).flatten(1, 3)[:, cells]
            axis = f"{ROLE}_after" if self.calendar.over_seasons else f"{ROLE}_probability_at"
            axes = () if labels == ("all",) else (Axis(axis, labels),)
        axes = (*axes, Axis(f"{self._label}_from", self.levels), Axis(f"{self._label}_to", self.levels))
        matrix = self.matrix(predicted)
        is_short = matrix[0].numel() <= _MOST_HEADLINE_ROWS
        quantities = [Quantity(self.name, matrix, axes, headline=is_short or len(axes) == 2)]
        if not self.linear:
            return quantities
        if self.continuous:
            names = tuple(f"{self.levels[i]},{self.levels[j]}" for i, j in np.argwhere(self.moves.free))
            rates, axes = self._rates(predicted) / self.calendar.typical_interval, axes[:-2]
            quantities.append(Quantity(f"{self._label}_rate", rates, (*axes, Axis("move", names)), headline=False))
        return [*self.linear.predictor.coefficients.report(values), *quantities]

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """Where each move has one coefficient, its ψ or its rate may be named in its place."""
        if not self.linear:
            return {}
        names = [f"{ROLE}[from={self.levels[i]}:to={self.levels[j]}]" for i, j in np.argwhere(self.moves.free)]
        if not any(name.startswith((f"{self.name}[", f"{self._label}_rate[")) for name in named) or any(
            name.startswith(f"{ROLE}[") and "from=" in name and name.count("=") == 2 for name in named
        ):
            return self.linear.given(named, generator)
        if self.linear.predictor.formula.terms[0] != tuple(MarkovChain().formula().terms[0]):
            return self.linear.given(named, generator)
        return self.linear.given(_Completed(named, dict(zip(names, self._coefficients(named), strict=True))), generator)

    def _coefficients(self, named: Mapping[str, Any]) -> np.ndarray:
        moves, levels, origin = self.moves, self.levels, np.arange(len(self.levels))
        pairs = [f"{levels[i]},{levels[j]}" for i, j in np.argwhere(moves.free)]
        if self.continuous and f"{self._label}_rate[{pairs[0]}]" in named:
            found = np.array([named[f"{self._label}_rate[{pair}]"] for pair in pairs]) * self.calendar.typical_interval
            return np.log(found.clip(1e-300))
        matrix = np.nan_to_num(moves.fixed)
        matrix[moves.free] = [named[f"{self.name}[{pair}]"] for pair in pairs]
        matrix[origin, moves.reference] += 1 - matrix.sum(1)
        for i, j in np.argwhere(~moves.free):
            if abs(named.get(name := f"{self.name}[{levels[i]},{levels[j]}]", matrix[i, j]) - matrix[i, j]) > 0.011:
                raise InputError(f"'{name}' must be {matrix[i, j]:.3g}, since the moves from a state add up to 1.")
        if (matrix < -1e-9).any():
            raise InputError(f"The chances in {self.name} must be 0 or more, and add up to 1 for each state left.")
        if not self.continuous:
            logs = np.log(matrix.clip(1e-17))
            return (logs - logs[origin, moves.reference][:, None])[moves.free]
        rates = logm(matrix) if np.linalg.det(matrix) > 0 else np.full(matrix.shape, -1.0)
        if np.iscomplexobj(rates) or (rates[moves.free] < -1e-9).any():
            raise InputError(f"No rates give this {self.name} at uneven intervals. Give {self._label}_rate instead.")
        return np.log(rates[moves.free].clip(1e-300))

    def _predicted(self, values: Values, covariates: Covariates) -> Tensor:
        """η, (chain, season or 1, animal or 1, occasion or 1, move)."""
        if not self.linear:
            return self._fixed.new_zeros(len(next(iter(values.values()))), 1, 1, 1, 0)
        predicted = self.linear.predictor(values, covariates | self._ends)
        return predicted.expand(*predicted.shape[:4], self._free_count)

    def _square(self, by_move: Tensor) -> Tensor:
        padded = torch.cat([by_move, by_move.new_zeros(*by_move.shape[:-1], 1)], -1)
        return padded.index_select(-1, self._place).unflatten(-1, self._fixed.shape)

    @staticmethod
    def _rates(predicted: Tensor) -> Tensor:
        return predicted.clamp(max=math.log(_FASTEST)).exp()


class _Completed(Mapping[str, Any]):
    """The user's parameters, and some that follow from them."""

    def __init__(self, named: Mapping[str, Any], derived: Mapping[str, float]) -> None:
        self._named, self._derived = named, derived

    def __getitem__(self, name: str) -> Any:
        return self._derived[name] if name in self._derived else self._named[name]

    def __contains__(self, name: object) -> bool:
        return name in self._derived or name in self._named

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter((*self._derived, *self._named))

    def __len__(self) -> int:
        return len(self._derived) + len(self._named)
