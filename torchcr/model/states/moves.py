"""Which moves between states are fixed, and the formula of the others."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchcr.data.wording import listing, quote
from torchcr.design.distributions import UniformProbability
from torchcr.design.formulas.coefficients import Intercept
from torchcr.design.formulas.expressions.lags import with_lags
from torchcr.design.formulas.fixed_cells import FixedCells, FixedProbability
from torchcr.design.formulas.formula import FROM, TO, Formula
from torchcr.design.formulas.predictor import Predictor
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError
from torchcr.model.part import Study

ROLE = "transition"
_ROUNDING = 1e-9


class Moves:
    """Arrays are (from, to). `fixed` is NaN where the user has not fixed ψ, and `free` where the formula applies.

    In each row one move takes what the others leave, as MARK's ψ by subtraction does. That `reference` is staying,
    unless staying is fixed.
    """

    def __init__(self, quantity: str, levels: tuple[str, ...], study: Study, continuous: bool) -> None:
        self.levels, size = levels, len(levels)
        self.fixed = np.full((size, size), np.nan)
        places = {f"{a},{b}": (i, j) for i, a in enumerate(levels) for j, b in enumerate(levels)}
        for name, (inside, value) in study.priors.fixed_rows(quantity).items():
            place = places.get(inside) or places.get(",".join(part.strip() for part in inside.split(",")))
            if place is None:
                raise InputError(
                    f"fixed= names '{name}', which is no move. Name the state left and the state reached, as in "
                    f"{quantity}[{levels[0]},{levels[-1]}]. The states are {listing(levels, 30)}."
                )
            if not 0 <= value <= 1:
                raise InputError(f"'{name}' is a probability, so it cannot be fixed at {value:g}.")
            if continuous and value != (place[0] == place[1]):
                raise InputError(
                    f"'{name}' cannot be fixed at {value:g}: the moves follow rates, so a move can only be ruled out. "
                    "MarkovChain(continuous=False), or markov:discrete, makes one move in each interval, as MARK does."
                )
            self.fixed[place] = value
        self.rest = 1 - np.nansum(self.fixed, 1)
        for i in np.flatnonzero((self.rest < -_ROUNDING) | ((self.rest > _ROUNDING) & ~np.isnan(self.fixed).any(1))):
            raise InputError(f"The moves from {quote(levels[i])} add up to 1, which those that are fixed do not allow.")
        self.fixed[np.isnan(self.fixed) & (self.rest < _ROUNDING)[:, None]] = 0.0
        self.rest, is_open = self.rest.clip(0), np.isnan(self.fixed)
        self.reference = (is_open * (1 + np.eye(size))).argmax(1)
        self.free = is_open & (np.arange(size) != self.reference[:, None])

    @property
    def possible(self) -> np.ndarray:
        return self.fixed != 0

    def predictor(self, formula: Formula, variables: Mapping[str, Variable], study: Study, start: float) -> Predictor:
        """Of the free moves. With two states the default prior makes each ψ uniform."""
        calendar, codes = study.calendar, np.arange(float(len(self.levels)))
        variables = {**variables, **{name: Variable(name, codes, self.levels) for name in (FROM, TO)}}
        variables, notes = with_lags(ROLE, formula, variables, calendar, calendar.has_next)
        others = [
            FixedProbability("", 0.5, calendar.has_next, False, False, {FROM: (i, i), TO: (j, j)})
            for i, j in np.argwhere(~self.free).tolist()
        ]
        predictor = Predictor(
            ROLE,
            replace(formula, lags=()),
            variables,
            calendar,
            calendar.has_next,
            Intercept(UniformProbability(calendar.tensor(1.0)), start),
            study.priors,
            fixed=_OutsideFormula(ROLE, others, calendar, calendar.has_next),
        )
        predictor.notes += notes
        return predictor


class _OutsideFormula(FixedCells):
    """Moves that get no column of the design. The predictor is never asked for them, so nothing needs replacing."""

    def replaced(self, logit: Tensor, covariates: Mapping[str, Tensor], occasion: Tensor | None) -> Tensor:
        return logit
