"""NumPyro's NUTS as the peers use it: double precision, a dense metric, and a chain on each of two cores."""

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_value

numpyro.set_host_device_count(2)
numpyro.enable_x64()


def draws_of(model, start, draws):
    """By name, (chain, draw, ...)."""
    kernel = NUTS(model, dense_mass=True, max_tree_depth=(7, 10), init_strategy=init_to_value(values=start))
    run = MCMC(kernel, num_warmup=500, num_samples=draws, num_chains=2, progress_bar=False)
    run.run(jax.random.PRNGKey(0))
    return {name: np.asarray(value) for name, value in run.get_samples(group_by_chain=True).items()}


def sample(model, start, draws, reported, seen, extra, path):
    """Save the reported draws, with N = seen + NegBin(seen + extra, ever_seen)."""
    found = draws_of(model, start, draws)
    total = seen + np.random.default_rng(0).negative_binomial(seen + extra, found["ever_seen"])
    np.savez(path, N=total, **{name: found[name] for name in reported})
