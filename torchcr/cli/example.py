"""The example study: simulated mallards, with the size and fitted values of Wu et al.'s Table 2."""

import numpy as np
import pandas as pd

from torchcr.data.captures import Captures
from torchcr.model.families import JollySeber
from torchcr.run.simulation.simulate import simulate

MODEL = JollySeber(arrival="~ pc1 + pc2 + pc3", survival="~ condition", capture="~ pc1 + pc2 + pc3 + s(time)")
_WEATHER = ("pc1", "pc2", "pc3")
PARAMETERS = {
    "N": 787,
    "survival[Intercept]": 1.244,
    "survival[condition]": 0.110,
    # The paper's capture formula has no intercept or trend, and its spline has another scale: these three are ours.
    "capture[Intercept]": -0.5,
    "capture[time]": 0.0,
    "capture_sd[s(time)]": 2.0,
    **{f"capture[{name}]": slope for name, slope in zip(_WEATHER, (-0.049, -0.014, 0.124), strict=True)},
    **{f"arrival[{name}]": slope for name, slope in zip(_WEATHER, (-0.154, 0.019, -0.290), strict=True)},
    "condition[mean]": 9.79,
    "condition[rate]": 0.0895,
    "condition[variance]": 0.214,
    "condition[initial_mean]": 10.70,
    "condition[initial_variance]": 0.957,
}


def simulated_mallards(seed: int) -> tuple[Captures, pd.Series]:
    days = pd.date_range("2011-10-01", "2011-12-16")
    weather = np.random.default_rng(seed).normal(size=(len(days), len(_WEATHER))).round(3)
    return simulate(MODEL, pd.DataFrame(weather, columns=list(_WEATHER)).assign(date=days), PARAMETERS, seed=seed)
