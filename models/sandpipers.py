"""Matechou et al.'s (2016) model and priors for semipalmated sandpipers: flocks, stayer groups, resightings and counts.

The histories have 1 for a capture, 2 for a resighting and . for an unsampled day. The occasions have the columns
`time`, `kind`, `effort`, `location` and `unmarked`. Without the two files, the data are simulated.
"""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
from options import parser, sampling

import torchcr as cr

FORMULAS = {
    "arrival": cr.NormalMixture(),
    "survival": "~ mixture() + time + age",
    "capture": "~ effort + location",
    "resight": "~ 1",
}


def standardised(occasions):
    return occasions.assign(effort=(occasions["effort"] - occasions["effort"].mean()) / occasions["effort"].std())


def model(occasions):
    """The priors on the number of stayer groups, the shares, the flocks' means and resighting are the defaults."""

    def coefficient(covariates, unit=1.0):
        return dist.Normal(0.0, math.pi / math.sqrt(3 * (covariates + 1)) / unit)

    locations = sorted(occasions["location"].dropna().unique())[1:]
    capture = ["Intercept", "effort", *(f"location={name}" for name in locations)]
    priors = {
        "N": dist.Normal(55_000.0, 10_000.0),
        "arrival_groups": dist.Uniform(0.5, 20.5),
        "arrival_group_sd": dist.Uniform(0.0, 10.0),
        "survival[group]": coefficient(2),
        # The paper's priors are for standardised time and age.
        **dict.fromkeys(["survival[time]", "survival[age]"], coefficient(2, float(occasions["time"].std()))),
        **{f"capture[{term}]": coefficient(len(capture) - 1) for term in capture},
    }
    return cr.JollySeber(**FORMULAS, priors=priors)


def simulated(seed):
    """A study of the paper's size, at about its estimates. Also gives the occasions table."""
    kinds = np.resize(["resight", "capture", "resight", "none", "capture", "resight", "resight", "none"], 38)
    netted, random = kinds == "capture", np.random.default_rng(seed)
    occasions = pd.DataFrame(
        {"time": np.arange(1, 39), "kind": kinds, "unmarked": np.where(kinds == "resight", 0, np.nan)}
    )
    occasions.loc[netted, "effort"] = random.integers(20, 61, netted.sum())
    occasions.loc[netted, "location"] = np.resize(["A", "B", "C"], netted.sum())
    occasions = standardised(occasions)
    flocks = {
        "mean": [2, 8, 14, 20, 26.5, 33],
        "sd": [1.8, 1.6, 1.2, 1, 1, 1.2],
        "share": [0.12, 0.2, 0.25, 0.18, 0.15, 0.1],
    }
    parameters = {f"arrival_group_{what}[{m + 1}]": x for what, each in flocks.items() for m, x in enumerate(each)}
    parameters |= {"survival_group_share[1]": 0.8, "survival[group=1]": 0.55, "survival[time]": -0.059}
    parameters |= {"survival_group_share[2]": 0.2, "survival[group=2]": 3.75, "survival[age]": -0.013}
    parameters |= {"capture[Intercept]": -5.0, "capture[effort]": 0.3, "resight[Intercept]": 0.4, "N": 60_000}
    parameters |= {"capture[location=B]": 0.3, "capture[location=C]": -0.2}
    return cr.simulate(cr.JollySeber(**FORMULAS), occasions, parameters, seed=seed)[0], occasions


def read(histories, occasions):
    occasions = standardised(pd.read_csv(occasions))
    return cr.read_captures(histories, occasions=occasions), occasions


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("histories", nargs="?")
    options.add_argument("occasions", nargs="?")
    arguments = options.parse_args()
    if arguments.histories and not arguments.occasions:
        options.error("give the occasions after the histories")
    data, occasions = (
        read(arguments.histories, arguments.occasions) if arguments.histories else simulated(arguments.seed)
    )
    print(cr.fit(model(occasions), data, **sampling(arguments)))
