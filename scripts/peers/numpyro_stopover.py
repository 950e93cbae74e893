"""Wu's model in NumPyro with stays and N summed out, and the covariate integrated on a grid.

python numpyro_stopover.py FOLDER DRAWS OUT.npz
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import nuts
import studies
from jax.nn import log_sigmoid, sigmoid, softmax
from jax.scipy.stats import norm

measured, weather, basis = studies.stopover(sys.argv[1])
caught = ~np.isnan(measured)
seen, days = caught.shape
first, last = studies.first_and_last(caught)
first_x, last_x = (measured[np.arange(seen), day] for day in (first, last))
known_present = (np.arange(days) >= first[:, None]) & (np.arange(days) <= last[:, None])
catches, misses = caught.sum(0), (known_present & ~caught).sum(0)
centre = np.nanmean(measured)
nodes, spacing = np.linspace(centre - 6 * np.nanstd(measured), centre + 6 * np.nanstd(measured), 32, retstep=True)

# Pairs of successive captures, the longest gaps first, so that those still open are always the leading rows.
animal, day = np.nonzero(caught)
pair = np.flatnonzero(np.diff(animal) == 0)
pair = pair[np.argsort(-np.diff(day)[pair], kind="stable")]
gap, from_x, to_x = np.diff(day)[pair], measured[caught][pair], measured[caught][pair + 1]


def model():
    vague, variance_prior = dist.Normal(0, 10), dist.InverseGamma(2.1, 1.1)
    capture = numpyro.sample("capture", vague.expand([4]))
    arrival = softmax(weather @ numpyro.sample("arrival", vague.expand([3])))
    level, slope = numpyro.sample("centred", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    survival = numpyro.deterministic("survival", jnp.array([level - slope * centre, slope]))
    numpyro.factor("survival prior", vague.log_prob(survival).sum())
    smoothing = numpyro.sample("smoothing", variance_prior)
    spline = numpyro.sample("spline", dist.Normal(0, 1).expand([basis.shape[1]])) * jnp.sqrt(smoothing)
    mean, initial_mean = (numpyro.sample(name, dist.Normal(centre, 10)) for name in ("mean", "initial_mean"))
    variance, initial_variance = (numpyro.sample(name, variance_prior) for name in ("variance", "initial_variance"))
    rate = numpyro.sample("rate", dist.Uniform(0.01, 5))

    logit_p = capture[0] + weather @ capture[1:] + basis @ spline
    missed, stationary, kept = sigmoid(-logit_p), variance / (2 * rate), jnp.exp(-rate * jnp.arange(days))
    day_mean = mean + (initial_mean - mean) * kept
    day_sd = jnp.sqrt(stationary + (initial_variance - stationary) * kept**2)

    def moving(x, to):
        return norm.pdf(to, mean + kept[1] * (x - mean), jnp.sqrt(stationary * (1 - kept[1] ** 2)))

    def staying(x):
        return sigmoid(level + slope * (x - centre))

    stays, kernel = staying(nodes), moving(nodes[:, None], nodes) * spacing
    entering = arrival[:, None] * norm.pdf(nodes, day_mean[:, None], day_sd[:, None]) * spacing

    def forward(lingering, today):
        return (today[0] + lingering @ kernel) * today[1] * stays, lingering

    def backward(unseen_later, missed_today):
        return missed_today * (1 - stays + stays * (kernel @ unseen_later)), unseen_later

    lingering = jax.lax.scan(forward, jnp.zeros_like(nodes), (entering, missed))[1]
    unseen_from_start, unseen_later = jax.lax.scan(
        backward, jnp.full(len(nodes), missed[-1]), missed[:-1], reverse=True
    )
    ever_seen = 1 - (entering[0] @ unseen_from_start + (entering[1:] * unseen_later).sum())

    just_come = arrival[first] * norm.pdf(first_x, day_mean[first], day_sd[first])
    total = jnp.log(just_come + (lingering[first] * moving(nodes, first_x[:, None])).sum(1)).sum()
    x, later = last_x[last < days - 1], unseen_later[last[last < days - 1]]
    total += jnp.log1p(staying(x) * ((moving(x[:, None], nodes) * later).sum(1) * spacing - 1)).sum()
    total += jnp.log(staying(from_x)).sum() + jnp.log(moving(from_x[gap == 1], to_x[gap == 1])).sum()
    open_rows = moving(from_x[gap > 1, None], nodes) * (spacing * stays)
    for length in range(2, gap.max() + 1):
        going_on = (gap > length).sum()
        total += jnp.log((open_rows[going_on:] * moving(nodes, to_x[gap == length, None])).sum(1)).sum()
        open_rows = open_rows[:going_on] @ kernel * stays
    total += catches @ log_sigmoid(logit_p) + misses @ log_sigmoid(-logit_p)
    numpyro.factor("histories", total - (seen + 1) * jnp.log(numpyro.deterministic("ever_seen", ever_seen)))


start = {
    "capture": np.array([-0.5, 0, 0, 0]),
    "arrival": np.zeros(3),
    "centred": np.array([2.0, 0]),
    "spline": np.zeros(basis.shape[1]),
    "smoothing": 0.5,
    "mean": centre,
    "initial_mean": centre,
    "variance": 0.3,
    "initial_variance": 1.0,
    "rate": 0.15,
}
reported = ["survival", *(name for name in start if name not in ("centred", "spline"))]
nuts.sample(model, start, int(sys.argv[2]), reported, seen, 1, sys.argv[3])
