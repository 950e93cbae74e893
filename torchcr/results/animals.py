"""What is known of each animal seen."""

import numpy as np
import pandas as pd

from torchcr.results.clock import on_users_clock
from torchcr.results.record import FitData
from torchcr.results.states.animals import time_in_states

_TIMES = ("arrival", "departure", "stay")


def animal_table(fit: FitData) -> pd.DataFrame:
    """A row for each animal, of posterior means and sds. Arrival and departure are dates where the occasions are."""
    model, tallies = fit.built, fit.arrays["tallies"]
    seasons, histories = model.data.seasons, model.histories
    real = np.arange(histories.seen.max()) < histories.seen[:, None]
    means = {name: total.cpu().numpy()[real] / tallies["draws"] for name, total in tallies["sums"].items()}
    occasions = np.array([label for season in seasons for label in season.occasions], dtype=object)
    offset = (model.calendar.lengths.cumsum() - model.calendar.lengths)[histories.season]
    labels = np.array([season.label for season in seasons], dtype=object)
    columns = {"season": labels[histories.season]} if model.calendar.season_axes else {}
    columns |= {
        "id": np.concatenate([season.ids for season in seasons]),
        "detections": histories.detections,
        "first_seen": occasions[offset + histories.first],
        "last_seen": occasions[offset + histories.last],
    }
    for name in _TIMES if not model.closed else ():
        mean = means.pop(name)
        columns[name] = mean if name == "stay" else on_users_clock(model, histories.season, mean)
        columns[f"{name}_sd"] = np.sqrt((means.pop(f"{name} squared") - mean**2).clip(0))
    return pd.DataFrame(columns | means | (time_in_states(fit) if model.chain and len(model.chain.levels) > 1 else {}))
