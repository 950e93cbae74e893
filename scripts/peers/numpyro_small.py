"""The voles and the dippers in NumPyro, with everything latent summed out.

python numpyro_small.py voles|dippers FILE DRAWS OUT.npz
"""

import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import nuts
import studies
from jax.nn import sigmoid


def voles(caught, mass):
    previous = np.pad(caught, ((0, 0), (1, 0)))[:, :-1]
    design = np.stack(np.broadcast_arrays(1.0, previous.cumsum(1) > 0, previous, mass[:, None]), 2)
    scores, weights = np.polynomial.hermite_e.hermegauss(24)

    def model():
        capture = numpyro.sample("capture", dist.Normal(0, 2.5).expand([4]))
        mean, sd = numpyro.sample("mean", dist.Normal(0, 2.5)), numpyro.sample("sd", dist.LogNormal(0, 1))
        numpyro.sample("mass", dist.Normal(mean, sd), obs=mass)
        numpyro.sample("caught", dist.Bernoulli(logits=design @ capture), obs=caught)
        never = sigmoid(-capture[0] - capture[3] * (mean + sd * scores)) ** caught.shape[1] @ weights / weights.sum()
        numpyro.factor("N", -len(caught) * jnp.log(numpyro.deterministic("ever_seen", 1 - never)))

    return model, {"capture": np.zeros(4), "mean": 0.0, "sd": 1.0}


def dippers(caught):
    (first, last), (seen, years) = studies.first_and_last(caught), caught.shape
    intervals, catches = (last - first).sum(), caught.sum()

    def model():
        survival, capture = (numpyro.sample(name, dist.Uniform(0, 1)) for name in ("survival", "capture"))
        arrival = numpyro.sample("arrival", dist.Dirichlet(np.ones(years)))
        unmarked, backward = [arrival[0]], [1.0]
        for year in range(1, years):
            unmarked.append(arrival[year] + unmarked[-1] * (1 - capture) * survival)
            backward.insert(0, 1 - survival + survival * (1 - capture) * backward[0])
        unmarked, backward = jnp.array(unmarked), jnp.array(backward)
        total = np.bincount(first, minlength=years) @ jnp.log(unmarked) + np.bincount(last) @ jnp.log(backward)
        total += intervals * jnp.log(survival) + catches * jnp.log(capture)
        total += (intervals + seen - catches) * jnp.log1p(-capture)
        ever_seen = numpyro.deterministic("ever_seen", unmarked.sum() * capture)
        numpyro.factor("histories", total - seen * jnp.log(ever_seen))

    return model, {"survival": 0.5, "capture": 0.5, "arrival": np.full(years, 1 / years)}


study, path, draws, out = sys.argv[1:]
arrays = studies.voles(path) if study == "voles" else (studies.dippers(path),)
model, start = (voles if study == "voles" else dippers)(*arrays)
nuts.sample(model, start, int(draws), start, len(arrays[0]), 0, out)
