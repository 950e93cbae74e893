"""Studies of animals that need not obey the model. They are simulated with NumPy alone, and share no code with torchcr.

Each function takes a generator, and gives a row for each capture and the true value of some rows of the summary.
"""

import numpy as np
import pandas as pd

CLOSED_ANIMALS, CLOSED_OCCASIONS = 500, 5
OPEN_ANIMALS, OPEN_OCCASIONS = 500, 8


def _chance(logit):
    return 1 / (1 + np.exp(-logit))


def _captures(caught, **columns):
    """A column has a value for each animal, or for each animal and occasion."""
    animal, time = np.nonzero(caught)
    values = {name: x[animal, time] if x.ndim == 2 else x[animal] for name, x in columns.items()}
    return pd.DataFrame({"id": [f"a{number}" for number in animal], "time": time + 1, **values})


def _closed(rng, logit, slopes, **columns):
    caught = rng.random((CLOSED_ANIMALS, CLOSED_OCCASIONS)) < _chance(logit - 1.0)[:, None]
    return _captures(caught, **columns), {"N": CLOSED_ANIMALS} | {f"capture[{k}]": b for k, b in slopes.items()}


def _sexes(rng, size):
    male = rng.random(size) < 0.5
    return male, np.where(male, "M", "F")


def sexes_apart(rng, distance):
    """Males are heavier by `distance` standard deviations, and harder to catch for their mass."""
    male, sex = _sexes(rng, CLOSED_ANIMALS)
    mass = (20 + 1.5 * (distance * (male - 0.5) + rng.normal(size=CLOSED_ANIMALS))).round(1)
    of_sex = -0.3 * distance - 0.3
    return _closed(rng, 0.3 * (mass - 20) + of_sex * (male - 0.5), {"mass": 0.3, "sex=M": of_sex}, mass=mass, sex=sex)


def correlated(rng, correlation):
    size, rest = rng.normal(size=(2, CLOSED_ANIMALS))
    mass = (20 + 1.5 * size).round(1)
    wing = (70 + 2 * (correlation * size + np.sqrt(1 - correlation**2) * rest)).round()
    return _closed(rng, 0.5 * (mass - 20) - 0.25 * (wing - 70), {"mass": 0.5, "wing": -0.25}, mass=mass, wing=wing)


def skewed(rng):
    """Lean mass, and a gamma load of fat. The skewness is about 1.2."""
    mass = (17 + 0.5 * rng.normal(size=CLOSED_ANIMALS) + rng.gamma(2, 1.0, CLOSED_ANIMALS)).round(1)
    return _closed(rng, 0.3 * (mass - 19), {"mass": 0.3}, mass=mass)


def bimodal(rng):
    """The sexes are four standard deviations apart, and were not recorded."""
    male, _ = _sexes(rng, CLOSED_ANIMALS)
    mass = (20 + 4 * (male - 0.5) + rng.normal(size=CLOSED_ANIMALS)).round(1)
    return _closed(rng, 0.2 * (mass - 20), {"mass": 0.2}, mass=mass)


def fat_scores(rng):
    fat = rng.choice(6, CLOSED_ANIMALS, p=[0.3, 0.25, 0.2, 0.12, 0.08, 0.05])
    return _closed(rng, 0.3 * (fat - 1.6), {"fat": 0.3}, fat=fat)


def remeasured(rng):
    """A wing is measured at every capture, with a millimetre of error."""
    wing = rng.normal(70, 2, CLOSED_ANIMALS)
    measured = (wing[:, None] + rng.normal(size=(CLOSED_ANIMALS, CLOSED_OCCASIONS))).round()
    return _closed(rng, 0.25 * (wing - 70), {"wing": 0.25}, wing=measured)


def _stopover(rng, arrival, staying, slopes, capture=0.45, **columns):
    """`staying` is the chance of staying on from each occasion, (animal, occasion)."""
    present = np.zeros(staying.shape, dtype=bool)
    for t in range(staying.shape[1]):
        present[:, t] = (arrival == t) | (present[:, t - 1] & (rng.random(len(arrival)) < staying[:, t - 1]))
    caught = present & (rng.random(present.shape) < capture)
    truth = {"N": len(arrival), "stay[all]": present.sum(1).mean()}
    return _captures(caught, **columns), truth | {f"survival[{k}]": b for k, b in slopes.items()}


def _mass(rng, start, first, long_run):
    """It is Normal(first, 1) on the occasion `start`, and then keeps 75% of its distance from `long_run` each step."""
    mass = np.tile((first + rng.normal(size=len(start)))[:, None], OPEN_OCCASIONS)
    for t in range(1, OPEN_OCCASIONS):
        moved = long_run + 0.75 * (mass[:, t - 1] - long_run) + 0.66 * rng.normal(size=len(start))
        mass[:, t] = np.where(start < t, moved, mass[:, t])
    return mass.round(1)


def _arrivals(rng):
    return rng.choice(OPEN_OCCASIONS, OPEN_ANIMALS)


def stopover_of_sexes(rng, distance):
    arrival, (male, sex) = _arrivals(rng), _sexes(rng, OPEN_ANIMALS)
    usual = 20 + distance * (male - 0.5)
    mass = _mass(rng, 0 * arrival, usual, usual)
    staying = _chance(1.2 - 0.4 * (mass - usual[:, None]))
    return _stopover(rng, arrival, staying, {"mass": -0.4, "sex=M": 0.4 * distance}, mass=mass, sex=sex)


def refuelling(rng):
    """Birds arrive lean, fatten, and leave when they are fat."""
    arrival = _arrivals(rng)
    mass = _mass(rng, arrival, 18.0, 21.0)
    return _stopover(rng, arrival, _chance(1.2 - 0.4 * (mass - 19)), {"mass": -0.4}, mass=mass)


def transients(rng, share):
    """This share of the birds leave after their first occasion."""
    staying = np.where(rng.random((OPEN_ANIMALS, 1)) < share, 0.0, np.full(OPEN_OCCASIONS, 0.85))
    return _stopover(rng, _arrivals(rng), staying, {})


def age_classes(rng):
    """Half the birds arrive as juveniles, survive their first year less well, and are then adults."""
    arrival = _arrivals(rng)
    young = (rng.random((OPEN_ANIMALS, 1)) < 0.5) & (np.arange(OPEN_OCCASIONS) == arrival[:, None])
    staying, stage = _chance(-0.5 + 1.5 * ~young), np.where(young, "J", "A")
    return _stopover(rng, arrival, staying, {"stage=A": 1.5}, capture=0.6, stage=stage)
