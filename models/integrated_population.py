"""An integrated population model in Pyro: survival from recaptures, joined to yearly counts of the population.

Counts alone give only the growth rate, survival + recruitment. The recaptures give survival, and so recruitment.
The data are simulated.
"""

import argparse

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, Predictive

import torchcr as cr

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--draws", type=int, default=500)
options.add_argument("--seed", type=int, default=1)
arguments = options.parse_args()

YEARS, COUNT_ERROR = 12, 0.1  # the sd of a log count
truth = {"survival": 0.6, "recruitment": 0.45, "first_size": 300.0}
spec = cr.CormackJollySeber()
parameters = {"N": 400, "survival[Intercept]": np.log(0.6 / 0.4), "capture[Intercept]": 0.0}
data, _ = cr.simulate(spec, YEARS, parameters, seed=arguments.seed)
random, sizes = np.random.default_rng(arguments.seed), [int(truth["first_size"])]
for _ in range(YEARS - 1):
    sizes.append(random.binomial(sizes[-1], truth["survival"]) + random.poisson(sizes[-1] * truth["recruitment"]))
counts = torch.tensor(sizes * random.lognormal(0, COUNT_ERROR, YEARS))

recaptures = cr.pyro_model(spec, data)


def integrated() -> None:
    survival = pyro.deterministic("adult_survival", recaptures()["survival_probability"][0])
    recruitment = pyro.sample("recruitment", dist.Uniform(torch.tensor(0.0).double(), 1.5))
    size = pyro.sample("first_size", dist.LogNormal(counts[0].log(), 1.0))
    shocks = pyro.sample("shocks", dist.Normal(torch.zeros(YEARS - 1).double(), 1.0).to_event(1))
    # Binomial survivors and Poisson recruits, as a normal step in the log size, since NUTS needs continuous values.
    growth, variance = survival + recruitment, survival * (1 - survival) + recruitment
    path = [size]
    for shock in shocks:
        path.append(path[-1] * growth * (shock * (variance / path[-1]).sqrt() / growth).exp())
    pyro.sample("counts", dist.LogNormal(torch.stack(path).log(), COUNT_ERROR).to_event(1), obs=counts)


pyro.set_rng_seed(arguments.seed)
kernel = NUTS(integrated, full_mass=True, max_tree_depth=6, init_strategy=pyro.infer.autoguide.init_to_median)
mcmc = MCMC(kernel, arguments.draws, warmup_steps=min(200, arguments.draws))
mcmc.run()
sites = {"survival": "adult_survival", "recruitment": "recruitment", "first_size": "first_size"}
drawn = Predictive(integrated, mcmc.get_samples(), return_sites=list(sites.values()))()
draws = pd.DataFrame({name: drawn[site].flatten().numpy() for name, site in sites.items()})
table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "simulated_truth": truth})
print(table.to_string())
