"""A small simulated study for each kind of likelihood."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchcr.data.captures import Captures
from torchcr.model.arrival.gamma_process import GammaProcess
from torchcr.model.arrival.normal_mixture import NormalMixture
from torchcr.model.families import Closed, CormackJollySeber, Family, JollySeber, RobustDesign
from torchcr.run.simulation.simulate import simulate

_OPEN = {"N": 200, "survival[Intercept]": 1.0, "capture[Intercept]": -0.3}
_ARRIVAL = {"arrival[first]": 1.0}
_MASS = {"mass[mean]": 0.0, "mass[sd]": 1.0}
_CONDITION = {"condition[mean]": 0.0, "condition[rate]": 0.2, "condition[variance]": 0.3, "survival[condition]": 0.5}
_CONDITION |= {"condition[initial_mean]": 0.0, "condition[initial_variance]": 1.0}
_STATES = {"state_transition[A,B]": 0.2, "state_transition[B,A]": 0.3, "state_share[A]": 0.6, "state_share[B]": 0.4}
_WAVES = {
    f"arrival_group_{what}[{wave}]": value
    for what, values in {"share": (0.6, 0.4), "mean": (2.0, 7.0), "sd": (1.0, 0.8)}.items()
    for wave, value in enumerate(values, 1)
}
_BETWEEN = {"N_total": 300, "between_survival[Intercept]": 0.8, "recruitment[first]": 1.0, "emigration[Intercept]": -1}


class Study(NamedTuple):
    model: Family
    parameters: dict[str, float]
    occasions: int = 10
    seasons: int = 1

    def data(self) -> Captures:
        season, time = np.divmod(np.arange(self.seasons * self.occasions), self.occasions)
        design = pd.DataFrame({"time": time + 1} | ({"year": 2001 + season} if self.seasons > 1 else {}))
        return simulate(self.model, design, self.parameters, season="year" if self.seasons > 1 else None, seed=1)[0]


STUDIES = {
    "closed": Study(Closed(), {"N": 80, "capture[Intercept]": -1.2}, 4),
    "closed, with a covariate": Study(
        Closed(capture="~ mass"), {"N": 150, "capture[Intercept]": -0.7, "capture[mass]": 0.5} | _MASS, 5
    ),
    "Cormack-Jolly-Seber": Study(CormackJollySeber(), _OPEN),
    "Jolly-Seber": Study(JollySeber(), _OPEN | _ARRIVAL | {"arrival_sd[1|occasion]": 0.5}),
    "a changing covariate": Study(JollySeber(arrival="~ first", survival="~ condition"), _OPEN | _ARRIVAL | _CONDITION),
    "multistate": Study(
        JollySeber(arrival="~ first", survival="~ state"), _OPEN | _ARRIVAL | _STATES | {"survival[state=B]": -0.5}, 6
    ),
    "robust design": Study(
        RobustDesign(Closed(), emigration="~ 1", recruitment="~ first"), _BETWEEN | {"capture[Intercept]": 0.0}, 3, 5
    ),
    "flocks": Study(JollySeber(arrival=NormalMixture()), _OPEN | _WAVES),
    "gamma process": Study(JollySeber(arrival=GammaProcess()), _OPEN | _WAVES),
}
