"""Animals simulated in continuous time, by code that uses none of the closed forms."""

from typing import NamedTuple

import numpy as np


class Pool(NamedTuple):
    arrival: np.ndarray
    departure: np.ndarray
    present: np.ndarray  # (animal, occasion)
    caught: np.ndarray


def simulate_pool(size, waves, times, hazard, capture, rng):
    """`waves` is (share, mean, sd). `hazard` is (animal or 1, interval), the end ones also holding outside."""
    share, mean, sd = waves
    wave = rng.choice(len(share), size, p=share / share.sum())
    arrival = rng.normal(mean[wave], sd[wave])
    edges = np.concatenate([[-np.inf], times[1:-1], [np.inf]])
    leaves = np.maximum(arrival[:, None], edges[:-1]) + rng.exponential(size=(size, len(edges) - 1)) / hazard
    departure = np.where(leaves < edges[1:], leaves, np.inf).min(1)
    present = (arrival[:, None] < times) & (times < departure[:, None])
    return Pool(arrival, departure, present, present & (rng.random(present.shape) < capture))


def first_caught(wanted, waves, times, hazard, capture, rng):
    """The histories of the first so many animals to be seen, which is how the prior 1/N has data arise."""
    histories = np.zeros((0, len(times)), bool)
    for attempt in range(1, 10):
        caught = simulate_pool(4**attempt * wanted, waves, times, hazard, capture, rng).caught
        histories = np.vstack([histories, caught[caught.any(1)]])
        if len(histories) >= wanted:
            return histories[:wanted]
    raise AssertionError("These waves lie where no animal can be seen.")
