"""Marked-ratio scans, which scale the marked animals up to all that passed through."""

from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln, logit
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.distributions import UniformProbability
from torchcr.design.formulas.coefficients import Intercept
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.predictor import Predictor
from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Quantity
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.model.linear import Linear
from torchcr.model.part import Study


class MarkedShare(Linear):
    """marked ~ Binomial(checked, share_t), with logit share_t from a formula of the occasions."""

    def __init__(self, formula: Formula, variables: Mapping[str, Variable], study: Study) -> None:
        calendar = study.calendar
        scans = [season.scans for season in calendar.data.seasons]
        marked, checked = (
            calendar.pad([np.bincount(rows[:, 0], rows[:, j], calendar.occasions) for rows in scans], 0.0)
            for j in (1, 2)
        )
        start = float(logit((marked.sum() + 1) / (checked.sum() + 2)))
        intercept = Intercept(UniformProbability(calendar.tensor(1.0)), start)
        super().__init__(Predictor("marked", formula, variables, calendar, calendar.within, intercept, study.priors))
        if self.predictor.individual:
            raise InputError(f"The marked formula cannot use '{next(iter(self.predictor.individual))}', an animal's.")
        self._marked, self._checked = calendar.tensor(marked), calendar.tensor(checked)
        _, hits, trials = np.concatenate(scans).T
        self._log_ways = float((gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)).sum())

    def logit(self, values: Values) -> Tensor:
        """(chain, season, occasion)"""
        return self.predictor(values, {})[:, :, 0, :, 0]

    def log_likelihood(self, values: Values) -> Tensor:
        """(chain,)"""
        logit = self.logit(values)
        return (self._marked * logit + self._checked * logsigmoid(-logit)).sum((1, 2)) + self._log_ways

    def passage(self, values: Values, arrivals: Tensor) -> Tensor:
        """Σ_t marked arrivals_t / share_t, (chain, season)."""
        return (arrivals / self.logit(values).sigmoid()).sum(-1)

    def report(self, values: Values) -> list[Quantity]:
        share = self.natural("marked_share", lambda _: self.predictor(values, {}).sigmoid())
        return [*self.predictor.coefficients.report(values), share]
