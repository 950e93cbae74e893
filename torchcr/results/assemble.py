"""The record of a fit, from a finished trace."""

from typing import Any

import numpy as np
import xarray as xr

from torchcr.inference.stopping import Standards
from torchcr.inference.trace import Trace
from torchcr.likelihood.resolution import SavedResolution
from torchcr.results.cautions.model import on_model
from torchcr.results.cautions.modes import on_modes
from torchcr.results.cautions.sampling import on_sampling
from torchcr.results.checks.fit_warnings import check_warnings
from torchcr.results.given_number import given_number
from torchcr.results.pradel import derived
from torchcr.results.record import FitData
from torchcr.results.summary import as_dataset, diagnostics, side_by_side, summarise

_SAVED_VALUES = 1000


def assemble(
    trace: Trace,
    resolution: SavedResolution | None,
    details: dict[str, Any],
    known: np.ndarray | None = None,
    in_season: dict[str, list[Any]] | None = None,
) -> FitData:
    """The finished record.

    `details` has the sampler's "target_ess", "target_r_hat" and "notes". `known` is as `diagnostics` gives it, and
    `in_season` has the columns of that table.
    """
    model, quantities, statistics = trace.model, given_number(trace.quantities()), trace.statistics()
    known = None if model.mixtures else known  # their rows have just changed
    every_draw = trace.values(quantities[0].draws.shape[:2].numel())
    more, notes = derived(model, every_draw, {quantity.name: quantity for quantity in quantities})
    if known is not None and more:
        known = np.hstack([known, diagnostics(side_by_side(more)[1])])
    quantities += more
    summary, posterior, values = summarise(quantities, known), as_dataset(quantities), trace.values(_SAVED_VALUES)
    standards = Standards.of(quantities, details["target_ess"], details["target_r_hat"])
    total = posterior["N"].to_numpy().reshape(-1, model.calendar.seasons) if "N" in posterior else None
    details = details | {
        "warnings": [
            *on_modes(quantities, statistics),
            *on_sampling(summary, standards, quantities, statistics),
            *on_model(model, values, total),
            *details.get("cautions", []),
        ],
        "notes": [*model.data.notes, *model.notes, *details["notes"], *notes],
        "priors": model.priors.described,
        "headline_rows": sum(len(quantity.rows) for quantity in quantities if quantity.headline),
    }
    sample_stats = xr.Dataset(
        {
            name: (("chain", "draw"), draws.numpy() > 0 if name == "diverging" else draws.numpy())
            for name, draws in statistics.items()
        },
        {name: posterior[name] for name in ("chain", "draw")},
    )
    arrays = {
        "summary": {"rows": list(summary.index), "columns": list(summary.columns), "numbers": summary.to_numpy()},
        "values": {name: value.cpu() for name, value in values.items()},
        "every_draw": {name: every_draw[name].cpu() for name in model.space.sites},
        "tallies": trace.tallies.state,
        "resolution": resolution,
    }
    if in_season:
        arrays["in_season"] = in_season
    fit = FitData(model.spec, model.data, posterior, sample_stats, details, arrays)
    fit.warnings.extend(check_warnings(fit))
    return fit
