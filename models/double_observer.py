"""Royle's model for a double-observer survey, in which larger groups are easier to see.

The file has a row for each group: a 0/1 column for each observer, and `size`. Without one, the data are simulated.
N counts groups, and size[total] the individuals in them.
"""

import pyro.distributions as dist
from options import parser, sampling

import torchcr as cr

vague = dist.Normal(0.0, 1000**0.5)
coefficients = ["capture[occasion=1]", "capture[occasion=2]", "capture[size]"]
MODEL = cr.Closed(
    capture="~ 0 + occasion + size",
    covariates={"size": cr.Poisson(shift=1)},
    max_N=1000,
    priors={**dict.fromkeys(coefficients, vague), "size[rate]": dist.LogNormal(0.0, 1000**0.5)},
)

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("file", nargs="?")
    arguments = options.parse_args()
    if arguments.file:
        data = cr.read_captures(arguments.file)
    else:
        parameters = dict(zip(coefficients, [0.0, 0.6, 0.15], strict=True)) | {"N": 170, "size[rate]": 2.0}
        data, _ = cr.simulate(MODEL, 2, parameters, seed=arguments.seed)
    print(cr.fit(MODEL, data, **sampling(arguments)))
