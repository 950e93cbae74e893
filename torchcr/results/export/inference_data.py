"""A fit as ArviZ takes it: an xarray DataTree with a group for each kind of result."""

import numpy as np
import torch
import xarray as xr

from torchcr import __version__
from torchcr.inference.memory import require_room
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.results.model_sets.loo import FLAT, observations, pointwise, scored_draws
from torchcr.results.record import FitData

_ATTRIBUTES = {"inference_library": "torchcr", "inference_library_version": __version__}
# What a run folder can afford: numbers in the file, and numbers in the tables that are worked through for them.
_MOST_SAVED, _MOST_WORK = 1_500_000, 6_000_000


def inference_data(fit: FitData, log_likelihood: bool = True) -> xr.DataTree:
    """Every group has the same draws, which in a large study are thinned to those that `compare` scores."""
    groups = {"posterior": fit.posterior, "sample_stats": fit.sample_stats, "observed_data": _observed(fit)}
    if log_likelihood:
        groups["log_likelihood"] = scored = _log_likelihood(fit)
        kept = xr.DataArray(scored_draws(fit), dims=("chain", "draw"))
        if kept.sizes["draw"] < fit.posterior.sizes["draw"]:
            for name in ("posterior", "sample_stats"):
                groups[name] = groups[name].drop_vars("draw").isel(draw=kept).assign_coords(draw=scored["draw"])
    return _tree(groups)


def saved_inference_data(fit: FitData) -> xr.DataTree:
    """Every draw, with the data and the pointwise log likelihood where they are small."""
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    groups = {"posterior": fit.posterior, "sample_stats": fit.sample_stats}
    if fit.built.histories.size * fit.built.calendar.occasions <= _MOST_SAVED:
        groups["observed_data"] = _observed(fit)
    try:
        is_small = draws * observations(fit) <= _MOST_SAVED
        is_small = is_small and draws * fit.collapsed.likelihood.numbers_per_chain <= _MOST_WORK
        if is_small and scored_draws(fit).size == draws:
            groups["log_likelihood"] = _log_likelihood(fit)
    except CannotCollapse:
        pass
    return _tree(groups)


def _tree(groups: dict[str, xr.Dataset]) -> xr.DataTree:
    return xr.DataTree.from_dict({name: group.assign_attrs(_ATTRIBUTES) for name, group in groups.items()})


def _log_likelihood(fit: FitData) -> xr.Dataset:
    """One variable, since `loo` takes one: the animals, then each animal checked in a scan, then the counts."""
    remedy = "Pass log_likelihood=False, and use torchcr.compare"
    require_room(2000 * observations(fit), torch.device("cpu"), "The pointwise log likelihood", remedy)
    each, (chains, draws) = pointwise(fit, "This fit"), scored_draws(fit).shape
    distinct = np.hstack([np.concatenate(each.records), each.others])
    # ArviZ raises an error for a column that is constant, as is that of an animal marked on the last occasion.
    distinct += (np.ptp(distinct, axis=0) < FLAT) * np.linspace(-FLAT, FLAT, len(distinct))[:, None]
    others = len(fit.collapsed.likelihood.example) + np.arange(each.others.shape[1])
    column = np.concatenate([each.pattern, others.repeat(each.copies[len(each.pattern) :].astype(int))])
    kind = np.array(["animal", "scan", "count"])[each.kind.repeat(each.copies.astype(int))]
    links = fit.built.between.links if fit.built.between else None  # whose observation is an animal's whole record
    labels = list(map(str, links.data.seasons[0].ids)) if links else _animal_labels(fit)
    labels += [f"{name} {number}" for name in ("scan", "count") for number in range(1, (kind == name).sum() + 1)]
    variable = ("chain", "draw", "observation"), distinct[:, column].reshape(chains, draws, -1)
    return xr.Dataset({"records": variable}, {"chain": range(chains), "draw": range(draws), "observation": labels})


def _observed(fit: FitData) -> xr.Dataset:
    """`history` and `state`, which is -1 where none was recorded, are (animal, occasion of its season).

    The others have a value for each animal, occasion or scan.
    """
    histories, calendar, seasons = fit.built.histories, fit.built.calendar, fit.data.seasons
    history = np.zeros((histories.size, calendar.occasions), dtype=np.int8)
    history[histories.animal, histories.occasion] = 1
    within = list(seasons[0].occasions) if len(seasons) == 1 else np.arange(1, calendar.occasions + 1)
    occasions = np.array(calendar.occasion_axis.labels)
    observed = xr.Dataset(
        {"history": (("animal", "occasion_in_season"), history), "lost": ("animal", histories.lost)},
        {"animal": _animal_labels(fit), "occasion_in_season": within},
    )
    if chain := fit.built.chain:
        recorded = np.nan_to_num(histories.by_occasion(chain.recorded), nan=-1).astype(np.int8)
        observed["state"] = (("animal", "occasion_in_season"), recorded, {"levels": list(chain.levels)})
    if np.isfinite(calendar.unmarked).any():
        observed["unmarked"] = xr.DataArray(calendar.unmarked[calendar.within], {"occasion": occasions})
    starts = calendar.lengths.cumsum() - calendar.lengths
    scans = np.concatenate(
        [season.scans + np.array([start, 0, 0]) for season, start in zip(seasons, starts, strict=True)]
    )
    if len(scans):
        observed = observed.assign(marked=("scan", scans[:, 1]), checked=("scan", scans[:, 2]))
        observed = observed.assign_coords(scan_occasion=("scan", occasions[scans[:, 0].astype(int)]))
    return observed


def _animal_labels(fit: FitData) -> list[str]:
    return [
        f"{season.label},{name}" if season.label else str(name) for season in fit.data.seasons for name in season.ids
    ]
