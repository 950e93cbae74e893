"""What is known of each animal seen."""

import numpy as np
import pandas as pd

from torchcr.inference.sampler import State
from torchcr.model.model import Model
from torchcr.results.clock import on_users_clock

_TIMES = ("arrival", "departure", "stay")


def animal_table(model: Model, tallies: State) -> pd.DataFrame:
    """Posterior means and standard deviations. Arrival and departure are dates where the occasions are."""
    seasons, histories = model.data.seasons, model.histories
    real = np.arange(histories.seen.max()) < histories.seen[:, None]
    means = {name: total.cpu().numpy()[real] / tallies["draws"] for name, total in tallies["sums"].items()}
    occasions = np.array([label for season in seasons for label in season.occasions], dtype=object)
    offset = (model.calendar.lengths.cumsum() - model.calendar.lengths)[histories.season]
    columns = {"season": np.array([season.label for season in seasons], dtype=object)[histories.season]}
    columns = (columns if model.calendar.season_axes else {}) | {
        "id": np.concatenate([season.ids for season in seasons]),
        "detections": histories.detections,
        "first_seen": occasions[offset + histories.first],
        "last_seen": occasions[offset + histories.last],
    }
    for name in _TIMES if not model.closed else ():
        mean = means.pop(name)
        columns[name] = mean if name == "stay" else on_users_clock(model, histories.season, mean)
        columns[f"{name}_sd"] = np.sqrt((means.pop(f"{name} squared") - mean**2).clip(0))
    return pd.DataFrame(columns | means)
