"""Whether an animal that is present is caught or resighted."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from torchcr.data.captures import Kind
from torchcr.design.distributions import UniformProbability
from torchcr.design.formulas.coefficients import Intercept
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.predictor import Covariates, Predictor
from torchcr.design.formulas.variables import Variable
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.model.linear import Linear
from torchcr.model.part import LOG_ZERO, Study
from torchcr.model.site_effort import SiteEffort
from torchcr.model.states.records import StateRecords

MARKED_EARLIER = "marked in an earlier season"
"""The trait that a robust design with resightings gives its animals."""


class Detection:
    """The capture formula on capture occasions, and for marked animals the resight formula on resight occasions.

    To condition on first capture, an animal arrives when it is marked and is then caught for certain. The likelihood,
    the draws of stays and the simulator need to know no more.
    """

    def __init__(
        self,
        formulas: Mapping[str, Formula],
        variables: Mapping[str, Variable],
        study: Study,
        given_first_capture: bool,
        states: StateRecords | None = None,
    ) -> None:
        calendar = self.calendar = study.calendar
        self.hiding = states if states and states.observable < len(states.levels) else None  # some are unobservable
        variables = {**variables, states.name: states.detectable} if states else variables
        self.effort = SiteEffort(formulas, variables, study) if calendar.data.site_column else None
        after_capture = np.pad(calendar.kinds == Kind.CAPTURE, ((0, 0), (1, 0)))[:, :-1]
        self._after_capture = calendar.by_occasion(after_capture.astype(float))
        applies, planned = (_cells(kinds, given_first_capture) for kinds in (calendar.kinds, calendar.planned))

        def built(role: str, cells: np.ndarray) -> Linear:
            intercept = Intercept(UniformProbability(calendar.tensor(1.0)), _starting_logit(study, cells))
            return Linear(Predictor(role, formulas[role], variables, calendar, cells, intercept, study.priors))

        self.parts: dict[str, Linear] = {}
        for role, cells in applies.items():
            if planned[role].any():
                try:
                    self.parts[role] = built(role, cells if cells.any() else planned[role])
                except InputError:
                    if (cells == planned[role]).all():
                        raise
                    # Early in a season the occasions so far are too few to scale the columns. The planned ones serve.
                    self.parts[role] = built(role, planned[role])
            elif formulas[role].factors:
                raise InputError(
                    f'The {role} formula "{formulas[role].text}" applies to no occasion. '
                    "The `kind` column of the occasions table says what was done on each."
                )
        if not self.parts:
            raise InputError("No occasion could detect a marked animal: the study needs at least two sampled ones.")
        self._applies = {role: calendar.by_occasion(applies[role]) for role in self.parts}
        self._given_first_capture = given_first_capture
        self._impossible = calendar.tensor(LOG_ZERO)
        self.individual = {name for part in self.parts.values() for name in part.predictor.individual}
        self.individual |= {each.name for each in (self.effort, self.hiding) if each}

    def logit(
        self, values: Values, covariates: Covariates, marked: Tensor, just_seen: Tensor, occasion: Tensor | None = None
    ) -> Tensor:
        """logit p over (chain, season, animal, occasion, node).

        `marked` and `just_seen` are 0 or 1 over the same axes: detected on any earlier occasion, and on the one before.
        """
        at = self.calendar.at
        covariates = covariates | {"caught_before": marked}
        if "caught_last" in self.individual:
            covariates["caught_last"] = just_seen * at(self._after_capture, occasion)
        if self.effort:
            covariates = self.effort.with_effort(covariates, occasion)
        logit, has_mark = (
            self._impossible,
            marked + covariates[MARKED_EARLIER] if MARKED_EARLIER in covariates else marked,
        )
        for role, part in self.parts.items():
            applies = at(self._applies[role], occasion)
            applies = applies & (has_mark > 0) if role == "resight" else applies
            logit = torch.where(applies, part.predictor(values, covariates, occasion), logit)
        if self.effort:
            logit = torch.where(self.effort.sampled(covariates, occasion), logit, self._impossible)
        if self.hiding:
            logit = torch.where(covariates[self.hiding.name] < self.hiding.observable, logit, self._impossible)
        return torch.where(marked > 0, logit, -self._impossible) if self._given_first_capture else logit

    def counted(self, values: Values, covariates: Covariates) -> Tensor:
        """The chance that an unmarked animal present on a resight occasion is counted."""
        never = self._impossible.new_zeros(1, 1, 1, 1, 1)
        applies = self._applies["resight"]
        if self.effort:
            covariates, applies = self.effort.with_effort(covariates), applies & self.effort.sampled(covariates)
        if self.hiding:
            applies = applies & (covariates[self.hiding.name] < self.hiding.observable)
        logit = self.parts["resight"].predictor(values, covariates | {"caught_before": never, "caught_last": never})
        return logit.sigmoid() * (
            applies & (covariates[MARKED_EARLIER] == 0) if MARKED_EARLIER in covariates else applies
        )


def _cells(kinds: np.ndarray, given_first_capture: bool) -> dict[str, np.ndarray]:
    catching = kinds == Kind.CAPTURE
    if given_first_capture:
        catching &= catching.cumsum(1) > 1
    return {"capture": catching, "resight": kinds == Kind.RESIGHT}


def _starting_logit(study: Study, cells: np.ndarray) -> float:
    """From the share detected of the chances that fell after an animal's first detection, up to its last."""
    histories = study.histories
    chances = cells.cumsum(1)
    offered = (chances[histories.season, histories.last] - chances[histories.season, histories.first]).sum()
    again = histories.occasion > histories.first[histories.animal]
    taken = (again & cells[histories.season[histories.animal], histories.occasion]).sum()
    return float(logit(np.clip((taken + 1) / (offered + histories.size / 2 + 3), 0.01, 0.8)))
