"""Tiny multistate studies, each written twice: as a torchcr model, and by hand for a list of every path.

The enumeration shares no code with the package.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.linalg import expm
from scipy.special import expit, softmax
from scipy.stats import norm

import torchcr as cr
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import Resolution
from torchcr.model.model import Model

EQUAL, UNEVEN = [0.0, 1.0, 2.0, 3.0, 4.0], [0.0, 1.0, 3.0, 4.0, 4.5]
WIND = [0.3, -1.0, 0.8, 0.1, -0.4]


class Animal(NamedTuple):
    history: str  # of states, 0, and ? for a capture with no state
    sex: str | None = "F"
    lost: bool = False
    mass: float = 0.0


RECORDED = [
    Animal("A0000"),
    Animal("AB0C0", "M"),
    Animal("0B00B"),
    Animal("0C0A0", "M", lost=True),
    Animal("000B0", None),
    Animal("A000C", "M"),
    Animal("0AA00"),
    Animal("C00C0"),
    Animal("0A0?C", "M"),
    Animal("B?0?0", None),
    Animal("A??00", lost=True),
]
UNRECORDED_FIRST = [*RECORDED, Animal("0?000", "M"), Animal("?00B?"), Animal("0??0A", None), Animal("0?000", lost=True)]


@dataclass
class Paths:
    """Each function takes t, state, age, before, last, sex and mass by keyword, as far as they apply."""

    times: list
    survival: Callable
    capture: Callable
    moves: Callable  # the matrix for the interval after t
    entry: Callable | None  # the chance of entering on t in a state; None to condition on the first capture
    levels: str = "ABC"
    from_marking: bool = False
    sexes: dict = field(default_factory=dict)
    masses: Callable | None = None  # the density of mass

    def of(self, animal):
        """The probability of the history with each path, which has -1 outside the stay."""
        found = {}
        sexes = {sex: share for sex, share in self.sexes.items() if animal.sex in (None, sex)} or {None: 1.0}
        for arrival, departure in combinations_with_replacement(range(len(self.times)), 2):
            if self._allows(animal, arrival, departure):
                codes = animal.history[arrival : departure + 1]
                choices = [[self.levels.index(c)] if c in self.levels else range(len(self.levels)) for c in codes]
                for states in product(*choices):
                    path = (-1,) * arrival + states + (-1,) * (len(self.times) - 1 - departure)
                    found[path] = sum(w * self._chance(animal, sex, arrival, states) for sex, w in sexes.items())
        return found

    def never_seen(self):
        blank = "0" * len(self.times)
        if not self.masses:
            return self.of(Animal(blank, None))
        masses, weights = np.polynomial.hermite_e.hermegauss(12)
        each = [self.of(Animal(blank, None, mass=mass)) for mass in masses]
        weights = weights / np.sqrt(2 * np.pi) / norm.pdf(masses)
        return {path: weights @ [chances[path] for chances in each] for path in each[0]}

    def _allows(self, animal, arrival, departure):
        seen = [t for t, code in enumerate(animal.history) if code != "0"]
        if not seen:
            return True
        leaves = departure == seen[-1] if animal.lost else departure >= seen[-1]
        return leaves and (arrival == seen[0] if self.from_marking else arrival <= seen[0])

    def _chance(self, animal, sex, arrival, states):
        history, departure = animal.history, arrival + len(states) - 1
        chance = self.entry(t=arrival, state=states[0]) if self.entry else 1.0
        chance *= self.masses(animal.mass) if self.masses else 1.0
        for t, state in enumerate(states, arrival):
            given = {"t": t, "state": state, "age": t - arrival, "sex": sex, "mass": animal.mass}
            if not (self.from_marking and t == arrival):
                p = self.capture(before=bool(history[:t].strip("0")), last=t > 0 and history[t - 1] != "0", **given)
                chance *= 1 - p if history[t] == "0" else p
            if t < len(self.times) - 1 and not (animal.lost and t == departure):
                s = self.survival(**given) ** (self.times[t + 1] - self.times[t])
                chance *= 1 - s if t == departure else s * self.moves(**given)[state, states[t + 1 - arrival]]
        return chance


@dataclass
class Study:
    spec: object
    parameters: dict
    paths: Paths
    animals: list

    def data(self):
        rows = [
            {"id": f"a{i:03}", "time": self.paths.times[t], "state": code, "sex": animal.sex, "mass": animal.mass}
            | {"lost": int(animal.lost and t == len(animal.history.rstrip("0")) - 1)}
            for i, animal in enumerate(self.animals)
            for t, code in enumerate(animal.history)
            if code != "0"
        ]
        occasions = pd.DataFrame({"time": self.paths.times, "wind": WIND})
        return cr.read_captures(pd.DataFrame(rows), occasions=occasions, states=True)

    def likelihood(self, level=0):
        model = Model(self.spec, self.data(), torch.device("cpu"))
        return Likelihood(model, Resolution(level)), model.given(self.parameters, torch.Generator())


LOGITS = np.array([[0.0, -0.6, -1.5], [0.4, 0.0, -0.2], [-1.0, 0.7, 0.0]])
MOVES = {f"transition[from={a}:to={b}]": LOGITS[i, j] for i, a in enumerate("ABC") for j, b in enumerate("ABC")}
OFF_DIAGONAL = 1 - np.eye(3)
START, LATER = [0.5, 0.3, 0.2], [0.1, 0.3, 0.6]
SHARES = {f"state_share[{level}]": share for level, share in zip("ABC", START, strict=True)}
SHARES |= {f"state_arrival_share[{level}]": share for level, share in zip("ABC", LATER, strict=True)}
SEXES = {"F": 0.35, "M": 0.65}
PARAMETERS = MOVES | SHARES | {f"sex_share[{sex}]": share for sex, share in SEXES.items()}
PARAMETERS |= {"survival[Intercept]": 0.9, "survival[state=B]": -0.7, "survival[state=C]": 0.5, "arrival[wind]": 0.7}
PARAMETERS |= {"capture[Intercept]": -0.3, "capture[state=B]": 0.8, "capture[state=C]": -0.6, "capture[wind]": 0.5}
PARAMETERS |= {"capture[caught_before]": 0.4, "capture[caught_last]": -0.9, "transition[wind]": 0.6}
PARAMETERS |= {"transition[sex=M]": -0.8, "transition[age]": 0.3, "transition[mass]": 0.5}
PARAMETERS |= {"mass[mean]": 0.0, "mass[sd]": 1.0}


def _by_state(state, **_):
    return expit(0.9 + (0.0, -0.7, 0.5)[state])


def _caught(t, state, **_):
    return expit(-0.3 + (0.0, 0.8, -0.6)[state] + 0.5 * WIND[t])


def _steps(shift=lambda **_: 0.0):
    return lambda **given: softmax(LOGITS + shift(**given) * OFF_DIAGONAL, 1)


def _rates(shift=lambda **_: 0.0, possible=OFF_DIAGONAL):
    def moves(t, **given):
        rates = np.exp(LOGITS + shift(t=t, **given)) * possible  # the median interval is 1
        return expm((rates - np.diag(rates.sum(1))) * np.diff(UNEVEN)[t])

    return moves


def _arriving(times):
    gaps = np.diff(times)
    shares = softmax(np.log([np.median(gaps), *gaps]) + 0.7 * np.array(WIND))
    return lambda t, state: shares[t] * (*(LATER if t else START), 0.0)[state]


def _open(transition="~ 1", **options):
    options = {"arrival": "~ wind", "survival": "~ state", "capture": "~ state + wind"} | options
    return cr.JollySeber(**{"covariates": {"state": cr.MarkovChain(transition)}} | options)


_CJS = cr.CormackJollySeber(survival="~ state", capture="~ state + wind")
_AWAY = np.array([[0.5, 0.1, 0.1, 0.3], [0.2, 0.4, 0.2, 0.2], [0.1, 0.2, 0.6, 0.1], [0.3, 0.1, 0.2, 0.4]])
_FIXED = np.array([[0.75 * expit(0.6), 0.75 * expit(-0.6), 0.25], [expit(0.2), 0.0, expit(-0.2)], [0.0, 0.0, 0.0]])
_FIXED[2] = softmax(LOGITS[2])
_WEIGHED = [
    animal._replace(mass=mass) for animal, mass in zip(UNRECORDED_FIRST, np.linspace(-1.6, 1.6, 15), strict=True)
]

STUDIES = {
    "recaptures, constant in time": Study(
        cr.CormackJollySeber(survival="~ state", capture="~ state"),
        PARAMETERS,
        Paths(
            EQUAL, _by_state, lambda state, **_: expit(-0.3 + (0, 0.8, -0.6)[state]), _steps(), None, from_marking=True
        ),
        RECORDED,
    ),
    "recaptures, uneven intervals": Study(
        _CJS, PARAMETERS, Paths(UNEVEN, _by_state, _caught, _rates(), None, from_marking=True), RECORDED
    ),
    "recaptures, some first states unrecorded": Study(
        _CJS,
        PARAMETERS,
        Paths(EQUAL, _by_state, _caught, _steps(), lambda t, state: START[state], from_marking=True),
        UNRECORDED_FIRST,
    ),
    "recaptures, moves by age, as in MARK at uneven intervals": Study(
        cr.CormackJollySeber(covariates={"state": cr.MarkovChain("~ from:to + I(age > 1.2)", continuous=False)}),
        PARAMETERS | {"transition[age > 1.2]": 0.9},
        Paths(
            UNEVEN,
            lambda **_: expit(0.9),
            lambda **_: expit(-0.3),
            _steps(lambda age, **_: 0.9 * (age > 0)),
            None,
            from_marking=True,
        ),
        RECORDED,
    ),
    "open": Study(_open(), PARAMETERS, Paths(EQUAL, _by_state, _caught, _steps(), _arriving(EQUAL)), UNRECORDED_FIRST),
    "open, uneven, with rates by sex and wind, and responses to capture": Study(
        _open("~ from:to + sex + wind", capture="~ state + caught_before + caught_last"),
        PARAMETERS,
        Paths(
            UNEVEN,
            _by_state,
            lambda state, before, last, **_: expit(-0.3 + (0, 0.8, -0.6)[state] + 0.4 * before - 0.9 * last),
            _rates(lambda t, sex, **_: 0.6 * WIND[t] - 0.8 * (sex == "M")),
            _arriving(UNEVEN),
            sexes=SEXES,
        ),
        UNRECORDED_FIRST,
    ),
    "open, uneven, with a move ruled out": Study(
        _open(fixed={"state_transition[A,C]": 0}),
        PARAMETERS,
        Paths(UNEVEN, _by_state, _caught, _rates(possible=OFF_DIAGONAL - np.eye(3, k=2)), _arriving(UNEVEN)),
        UNRECORDED_FIRST,
    ),
    "open, with a fixed move and a forced one": Study(
        _open(fixed={"state_transition[A,C]": 0.25, "state_transition[B,B]": 0}),
        PARAMETERS,
        Paths(EQUAL, _by_state, _caught, lambda **_: _FIXED, _arriving(EQUAL)),
        UNRECORDED_FIRST,
    ),
    "open, with an unobservable state": Study(
        _open(survival="~ 1", fixed={"capture_probability[state=U]": 0}),
        {name: value for name, value in PARAMETERS.items() if name not in MOVES}
        | {f"state_transition[{a},{b}]": _AWAY[i, j] for i, a in enumerate("ABCU") for j, b in enumerate("ABCU")},
        Paths(
            EQUAL,
            lambda **_: expit(0.9),
            lambda t, state, **_: _caught(t, state) if state < 3 else 0.0,
            lambda **_: _AWAY,
            _arriving(EQUAL),
            "ABCU",
        ),
        UNRECORDED_FIRST,
    ),
    "open, with arrival by state": Study(
        _open(arrival="~ wind + state:wind"),
        PARAMETERS | {"arrival[state=B:wind]": -1.0, "arrival[state=C:wind]": 0.4},
        Paths(
            EQUAL,
            _by_state,
            _caught,
            _steps(),
            lambda t, state: START[state] * softmax((0.7, -0.3, 1.1)[state] * np.array(WIND))[t],
        ),
        UNRECORDED_FIRST,
    ),
    "closed, with moves by mass": Study(
        cr.Closed(capture="~ state + wind", covariates={"state": cr.MarkovChain("~ from:to + mass")}),
        PARAMETERS,
        Paths(
            EQUAL,
            lambda **_: 1.0,
            _caught,
            _steps(lambda mass, **_: 0.5 * mass),
            lambda t, state: START[state] * (t == 0),
            masses=norm.pdf,
        ),
        _WEIGHED,
    ),
}
