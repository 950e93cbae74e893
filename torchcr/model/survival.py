"""Whether animals stay from one occasion to the next."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.calendar import Calendar
from torchcr.design.distributions import UniformProbability
from torchcr.design.formulas.coefficients import Intercept
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.predictor import Covariates, Predictor
from torchcr.design.formulas.variables import Variable
from torchcr.design.sites import Values
from torchcr.model.linear import Linear
from torchcr.model.part import LOG_ZERO, Part, Study

_STARTING_SURVIVAL = 0.8  # over a typical interval


class Survival(Part):
    """As it stands, a closed population's: everyone stays to the last occasion."""

    def __init__(self, study: Study) -> None:
        Part.__init__(self)
        self.calendar = study.calendar
        self._season_end = self.calendar.by_occasion(np.where(self.calendar.has_next, 0.0, LOG_ZERO))

    def log_survival(self, values: Values, covariates: Covariates, occasion: Tensor | None = None) -> Tensor:
        """log s over (chain, season, animal, occasion, node). A stay ends on the last occasion, so there s = 0."""
        return self.calendar.at(self._season_end, occasion)


class FormulaSurvival(Linear, Survival):
    """s = φ^δ with logit φ = η. By default survival over a typical interval is uniform, whatever the unit of time."""

    def __init__(
        self, formula: Formula, variables: Mapping[str, Variable], study: Study, role: str = "survival"
    ) -> None:
        Survival.__init__(self, study)
        calendar = study.calendar
        log_start = math.log(_STARTING_SURVIVAL) / calendar.typical_interval
        start = log_start - math.log(-math.expm1(log_start))
        intercept = Intercept(_uniform_survival(calendar), start, _uniform_survival)
        predictor = Predictor(role, formula, variables, calendar, calendar.has_next, intercept, study.priors)
        Linear.__init__(self, predictor)
        self._interval = calendar.by_occasion(calendar.interval)

    def log_survival(self, values: Values, covariates: Covariates, occasion: Tensor | None = None) -> Tensor:
        per_unit = logsigmoid(self.predictor(values, covariates, occasion))
        at = self.calendar.at
        return torch.addcmul(at(self._season_end, occasion), per_unit, at(self._interval, occasion))


def _uniform_survival(calendar: Calendar) -> UniformProbability:
    return UniformProbability(calendar.tensor(calendar.typical_interval))
