"""Ten summers of broad-tailed hummingbirds, linked by the birds that return: a multi-year stopover model.

Within a summer a bird arrives, stays according to its changing mass, and leaves. Between summers it survives, with a
lower chance after the first, since many are only passing. The file has a row for each capture, with the columns band,
year, date and mass. Without one, the data are simulated.
"""

import pandas as pd
from options import parser, sampling

import torchcr as cr

MODEL = cr.RobustDesign(
    cr.JollySeber(arrival="~ first + day + I(day**2)", survival="~ mass", capture="~ season"),
    between_survival="~ I(age > 1)",
    recruitment="~ first + (1|season)",
)


def simulated(seed: int) -> cr.Captures:
    years = range(2003, 2007)
    dates = [day for year in years for day in pd.date_range(f"{year}-05-20", periods=8, freq="7D")]
    parameters = {"N_total": 600, "recruitment[first]": 0.5, "recruitment_sd[1|season]": 0.2}
    parameters |= {"between_survival[Intercept]": -0.6, "between_survival[age > 1]": 0.7}
    parameters |= {"arrival[first]": 1, "arrival[day]": 0.62, "arrival[day^2]": -0.002}
    parameters |= {"survival[Intercept]": 1.3, "survival[mass]": 0.5, "capture[Intercept]": -0.5}
    parameters |= {f"capture[season={year}]": 0 for year in years[1:]}
    parameters |= {"mass[mean]": 3.6, "mass[rate]": 0.3, "mass[variance]": 0.07}
    parameters |= {"mass[initial_mean]": 3.4, "mass[initial_variance]": 0.05}
    return cr.simulate(MODEL, pd.DataFrame({"date": dates}), parameters, season="year", seed=seed)[0]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("file", nargs="?")
    arguments = options.parse_args()
    data = cr.read_captures(arguments.file, id="band", season="year") if arguments.file else simulated(arguments.seed)
    print(cr.fit(MODEL, data, **sampling(arguments)))
