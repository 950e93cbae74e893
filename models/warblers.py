"""Matechou & Caron's (2017) analysis of reed warblers at a stopover site (section 3.2), with the paper's settings.

The file has a history of 14 five-day periods for each bird. Without one, the data are simulated.
"""

import pyro.distributions as dist
from options import parser, sampling

import torchcr as cr

DAYS_PER_PERIOD = 5
MODEL = cr.JollySeber(
    # The paper counts time from 1, so its centre of 7 lies 6 after the first occasion.
    arrival=cr.GammaProcess(centre=6, kappa=0.03, shape=4, rate=1),
    priors=dict.fromkeys(["survival[Intercept]", "capture[Intercept]"], dist.Normal(0.0, 1.0)),
)


def simulated(seed):
    """At the paper's estimates: N = 2,957, survival 0.39 and capture 0.21, in five waves."""
    waves = {"mean": [0.2, 3.4, 6.4, 8.3, 11.3], "sd": [0.55] * 5, "share": [0.2, 0.25, 0.25, 0.18, 0.12]}
    parameters = {f"arrival_group_{what}[{j + 1}]": x for what, each in waves.items() for j, x in enumerate(each)}
    parameters |= {"N": 2957, "survival[Intercept]": -0.447, "capture[Intercept]": -1.325}
    return cr.simulate(MODEL, 14, parameters, seed=seed)[0]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("file", nargs="?")
    arguments = options.parse_args()
    data = cr.read_captures(arguments.file) if arguments.file else simulated(arguments.seed)
    fit = cr.fit(MODEL, data, **sampling(arguments))
    print(fit)
    print("\nPercentages by d - b, the paper's Table 1:")
    print((100 * fit.posterior["occasions_present"].mean(["chain", "draw"])).to_pandas().round().astype(int))
    print("\nMean stay in days:")
    print((DAYS_PER_PERIOD * fit.posterior["stay"].mean(["chain", "draw"])).to_pandas().round(1).to_string())
