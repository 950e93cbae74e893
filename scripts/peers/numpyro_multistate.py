"""The geese in NumPyro, on the multistate m-array: survival by site, constant capture, and torchcr's default priors.

python numpyro_multistate.py FILE DRAWS OUT.npz
"""

import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import nuts
import studies
from jax.nn import sigmoid, softmax

path, draws, out = sys.argv[1:]
again, never = studies.multistate_m_array(path)
intervals, states, _ = again.shape
origin, destination = np.nonzero(1 - np.eye(states))


def model():
    logistic = dist.Logistic(0, 1)
    survival = numpyro.deterministic("survival", sigmoid(numpyro.sample("s", logistic.expand([states]))))
    capture = numpyro.deterministic("capture", sigmoid(numpyro.sample("p", logistic)))
    logits = (
        jnp.zeros((states, states)).at[origin, destination].set(numpyro.sample("m", logistic.expand([len(origin)])))
    )
    step = survival[:, None] * numpyro.deterministic("moves", softmax(logits))
    # Nothing varies with time, so releases are pooled by the gap to their next capture, or by the occasions left.
    by_gap = [step * capture]
    for _ in range(1, intervals):
        by_gap.append((1 - capture) * step @ by_gap[-1])
    cells = jnp.stack(by_gap)
    numpyro.factor("m-array", (again * jnp.log(cells)).sum() + (never * jnp.log1p(-cells.sum(2).cumsum(0))).sum())


start = {"s": np.zeros(states), "p": 0.0, "m": -np.ones(len(origin))}
found = nuts.draws_of(model, start, int(draws))
np.savez(out, **{name: found[name] for name in ("survival", "capture", "moves")})
