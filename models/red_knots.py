"""Pelton et al.'s (2022) model for the red knots of Kiawah Island: weekly resightings, and scans of the marked share.

The histories have a 0/1 column for each of 13 weeks. The scans have the columns `week`, `marked` and `checked`.
Without the two files, the data are simulated.
"""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from options import parser, sampling
from scipy.stats import binom

import torchcr as cr

WEEKS = np.arange(1, 14)
# The first two weeks share a resighting probability, and so do the last two, or the ends would not be identified.
OCCASIONS = pd.DataFrame({"time": WEEKS, "period": WEEKS.clip(2, 12)})
# The authors give each of M rows a uniform chance of entering in each week. The share that never enters is then a
# product of 13 uniforms, whose logarithm is minus a Gamma(13, 1), and N is M times the rest. That prior leans far
# towards a large N. Theirs also tilts the arrivals towards the early weeks, where ours stay Dirichlet(1).
ROWS = 817
steps = [dist.transforms.AffineTransform(0.0, -1.0), dist.transforms.ExpTransform()]
ENTERED = dist.TransformedDistribution(dist.Gamma(13.0, 1.0), [*steps, dist.transforms.AffineTransform(ROWS, -ROWS)])
# The birds were marked long before, so any sighting can be a first: every week is a capture occasion.
MODEL = cr.JollySeber(
    arrival="~ occasion",
    survival="~ 1",
    capture="~ factor(period)",
    marked="~ (1|occasion)",
    max_N=ROWS - 1,
    priors={"N": ENTERED, "marked_sd[1|occasion]": dist.Uniform(0.0, 10.0)},
)


def read(histories, scans):
    return cr.read_captures(histories, occasions=OCCASIONS, scans=scans)


def authors_passage(fit):
    """The mean passage with that tilt too, by importance weights on the draws.

    With ψ entering, and B_t of those before week t, their prior is ψ^12 / Π (1 − ψ B_t) · Binomial(N | M, ψ).
    """
    total, passage = (fit.posterior[name].to_numpy().ravel() for name in ("N", "passage"))
    shares = fit.posterior["arrival_share"].to_numpy().reshape(len(total), -1)
    entering, before = np.linspace(0.005, 0.995, 199)[:, None], shares.cumsum(1) - shares
    theirs = binom.pmf(total, ROWS, entering) * entering**12 / (1 - entering[..., None] * before).prod(2)
    return np.average(passage, weights=theirs.sum(0) / ENTERED.log_prob(torch.tensor(total)).exp().numpy())


def simulated(seed):
    design = read(pd.DataFrame({"ch": ["1" * 13]}), pd.DataFrame({"occasion": WEEKS, "marked": 0, "checked": 1500}))
    parameters = {"N": 370, "survival[Intercept]": 2.5, "capture[Intercept]": -1.7, "marked[Intercept]": -3.8}
    return cr.simulate(cr.JollySeber(arrival="~ 1", marked="~ 1"), design, parameters, seed=seed)[0]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("histories", nargs="?")
    options.add_argument("scans", nargs="?")
    arguments = options.parse_args()
    if arguments.histories and not arguments.scans:
        options.error("give the scans after the histories")
    data = read(arguments.histories, arguments.scans) if arguments.histories else simulated(arguments.seed)
    fit = cr.fit(MODEL, data, **sampling(arguments))
    print(fit)
    print(f"With the authors' prior on the arrivals as well, the mean passage is {authors_passage(fit):,.0f}.")
    days = 7 * fit.summary().loc["stay[seen]"]
    print(f"The birds seen stayed {days['mean']:.1f} days on average ({days['q2.5']:.1f} to {days['q97.5']:.1f}).")
