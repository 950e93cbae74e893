"""Wu et al.'s analysis of mallards at a stopover site (section 6).

The ringing records are not public. Without files, the data are simulated from the paper's Table 2.
Your own captures need the columns id, date and condition, and your occasions date, pc1, pc2 and pc3.
"""

import numpy as np
import pandas as pd
from options import parser, sampling
from wu_priors import against_last, wu_model

import torchcr as cr

options = parser(__doc__)
options.add_argument("--files", nargs=2, metavar=("CAPTURES", "OCCASIONS"))
options.add_argument("--rows", type=int, default=2000, help="the paper's M, an upper limit on N")
arguments = options.parse_args()

weather = ["pc1", "pc2", "pc3"]
at_arrival = [f"arrival_{name}" for name in weather]
table_2 = {
    "N": 787,
    "survival[Intercept]": 1.244,
    "survival[condition]": 0.110,
    **dict(zip([f"capture[{name}]" for name in weather], [-0.049, -0.014, 0.124], strict=True)),
    **dict(zip([f"arrival[{name}]" for name in at_arrival], [-0.154, 0.019, -0.290], strict=True)),
    "capture_sd[s(time)]": 0.101**0.5,
    "condition[initial_mean]": 10.70,
    "condition[initial_variance]": 0.957,
    "condition[mean]": 9.79,
    "condition[rate]": 0.0895,
    "condition[variance]": 0.214,
}

if arguments.files:
    occasions = pd.read_csv(arguments.files[1])
else:
    occasions = pd.DataFrame(np.random.default_rng(arguments.seed).normal(size=(77, 3)), columns=weather)
    occasions["date"] = pd.date_range("2011-10-01", "2011-12-16")
occasions[at_arrival] = against_last(occasions[weather])

if arguments.files:
    data, truth = cr.read_captures(arguments.files[0], occasions=occasions), None
else:
    generating = wu_model("condition", 10.0, weather, at_arrival, arguments.rows)
    data, truth = cr.simulate(generating, occasions, table_2, seed=arguments.seed)

model = wu_model("condition", data.to_frame()["condition"].mean(), weather, at_arrival, arguments.rows)
fit = cr.fit(model, data, **sampling(arguments))
table = fit.summary().loc[[*table_2, "stay[seen]"], ["mean", "sd", "q2.5", "q97.5"]]
print((table if truth is None else table.assign(simulated_truth=truth)).to_string())
