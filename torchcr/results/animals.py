"""What is known of each animal seen."""

import numpy as np
import pandas as pd
import torch

from torchcr.inference.memory import batch_size, in_batches
from torchcr.population.attendance import Attendance
from torchcr.results.clock import on_users_clock
from torchcr.results.record import FitData
from torchcr.results.states.animals import time_in_states

_TIMES = ("arrival", "departure", "stay")
_DRAWS = 100  # over which a chance that is exact given the parameters is averaged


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
    table = pd.DataFrame(columns | means | (time_in_states(fit) if model.chain and len(model.chain.levels) > 1 else {}))
    return _in_every_season(fit, table) if model.between else table


def _in_every_season(fit: FitData, visits: pd.DataFrame) -> pd.DataFrame:
    """A row for each animal and season, seen in it or not, with the chances that it was alive and that it attended."""
    assert fit.built.between is not None
    links, attendance = fit.built.between.links, Attendance(fit.collapsed.likelihood)
    values = fit.thinned(min(_DRAWS, len(next(iter(fit.values.values())))))
    with torch.no_grad():
        sums = sum(map(attendance, in_batches(values, batch_size(attendance.numbers_per_chain))))
    alive, attending, *by_state = (np.asarray(sums) / len(values["N"])).clip(0, 1).reshape(len(np.asarray(sums)), -1)
    study = links.data.seasons[0]
    table = visits.set_index(links.animal * len(study.occasions) + links.season).reindex(range(len(alive)))
    table["season"], table["id"] = np.tile(study.occasions, len(study.ids)), study.ids.repeat(len(study.occasions))
    table["detections"] = table["detections"].fillna(0).astype(int)
    table.insert(3, "alive", alive)
    table.insert(4, "attending", attending)
    if chain := fit.built.between.chain:
        for level, chance in zip(chain.levels, by_state, strict=True):
            table[f"P({chain.label}={level})"] = chance
    return table
