"""The paper's own check: draw parameters from the prior, simulate a study, and keep those that give the very data.

Nothing here comes from the package.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

KINDS = ["capture", "resight", "capture", "capture"]
HISTORIES, COUNT = ["1211", "0001", "1000"], 1
MOST_ANIMALS, MOST_FLOCKS, MOST_GROUPS = 5, 4, 3
INTERCEPT_SD, AGE_SD, CAPTURE_MEAN, CAPTURE_SD = 3.0, 0.5, 1.5, 0.5
MEAN_AGE = 2.5


def posterior(draws, random):
    """Exact draws, under the summary's names."""
    return pd.concat([_matching(_prior(100_000, random), random) for _ in range(draws // 100_000)])


def _prior(size, random):
    def shares(number, most):
        weights = random.exponential(size=(size, most)) * (np.arange(most) < number[:, None])
        return weights / weights.sum(1, keepdims=True)

    flocks, groups = random.integers(1, MOST_FLOCKS + 1, size), random.integers(1, MOST_GROUPS + 1, size)
    mean, sd = random.uniform(0, 3, (size, MOST_FLOCKS, 1)), random.uniform(0, 0.75, (size, MOST_FLOCKS, 1))
    arrived = (shares(flocks, MOST_FLOCKS)[..., None] * ndtr((np.arange(3) - mean) / sd)).sum(1)
    return {
        "N": random.integers(len(HISTORIES), MOST_ANIMALS + 1, size),
        "arrival_groups": flocks,
        "survival_groups": groups,
        "survival[age]": random.normal(0, AGE_SD, size),
        "capture[Intercept]": random.normal(CAPTURE_MEAN, CAPTURE_SD, size),
        "resight[Intercept]": random.logistic(size=size),
        "arrived": arrived,
        "groups": shares(groups, MOST_GROUPS).cumsum(1),
        "intercepts": random.normal(0, INTERCEPT_SD, (size, MOST_GROUPS)),
    }


def _histories(drawn, random):
    """Each animal's history as a decimal number, and whether it was counted unmarked."""
    shape = (len(drawn["N"]), MOST_ANIMALS)
    arrival, group = ((random.random((*shape, 1)) > drawn[name][:, None]).sum(2) for name in ("arrived", "groups"))
    intercept = np.take_along_axis(drawn["intercepts"], group, 1)
    staying, history, counted = np.arange(MOST_ANIMALS) < drawn["N"][:, None], np.zeros(shape, int), None
    for t, kind in enumerate(KINDS):
        noticed = staying & (arrival <= t) & (random.random(shape) < expit(drawn[f"{kind}[Intercept]"])[:, None])
        if kind == "resight":
            counted = noticed & (history == 0)
        history = 10 * history + (noticed if kind == "capture" else 2 * (noticed & (history > 0)))
        survival = expit(intercept + drawn["survival[age]"][:, None] * (t - arrival + 1 - MEAN_AGE))
        staying &= (arrival > t) | (random.random(shape) < survival)
    return history, counted


def _matching(drawn, random):
    wanted = np.sort([*map(int, HISTORIES), *[0] * (MOST_ANIMALS - len(HISTORIES))])
    same = (np.sort(_histories(drawn, random)[0]) == wanted).all(1)
    drawn = {name: value[same] for name, value in drawn.items()}
    # The model takes the count to be independent of the histories, so it is made of other animals.
    same = _histories(drawn, random)[1].sum(1) == COUNT
    shares = np.diff(drawn["arrived"], prepend=0, append=1)
    columns = {name: value for name, value in drawn.items() if value.ndim == 1}
    return pd.DataFrame(columns | {f"arrival_share[{t + 1}]": share for t, share in enumerate(shares.T)})[same]
