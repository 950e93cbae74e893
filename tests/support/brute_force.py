"""History probabilities by listing every arrival and departure. It shares no code with the package."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
from scipy.stats import norm

FINE_NODES = np.linspace(-7, 7, 141)


@dataclass
class Animal:
    history: str
    measured: dict = field(default_factory=dict)  # the changing covariate, by occasion
    traits: dict = field(default_factory=dict)
    lost: bool = False


@dataclass
class Process:
    """`survival` and `capture` take t, x, age, before, last and the traits by keyword, and give probabilities.

    `traits` maps a name to its values, their weights, and its density. `ou` is (α, τ, σ², x0, σ0²).
    `joint` multiplies the traits' density, `shift` moves the process by the traits, and `agrees` says whether an animal
    that arrives on an occasion with some traits could have been recorded as it was.
    """

    times: list
    arrival: Callable
    survival: Callable
    capture: Callable
    traits: dict = field(default_factory=dict)
    ou: tuple | None = None
    from_marking: bool = False
    from_arrival: bool = False
    joint: Callable = lambda **_: 1.0
    shift: Callable = lambda **_: 0.0
    agrees: Callable = lambda animal, arrival, **_: True

    def stays(self, animal):
        """P(history, measurements, arrival, departure), as a matrix over the last two."""
        total = np.zeros((len(self.times),) * 2)
        choices = [
            [(animal.traits[name], density(animal.traits[name]))]
            if name in animal.traits
            else zip(values, weights, strict=True)
            for name, (values, weights, density) in self.traits.items()
        ]
        for choice in product(*choices):
            traits = {name: value for name, (value, _) in zip(self.traits, choice, strict=True)}
            weight = np.prod([weight for _, weight in choice]) * self.joint(**traits)
            for stay in combinations_with_replacement(range(len(self.times)), 2):
                total[stay] += weight * self._stay(animal, traits, *stay)
        return total

    def never_seen(self):
        return self.stays(Animal("0" * len(self.times)))

    def _stay(self, animal, traits, arrival, departure):
        seen = [t for t, code in enumerate(animal.history) if code in "12"]
        if seen and (arrival > seen[0] or departure < seen[-1] or (animal.lost and departure > seen[-1])):
            return 0.0
        if (self.from_marking and arrival != seen[0]) or not self.agrees(animal, arrival, **traits):
            return 0.0
        mass, previous = np.array([1.0 if self.from_marking else self.arrival(**traits)[arrival]]), None
        for t in range(arrival, departure + 1):
            x = np.array([animal.measured[t]]) if t in animal.measured else FINE_NODES if self.ou else np.zeros(1)
            if self.ou:
                width = 1.0 if t in animal.measured else FINE_NODES[1] - FINE_NODES[0]
                mass = mass @ self._density(previous, x, t, self.shift(**traits)) * width
            given = {"t": t, "x": x, "age": self.times[t] - self.times[arrival], **traits}
            if not (self.from_marking and t == arrival):
                p = self.capture(before=bool(seen) and seen[0] < t, last=t - 1 in seen, **given)
                mass = mass * (p if t in seen else 1 - p)
            if t < len(self.times) - 1 and not (animal.lost and t == departure):
                s = self.survival(**given) ** (self.times[t + 1] - self.times[t])
                mass = mass * (s if t < departure else 1 - s)
            previous = x
        return mass.sum()

    def _density(self, previous, x, t, shift):
        mean, rate, variance, start, spread = self.ou
        mean, start = mean + shift, start + shift
        if previous is None:
            elapsed = 0.0 if self.from_marking or self.from_arrival else self.times[t] - self.times[0]
        else:
            start, spread, elapsed = previous, 0.0, self.times[t] - self.times[t - 1]
        kept = np.exp(-rate * elapsed)
        sd = np.sqrt(spread * kept**2 + variance * (1 - kept**2) / (2 * rate))
        return norm.pdf(x, np.reshape(mean + (start - mean) * kept, (-1, 1)), sd)


def normal_trait(mean, sd):
    scores = np.linspace(-6, 6, 25)
    return mean + sd * scores, norm.pdf(scores) * (scores[1] - scores[0]), norm(mean, sd).pdf


def discrete_trait(chances):
    return list(chances), list(chances.values()), chances.get


def as_table(animals, times):
    """A row for each detection."""
    return pd.DataFrame(
        {"id": f"a{i:04}", "time": times[t], "x": animal.measured.get(t), **animal.traits}
        | {"lost": int(animal.lost and t == len(animal.history.rstrip("0.")) - 1)}
        for i, animal in enumerate(animals)
        for t, code in enumerate(animal.history)
        if code in "12"
    )
