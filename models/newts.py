"""Matechou & Caron's (2017) analysis of great crested newts at breeding ponds (section 3.1), with the paper's settings.

The captures have a column `sex`. The occasions are 22 weeks, with the columns `time` and `traps` (6 or 8).
Without the two files, the data are simulated.
"""

import numpy as np
import pandas as pd
import pyro.distributions as dist
from options import parser, sampling

import torchcr as cr

COEFFICIENTS = ["survival[Intercept]", "survival[week_score]", "capture[Intercept]", "capture[eight_traps]"]
MODEL = cr.JollySeber(
    # The paper counts time from 1, so its centre of 11 lies 10 after the first occasion.
    arrival=cr.GammaProcess(centre=10, kappa=0.01, shape=4, rate=1),
    survival="~ week_score",
    capture="~ eight_traps",
    covariates={"sex": cr.Categorical()},
    priors=dict.fromkeys(COEFFICIENTS, dist.Normal(0.0, 1.0)),
)


def with_covariates(occasions):
    week = occasions["time"]
    return occasions.assign(week_score=(week - week.mean()) / week.std(), eight_traps=(occasions["traps"] == 8) * 1)


def simulated(seed):
    """About 30 newts, nearly half of them there at the start. The sexes do not differ."""
    occasions = pd.DataFrame({"time": np.arange(1, 23), "traps": np.repeat([6, 8], [14, 8])})
    waves = {"mean": [-1, 5, 8.5], "sd": [0.7, 1.2, 1.2], "share": [0.47, 0.33, 0.2]}
    parameters = {f"arrival_group_{what}[{j + 1}]": x for what, each in waves.items() for j, x in enumerate(each)}
    parameters |= dict(zip(COEFFICIENTS, [2.6, -1.8, -0.45, 0.05], strict=True))
    parameters |= {"N": 32, "sex_share[F]": 0.5, "sex_share[M]": 0.5}
    return cr.simulate(MODEL, with_covariates(occasions), parameters, seed=seed)[0]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--files", nargs=2, metavar=("CAPTURES", "OCCASIONS"))
    arguments = options.parse_args()
    if arguments.files:
        data = cr.read_captures(arguments.files[0], occasions=with_covariates(pd.read_csv(arguments.files[1])))
    else:
        data = simulated(arguments.seed)
    fit = cr.fit(MODEL, data, **sampling(arguments))
    print(fit)
    print(fit.animals().round(1).to_string(index=False))
