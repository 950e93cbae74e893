"""Covariates of the occasions as they stood so many occasions earlier."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError


def with_lags(
    role: str, formula: Formula, variables: Mapping[str, Variable], calendar: Calendar, applies: np.ndarray
) -> tuple[Mapping[str, Variable], list[str]]:
    """The variables with one more for each lag() in the formula, and notes. No lag reaches into an earlier season."""
    lagged, notes = {}, []
    for lag in formula.lags:
        source = variables[lag.source]
        if source.individual:
            raise InputError(
                f"In the {role} formula, {lag.name} needs a covariate of the occasions, and '{lag.source}' differs "
                "between animals."
            )
        earlier = (np.arange(calendar.occasions) - min(lag.occasions, calendar.occasions)).clip(0)
        lagged[lag.name] = replace(source, name=lag.name, values=source.values[:, earlier])
        if applies[:, : lag.occasions].any():
            notes.append(
                f"Where {lag.name} in the {role} formula reaches before the first occasion, it has that one's value."
            )
    return {**variables, **lagged}, notes
