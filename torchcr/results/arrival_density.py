"""The density of arrival times under a gamma process, with its band and highest-density region."""

import numpy as np
import pandas as pd

from torchcr.errors import InputError
from torchcr.model.arrival.gamma_process_arrival import DENSITY_GRID, GammaProcessArrival
from torchcr.results.clock import on_users_clock
from torchcr.results.record import FitData


def arrival_density_table(fit: FitData, share: float = 0.95) -> pd.DataFrame:
    """A row for each season and time. `elapsed` counts from the first occasion, and `time` is on the user's clock.

    `highest_density` marks the shortest set of times that holds `share` of the mean density.
    """
    model, part = fit.built, fit.built.arrival
    if not isinstance(part, GammaProcessArrival):
        raise InputError("Only a model with arrival=GammaProcess() has a density of arrival times.")
    if isinstance(share, bool) or not (isinstance(share, float | int) and 0 < share < 1):
        raise InputError(f"share must be a number between 0 and 1, such as 0.95, not {share!r}.")
    elapsed = part.length[:, None] * DENSITY_GRID
    draws = fit.posterior["arrival_density"].to_numpy().reshape(-1, *elapsed.shape)
    mean, (low, high) = draws.mean(0), np.quantile(draws, [0.025, 0.975], axis=0)
    mass = mean * (elapsed[:, 1:2] - elapsed[:, :1])
    in_denser_places = (mass[:, None] * (mean[:, None] > mean[..., None])).sum(2)
    season = np.repeat(np.arange(len(elapsed)), elapsed.shape[1])
    labels = np.array([each.label for each in fit.data.seasons], dtype=object)
    columns = {"season": labels[season]} if model.calendar.season_axes else {}
    columns["time"] = on_users_clock(model, season, elapsed.ravel())
    rest = {"elapsed": elapsed, "mean": mean, "q2.5": low, "q97.5": high, "highest_density": in_denser_places < share}
    return pd.DataFrame(columns | {name: value.ravel() for name, value in rest.items()})
