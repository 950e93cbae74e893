"""Studies simulated without the package, so that any assumption of a model can be broken."""

import warnings

import numpy as np
import pandas as pd

import torchcr as cr


def captures(
    seed=0, animals=600, occasions=8, arrival=None, survival=lambda **_: 0.75, capture=lambda **_: 0.4, mass_sd=None
):
    """A row for each capture, and who was present, (animal, occasion).

    `survival` and `capture` take t, hidden (0 or 1 for each animal), before and last by keyword.
    """
    rng = np.random.default_rng(seed)
    weights = np.ones(occasions) if arrival is None else np.array(arrival, dtype=float)
    arrives, hidden = rng.choice(occasions, animals, p=weights / weights.sum()), rng.integers(2, size=animals)
    present, caught = np.zeros((2, animals, occasions), dtype=bool)
    mass, here = np.full((animals, occasions), 20.0), np.zeros(animals, dtype=bool)
    for t in range(occasions):
        state = {"t": t, "hidden": hidden, "before": caught.any(1), "last": caught[:, t - 1]}
        present[:, t] = here = here | (arrives == t)
        caught[:, t] = here & (rng.random(animals) < capture(**state))
        here = here & (rng.random(animals) < survival(**state))
        mass[:, t] = 20 + 0.6 * (mass[:, t - 1] - 20) + (mass_sd or 0) * rng.normal(size=animals) * (0.8 if t else 1)
    animal, t = np.nonzero(caught)
    table = pd.DataFrame({"id": animal.astype(str), "time": t + 1})
    return (table.assign(mass=mass[animal, t]) if mass_sd else table), present


def closed_captures(**options):
    return captures(arrival=[1, 0, 0, 0, 0, 0, 0, 0], survival=lambda **_: 1.0, **options)[0]


def quick_fit(model, data, **options):
    data = cr.read_captures(data) if isinstance(data, pd.DataFrame) else data
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not converged", cr.FitWarning)
        return cr.fit(model, data, **{"seed": 1, "chains": 4, "draws": 30, "progress": False} | options)
