"""Which measurements of the animals become categories, because the formulas step at thresholds of them."""

from collections.abc import Sequence

import numpy as np

from torchcr.data.captures import Column
from torchcr.design.formulas.expressions.bands import in_bands, refused_step, step_edges
from torchcr.design.formulas.formula import Factor
from torchcr.design.histories import Histories
from torchcr.model.covariates.covariate_models import CovariateModel, Normal, OrnsteinUhlenbeck, Poisson


def banded(
    name: str, column: Column, factors: Sequence[Factor], model: CovariateModel | None, histories: Histories
) -> Column:
    """The column as it is, or in bands. Categories, flags and counts are summed value by value, so steps are exact."""
    values = np.concatenate(column.values)
    known = ~np.isnan(values)
    is_flag = model is None and not column.changes and np.isin(values[known], (0, 1)).all()
    if column.levels or is_flag or isinstance(model, Poisson) or not (edges := step_edges(name, factors)):
        return column
    if isinstance(model, Normal | OrnsteinUhlenbeck):
        raise refused_step(name, factors, f"covariates= models it as {type(model).__name__}, which is continuous")
    bands = in_bands(column, edges)
    moves = (np.diff(np.concatenate(bands.values)[known]) != 0) & (np.diff(histories.animal[known]) == 0)
    if model is None and moves.any():
        first = f"{column.name}=first among the covariates keeps each one's first value"
        raise refused_step(name, factors, f"some animals cross the threshold between captures ({first})")
    return bands
