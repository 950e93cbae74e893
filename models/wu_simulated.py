"""Wu et al.'s simulated example (section 5): 8,000 animals on 77 occasions, with a covariate that changes."""

import numpy as np
import pandas as pd
from options import parser, sampling
from wu_priors import against_last, wu_model

import torchcr as cr

arguments = parser(__doc__).parse_args()
capture, arrival = {"g1": 1.0, "g2": -0.9, "g3": 0.6}, {"a1": 1.2, "a2": -0.8, "a3": 0.6}
occasions = pd.DataFrame(np.random.default_rng(arguments.seed).normal(size=(77, 6)), columns=[*capture, *arrival])
occasions[list(arrival)] = against_last(occasions[list(arrival)])
occasions["time"] = np.arange(1, 78)
parameters = {
    "N": 8000,
    "survival[Intercept]": 1.8,
    "survival[x]": -0.3,
    **{f"capture[{name}]": slope for name, slope in capture.items()},
    **{f"arrival[{name}]": slope for name, slope in arrival.items()},
    "capture_sd[s(time)]": 0.5,
    "x[initial_mean]": -0.64,
    "x[initial_variance]": 1.37,
    "x[mean]": 0.20,
    "x[rate]": 0.19,
    "x[variance]": 0.36,
}
data, truth = cr.simulate(wu_model("x", 0, [*capture], [*arrival], 12_000), occasions, parameters, seed=arguments.seed)
model = wu_model("x", data.to_frame()["x"].mean(), [*capture], [*arrival], 12_000)
fit = cr.fit(model, data, **sampling(arguments))
table = fit.summary().assign(truth=truth).loc[[*parameters, "stay[seen]"], ["truth", "mean", "sd", "q2.5", "q97.5"]]
print(table.to_string())
