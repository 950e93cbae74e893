"""Elapsed times as the user's own dates or numbers."""

import numpy as np
import pandas as pd

from torchcr.model.model import Model


def on_users_clock(model: Model, season: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Time since a season's first occasion, as a date or as the number that the user's occasions go by."""
    seasons = model.data.seasons
    if all(each.dates is not None for each in seasons):
        dates = [each.dates for each in seasons if each.dates is not None]
        longest = int(np.argmax([each.times[-1] for each in seasons]))
        unit = (dates[longest][-1] - dates[longest][0]) / np.timedelta64(1, "s") / seasons[longest].times[-1]
        origins = np.array([each[0] for each in dates]).astype("datetime64[s]")
        return origins[season] + np.round(elapsed * unit).astype("timedelta64[s]")
    labels = [pd.to_numeric(pd.Series(each.occasions), errors="coerce").to_numpy() for each in seasons]
    pairs = zip(labels, seasons, strict=True)
    return np.array([x[0] if np.allclose(x - x[0], each.times) else 0.0 for x, each in pairs])[season] + elapsed
