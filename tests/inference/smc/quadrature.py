"""Small models' exact answers, from a grid over the parameters and every arrival and departure. It shares no code."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

import torchcr as cr

PRIOR_SD = 1.5


def study(histories):
    return cr.read_captures(pd.DataFrame({"ch": ["".join(map(str, row)) for row in histories]}))


def simulated_histories(seed, total, occasions, capture, survival=1.0, first=1.0):
    """`first` is the share present from the start; the rest arrive evenly."""
    random, t = np.random.default_rng(seed), np.arange(occasions)
    arrival = np.where(random.random(total) < first, 0, random.integers(1, occasions, total))[:, None]
    stay = random.geometric(1 - survival, (total, 1)) if survival < 1 else occasions
    caught = (t >= arrival) & (t < arrival + stay) & (random.random((total, occasions)) < capture)
    return caught[caught.any(1)].astype(int)


def grid(dimensions, nodes):
    """The nodes of each parameter, and the log prior mass of each: all are Normal(0, PRIOR_SD)."""
    line = np.linspace(-4.5, 4.5, nodes)
    points = np.array(list(product(line, repeat=dimensions))).T
    return points, (stats.norm.logpdf(points, 0, PRIOR_SD) + np.log(line[1] - line[0])).sum(0)


def closed(histories, largest=None):
    """A lasting response to capture. Gives the log evidence and the mean of N, under 1/N or flat up to `largest`."""
    (intercept, response), log_mass = grid(2, 61)
    (n, occasions), first = histories.shape, histories.argmax(1)
    naive, marked, again = expit(intercept), expit(intercept + response), histories.sum() - n
    log_mass += stats.binom.logpmf(n, n + first.sum(), naive) - _log_choose(n + first.sum(), n)
    chances = (occasions - 1 - first).sum()
    log_mass += stats.binom.logpmf(again, chances, marked) - _log_choose(chances, again)
    total = np.arange(n, (largest or 400) + 1)[:, None]
    prior = -np.log(largest + 1) if largest else -np.log(total)
    joint = log_mass + prior + gammaln(total + 1) - gammaln(total - n + 1) + (total - n) * occasions * np.log1p(-naive)
    return logsumexp(joint), np.exp(logsumexp(joint, b=total) - logsumexp(joint))


def open_population(histories, until, from_marking=False):
    """Constant survival and capture, and arrival "~ first". Gives the log evidence, and posterior means by name."""
    points, log_mass = grid(2, 91) if from_marking else grid(3, 37)
    phi, p, occasions = expit(points[0]), expit(points[1]), histories.shape[1]
    weights = np.array([np.exp(points[-1]) if t == 0 else np.ones_like(p) for t in range(occasions)])
    shares = weights / weights.sum(0)

    def chances(history):
        """Of the history; of that and being present on the latest occasion; and of that and having arrived by then."""
        caught, total = np.flatnonzero(history), np.zeros((3, len(p)))
        for arrival, departure in zip(*np.triu_indices(occasions), strict=True):
            if len(caught) and (
                arrival > caught[0] or departure < caught[-1] or (from_marking and arrival < caught[0])
            ):
                continue
            missed = max(0, min(departure + 1, until) - arrival) - len(caught)
            chance = phi ** (departure - arrival) * (1 - phi) ** (departure < occasions - 1)
            chance = chance * p ** len(caught) * (1 - p) ** missed * (1 / p if from_marking else shares[arrival])
            total += np.outer([1, arrival < until <= departure + 1, arrival < until], chance)
        return total

    seen = histories[histories[:, :until].any(1), :until]
    means = {"present": 0.0}
    for history, count in zip(*np.unique(seen, axis=0, return_counts=True), strict=True):
        whole, present, _ = chances(history)
        log_mass, means["present"] = log_mass + count * np.log(whole), means["present"] + count * present / whole
    if not from_marking:
        n, (never, present, arrived) = len(seen), chances(np.zeros(until))
        log_mass = log_mass + gammaln(n) - n * np.log1p(-never)
        scale = n / (1 - never)
        means = {"present": means["present"] + scale * present, "arrived": n + scale * arrived, "N": scale}
    posterior = np.exp(log_mass - logsumexp(log_mass))
    means |= {"survival[Intercept]": points[0], "capture[Intercept]": points[1]}
    means["capture sd"] = (points[1] - posterior @ points[1]) ** 2
    found = {name: posterior @ value for name, value in means.items()}
    return logsumexp(log_mass), found | {"capture sd": np.sqrt(found["capture sd"])}


def _log_choose(n, k):
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
