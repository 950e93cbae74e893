"""Royle's model for Nichols's meadow voles: two responses to capture, and body mass.

The file has a 0/1 column for each occasion and a column `mass`, in grams. Without one, the data are simulated.
"""

import pyro.distributions as dist
from options import parser, sampling

import torchcr as cr

vague = dist.Normal(0.0, 1000**0.5)
coefficients = [f"capture[{term}]" for term in ("Intercept", "caught_before", "caught_last", "mass")]
MODEL = cr.Closed(
    capture="~ caught_before + caught_last + mass",
    max_N=150,
    priors={
        **dict.fromkeys(coefficients, vague),
        # The paper's vague prior is on standardised mass, and so is some 400 g wide.
        "mass[mean]": dist.Normal(40.0, 400.0),
        # The paper puts Gamma(0.001, 0.001) on the precision.
        "mass[sd]": dist.TransformedDistribution(dist.Gamma(0.001, 0.001), [dist.transforms.PowerTransform(-0.5)]),
    },
)

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("file", nargs="?")
    arguments = options.parse_args()
    if arguments.file:
        data = cr.read_captures(arguments.file)
    else:
        parameters = dict(zip(coefficients, [-3.3, 0.35, 0.17, 0.085], strict=True))
        parameters |= {"N": 64, "mass[mean]": 39.5, "mass[sd]": 13.4}
        data, _ = cr.simulate(MODEL, 5, parameters, seed=arguments.seed)
    print(cr.fit(MODEL, data, **sampling(arguments)))
