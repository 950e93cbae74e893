"""When animals arrive."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.design.distributions import LogGamma
from torchcr.design.formulas.coefficients import Intercept
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.predictor import Covariates, Predictor
from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Quantity
from torchcr.design.sites import Values
from torchcr.model.linear import Linear
from torchcr.model.part import LOG_ZERO, Part, Study


class Arrival(Part):
    covers_everyone = True  # false where some animals are present on no occasion, so that Σβ < 1
    atoms = 0  # at which an infinite mixture is cut

    def truncated(self, atoms: int) -> "Arrival":
        """The same process with so many atoms."""
        raise NotImplementedError

    def log_shares(self, values: Values, covariates: Covariates, log_survival: Tensor) -> Tensor:
        """log β: the share of N first present on each occasion, over (chain, season, animal, occasion, 1)."""
        raise NotImplementedError


class ArrivalProcess:
    """What a user passes as `arrival=` in place of a formula. Subclasses are frozen dataclasses."""

    def refuse(self, formulas: Mapping[str, Formula], after_arrival: Collection[str]) -> None:
        """Raise if it cannot be combined with these formulas. The variables `after_arrival` have no value before it."""

    def build(self, study: Study, formulas: Mapping[str, Formula]) -> Arrival:
        """The part for one study. `formulas` are the other roles'."""
        raise NotImplementedError


class FixedArrival(Arrival):
    """Shares that are no parameter: everyone there from the start, or a likelihood that conditions on arrival."""

    def __init__(self, study: Study, present: np.ndarray) -> None:
        super().__init__()
        self._log_shares = study.calendar.by_occasion(np.where(present, 0.0, LOG_ZERO))

    def log_shares(self, values: Values, covariates: Covariates, log_survival: Tensor) -> Tensor:
        return self._log_shares


class FormulaArrival(Linear, Arrival):
    """β = softmax(η + log δ), where δ is the interval before the occasion."""

    def __init__(
        self, formula: Formula, variables: Mapping[str, Variable], study: Study, role: str = "arrival"
    ) -> None:
        calendar = study.calendar
        level = Intercept(LogGamma(calendar.tensor(1.0)), 0.0)
        super().__init__(
            Predictor(role, formula, variables, calendar, calendar.within, level, study.priors, relative=True)
        )
        self._offset = calendar.by_occasion(np.where(calendar.within, np.log(calendar.interval_before), LOG_ZERO))

    def complete(self, values: Values) -> None:
        if self.predictor.size:
            super().complete(values)

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        return super().given(named, generator) if self.predictor.size else {}

    def log_shares(self, values: Values, covariates: Covariates, log_survival: Tensor | None = None) -> Tensor:
        weights = self._offset + self.predictor(values, covariates) if self.predictor.size else self._offset
        return self.predictor.fixed.log_shares(weights)

    def report(self, values: Values) -> list[Quantity]:
        if not (self.predictor.size or self.predictor.fixed.each):
            return []
        name = f"{self.predictor.role}_share"
        shares = self.natural(name, lambda covariates: self.log_shares(values, covariates).exp(), True)
        return [*(self.predictor.coefficients.report(values) if self.predictor.size else ()), shares]
