"""How finely the likelihood integrates over covariates."""

from typing import NamedTuple

from torchcr.design.grid import Grid
from torchcr.design.sites import Values
from torchcr.model.model import Model

_MOST_NODES = 200

SavedResolution = tuple[int, tuple[float, float, int] | None]


class CannotCollapse(Exception):
    """Covariates cannot be summed out of this model at a bearable cost. The message says why."""


class Resolution(NamedTuple):
    level: int = 0
    grid: Grid | None = None  # of the changing covariate


def resolution_at(model: Model, values: Values, level: int) -> Resolution:
    """The resolution that suits these values; each level is finer and wider than the last."""
    if len(model.changing) > 1:
        raise CannotCollapse("it has more than one changing covariate")
    if not model.changing:
        return Resolution(level)
    grid = model.latent.grid(values, level)
    if grid.size > _MOST_NODES:
        raise CannotCollapse(f"'{model.latent.label}' changes in steps too small for a grid over its range")
    return Resolution(level, grid)
