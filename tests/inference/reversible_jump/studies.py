"""Small simulated studies with flocks and groups."""

import numpy as np
import pandas as pd

import torchcr as cr

FLOCKS = {
    f"arrival_group_{what}[{m + 1}]": value
    for what, values in {"share": (0.6, 0.4), "mean": (2.0, 8.0), "sd": (1.0, 0.8)}.items()
    for m, value in enumerate(values)
}
STAYERS = {
    "survival_group_share[1]": 0.6,
    "survival_group_share[2]": 0.4,
    "survival[group=1]": -1.0,
    "survival[group=2]": 2.5,
}
STOPOVER = FLOCKS | STAYERS | {"N": 400, "survival[age]": -0.05, "capture[Intercept]": -0.5, "resight[Intercept]": 0.5}


def occasions(lengths=(12,), counts=True, uneven=False):
    seasons = []
    for season, length in enumerate(lengths):
        kind = np.resize(["capture", "resight", "capture", "none", "resight"], length)
        time = np.arange(length) + uneven * 0.3 * (np.arange(length) % 3)
        unmarked = np.where((kind == "resight") & counts, 0, np.nan)
        seasons.append(pd.DataFrame({"year": 2001 + season, "time": time, "kind": kind, "unmarked": unmarked}))
    return pd.concat(seasons) if len(lengths) > 1 else seasons[0].drop(columns="year")


def stopover(lengths=(12,), uneven=False, counts=True, **options):
    model = cr.JollySeber(**{"arrival": cr.NormalMixture(), "survival": "~ mixture() + age"} | options)
    season = "year" if len(lengths) > 1 else None
    return model, *cr.simulate(model, occasions(lengths, counts, uneven), STOPOVER, season=season, seed=1)
