"""Draws as a labelled data set, and as a table."""

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchcr.design.quantities import Quantity
from torchcr.ops.diagnostics import convergence, ess_tail


def side_by_side(quantities: list[Quantity]) -> tuple[list[str], Tensor]:
    """Row names, and their draws on the last axis."""
    return [row for q in quantities for row in q.rows], torch.cat([q.draws for q in quantities], -1)


def without_gaps(draws: Tensor) -> Tensor:
    """For diagnostics, a draw in which a quantity has no value (the stay of no animals) counts as its median."""
    gaps = draws.isnan()
    return torch.where(gaps, draws.flatten(0, 1).nanmedian(0).values, draws) if gaps.any() else draws


def diagnostics(draws: Tensor) -> np.ndarray:
    """Bulk ESS, tail ESS and R-hat, (3, row), from (chain, draw, row)."""
    filled = without_gaps(draws)
    bulk, r_hat = convergence(filled)
    return torch.stack([bulk, ess_tail(filled), r_hat]).numpy()


def summarise(quantities: list[Quantity], known: np.ndarray | None = None) -> pd.DataFrame:
    """A row for each value. Draws are (chain, draw, row); `known` is their `diagnostics`, where already found."""
    names, draws = side_by_side(quantities)
    pooled = pd.DataFrame(draws.flatten(0, 1).numpy())
    columns = {"mean": pooled.mean(), "sd": pooled.std()}
    quantiles = pooled.quantile([0.025, 0.5, 0.975]).to_numpy()
    columns |= dict(zip(("q2.5", "q50", "q97.5"), quantiles, strict=True))
    columns |= dict(zip(("ess_bulk", "ess_tail", "r_hat"), diagnostics(draws) if known is None else known, strict=True))
    return pd.DataFrame(columns).set_axis(pd.Index(names, name="parameter"))


def as_dataset(quantities: list[Quantity]) -> xr.Dataset:
    variables = {}
    labels: dict[str, list[str]] = {}
    chains, draws = quantities[0].draws.shape[:2]
    for quantity in quantities:
        dimensions = [_storable(axis.name) for axis in quantity.axes]
        labels |= {name: list(axis.labels) for name, axis in zip(dimensions, quantity.axes, strict=True)}
        array = quantity.draws.reshape(chains, draws, *(len(axis.labels) for axis in quantity.axes)).numpy()
        variables[_storable(quantity.name)] = (("chain", "draw", *dimensions), array)
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws), **labels})


def _storable(name: str) -> str:
    """netCDF reads a slash as a group."""
    return name.replace("/", "_")
