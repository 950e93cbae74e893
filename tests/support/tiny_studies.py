"""Tiny studies, each written twice: as a torchcr model with parameters, and by hand for brute force."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, softmax
from scipy.stats import norm, poisson

import torchcr as cr
from tests.support.brute_force import Animal, Process, as_table, discrete_trait, normal_trait
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.model import Model

UNEQUAL, EQUAL = [0.0, 1.0, 3.0, 4.0, 5.5], [0.0, 1.0, 2.0, 3.0, 4.0]
WIND = np.array([0.3, -1.0, 0.8, 0.1, -0.4])
OU = {"x[mean]": 0.3, "x[rate]": 0.35, "x[variance]": 0.5, "x[initial_mean]": -0.4, "x[initial_variance]": 0.8}
ANIMALS = [
    Animal("10000", {0: -0.2}, {"sex": "F", "mass": 1.2, "size": 1}),
    Animal("11010", {0: -1.1, 1: -0.3, 3: 0.6}, {"sex": "M", "mass": -0.4, "size": 3}),
    Animal("01011", {1: 0.4, 4: 1.3}, {"sex": "F", "size": 2}),
    Animal("01010", {3: -0.7}, {"mass": 0.3, "size": 1}),
    Animal("01010", {1: 0.9}, {"sex": "M", "mass": 0.9}, lost=True),
    Animal("00010", {}, {}),
    Animal("10001", {0: 0.1, 4: 0.2}, {"sex": "M", "mass": -1.0, "size": 5}),
    Animal("01000", {1: 1.5}, {"sex": "F", "mass": 0.1, "size": 2}, lost=True),
    Animal("11010", {}, {"sex": "F", "mass": -0.2, "size": 2}),
    Animal("01011", {3: 1.1}, {"mass": 0.8, "size": 1}),
    Animal("00011", {3: 0.0}, {"sex": "F", "mass": 0.6, "size": 1}),
]


@dataclass
class Tiny:
    spec: object
    parameters: dict
    process: Process
    kinds: tuple = ("capture",) * 5
    recorded: tuple = tuple(ANIMALS)

    @property
    def animals(self):
        """With only what the process models."""
        return [
            replace(animal, measured=animal.measured if self.process.ou else {})
            for animal in self.recorded
            if not (self.process.from_marking and animal.history.startswith("0000"))
        ]

    def likelihood(self, level):
        times = self.process.times
        occasions = pd.DataFrame({"time": times, "wind": WIND, "kind": self.kinds})
        data = cr.read_captures(as_table(self.animals, times), occasions=occasions)
        model = Model(self.spec, data, torch.device("cpu"))
        values = model.given(self.parameters, torch.Generator())
        return Likelihood(model, resolution_at(model, values, level)), values


def _shares(times, predictor=0.0):
    gaps = np.diff(times)
    return softmax(np.log([np.median(gaps), *gaps]) + predictor)


def _terms(role, **coefficients):
    return {f"{role}[{term}]": value for term, value in coefficients.items()}


def _by_wind(t, **_):
    return expit(-0.3 + 0.5 * WIND[t])


def _open(times, survival, capture, **options):
    return Process(times, lambda **_: _shares(times, 0.7 * WIND), survival, capture, **options)


def _closed(capture, **traits):
    return Process(EQUAL, lambda **_: np.eye(5)[0], lambda **_: 1.0, capture, traits)


def _changing(times, by_occasion, in_capture):
    survival, capture = "~ x" + " + wind" * by_occasion, "~ wind" + " + x" * in_capture
    return Tiny(
        cr.JollySeber(arrival="~ wind", survival=survival, capture=capture),
        _ARRIVAL | _terms("survival", Intercept=0.9, x=0.6, wind=0.4) | _CAPTURE | {"capture[x]": -0.5} | OU,
        _open(
            times,
            lambda x, t, **_: expit(0.9 + 0.6 * x + 0.4 * WIND[t] * by_occasion),
            lambda x, t, **_: expit(-0.3 + 0.5 * WIND[t] - 0.5 * x * in_capture),
            ou=tuple(OU.values()),
        ),
    )


def _aged(from_marking):
    """Three classes, of 2 units of time each. `born` is the class on arrival, and `stage` that at first capture."""

    def stage(born, age, t):
        early = min(np.append(np.diff(UNEQUAL), 1.25)[t] / 2, 0.5)
        return min(2, born + int((age + early) // 2))

    def agrees(animal, arrival, born):
        first = animal.history.find("1")
        recorded = animal.traits.get("stage")
        return recorded is None or "JSA"[stage(born, UNEQUAL[first] - UNEQUAL[arrival], first)] == recorded

    stages = ["J", "S", "A", "J", "S", "A", "J", None, "J", "A", "J"]
    animals = [
        replace(animal, traits={"stage": each} if each else {}) for animal, each in zip(ANIMALS, stages, strict=True)
    ]
    options = {
        "survival": "~ stage",
        "capture": "~ wind",
        "covariates": {"stage": cr.AgeClass(["J", "S", "A"], every=2)},
    }
    return Tiny(
        cr.CormackJollySeber(**options) if from_marking else cr.JollySeber(arrival="~ wind", **options),
        _ARRIVAL | _CAPTURE | {"survival[Intercept]": -0.4, "survival[stage=S]": 0.9, "survival[stage=A]": 2.0}
        | {"stage_share[J]": 0.5, "stage_share[S]": 0.2, "stage_share[A]": 0.3},
        _open(
            UNEQUAL,
            lambda born, age, t, **_: expit(-0.4 + (0.0, 0.9, 2.0)[stage(born, age, t)]),
            _by_wind,
            traits={"born": discrete_trait({0: 0.5, 1: 0.2, 2: 0.3})},
            agrees=agrees,
            from_marking=from_marking,
        ),
        recorded=tuple(animals),
    )  # fmt: skip


def _male(sex):
    """Less the population's share of males."""
    return (sex == "M") - 0.65


_ARRIVAL, _CAPTURE = _terms("arrival", wind=0.7), _terms("capture", Intercept=-0.3, wind=0.5)
_BEHAVIOUR = _terms("capture", Intercept=-0.3, caught_before=0.8, caught_last=-0.6)
_MASS, _SEX = {"mass[mean]": 0.2, "mass[sd]": 0.9}, {"sex_share[F]": 0.35, "sex_share[M]": 0.65}
_SEXES = discrete_trait({"F": 0.35, "M": 0.65})
_SIZES = discrete_trait({size: poisson.pmf(size - 1, 1.4) for size in range(1, 25)})

STUDIES = {
    "open, with an unsampled occasion": Tiny(
        cr.JollySeber(arrival="~ wind", survival="~ wind", capture="~ wind"),
        _ARRIVAL | _terms("survival", Intercept=0.9, wind=0.4) | _CAPTURE,
        _open(UNEQUAL, lambda t, **_: expit(0.9 + 0.4 * WIND[t]), lambda t, **_: _by_wind(t) * (t != 2)),
        kinds=("capture", "capture", "none", "capture", "capture"),
    ),
    "open, with responses to capture": Tiny(
        cr.JollySeber(arrival="~ wind", capture="~ caught_before + caught_last"),
        _ARRIVAL | _terms("survival", Intercept=0.9) | _BEHAVIOUR,
        _open(UNEQUAL, lambda **_: expit(0.9), lambda before, last, **_: expit(-0.3 + 0.8 * before - 0.6 * last)),
    ),
    "open, with resightings": Tiny(
        cr.JollySeber(arrival="~ wind"),
        _ARRIVAL | {"survival[Intercept]": 0.9, "capture[Intercept]": -0.3, "resight[Intercept]": 0.6},
        _open(UNEQUAL, lambda **_: expit(0.9), lambda t, before, **_: expit(0.6) * before if t == 2 else expit(-0.3)),
        kinds=("capture", "capture", "resight", "capture", "capture"),
        recorded=(*ANIMALS, Animal("10200"), Animal("01201")),
    ),
    "open, with survival on age": Tiny(
        cr.JollySeber(arrival="~ wind", survival="~ age", capture="~ wind"),
        _ARRIVAL | _terms("survival", Intercept=1.2, age=-0.3) | _CAPTURE,
        _open(EQUAL, lambda age, **_: expit(1.2 - 0.3 * (age + 1)), _by_wind),
    ),
    "open, with fixed covariates": Tiny(
        cr.JollySeber(arrival="~ wind + sex:wind", survival="~ mass", capture="~ sex"),
        _ARRIVAL | {"arrival[sex=M:wind]": -1.1, "capture[Intercept]": -0.3, "capture[sex=M]": 0.9}
        | _terms("survival", Intercept=0.9, mass=0.7) | _MASS | _SEX,
        Process(
            UNEQUAL,
            lambda sex, **_: _shares(UNEQUAL, (0.7 - 1.1 * (sex == "M")) * WIND),
            lambda mass, **_: expit(0.9 + 0.7 * mass),
            lambda sex, **_: expit(-0.3 + 0.9 * (sex == "M")),
            {"mass": normal_trait(0.2, 0.9), "sex": _SEXES},
        ),
    ),
    "open, with heavier males": Tiny(
        cr.JollySeber(arrival="~ wind", survival="~ mass", capture="~ sex"),
        _ARRIVAL | {"capture[Intercept]": -0.3, "capture[sex=M]": 0.9, "mass_slope[sex=M]": -1.1}
        | _terms("survival", Intercept=0.9, mass=0.7) | _MASS | _SEX,
        _open(
            UNEQUAL,
            lambda mass, **_: expit(0.9 + 0.7 * mass),
            lambda sex, **_: expit(-0.3 + 0.9 * (sex == "M")),
            traits={"mass": normal_trait(0.2, 1.1), "sex": _SEXES},
            joint=lambda mass, sex: norm.pdf(mass, 0.2 - 1.1 * _male(sex), 0.9) / norm.pdf(mass, 0.2, 1.1),
        ),
    ),
    "open, with age classes": _aged(from_marking=False),
    "recaptures only, with age classes": _aged(from_marking=True),
    "changing covariate shifted by sex, from arrival": Tiny(
        cr.JollySeber(arrival="~ wind", survival="~ x + sex", capture="~ x", covariates={"x": "ou:arrival"}),
        _ARRIVAL | _terms("survival", Intercept=0.9, x=0.6) | {"survival[sex=M]": -0.5, "x_slope[sex=M]": 1.2}
        | _terms("capture", Intercept=-0.3, x=0.4) | OU | _SEX,
        _open(
            UNEQUAL,
            lambda x, sex, **_: expit(0.9 + 0.6 * x - 0.5 * (sex == "M")),
            lambda x, **_: expit(-0.3 + 0.4 * x),
            traits={"sex": _SEXES},
            ou=tuple(OU.values()),
            from_arrival=True,
            shift=lambda sex: 1.2 * _male(sex),
        ),
    ),
    "changing covariate, equal intervals": _changing(EQUAL, by_occasion=False, in_capture=False),
    "changing covariate, unequal intervals": _changing(UNEQUAL, by_occasion=True, in_capture=False),
    "changing covariate in capture too": _changing(UNEQUAL, by_occasion=False, in_capture=True),
    "changing covariate beside sex and responses": Tiny(
        cr.JollySeber(arrival="~ wind", survival="~ x + sex", capture="~ caught_before + caught_last + x"),
        _ARRIVAL | _terms("survival", Intercept=0.9, x=0.6) | {"survival[sex=M]": -0.5, "capture[x]": 0.4}
        | _BEHAVIOUR | OU | _SEX,
        _open(
            UNEQUAL,
            lambda x, sex, **_: expit(0.9 + 0.6 * x - 0.5 * (sex == "M")),
            lambda x, before, last, **_: expit(-0.3 + 0.8 * before - 0.6 * last + 0.4 * x),
            traits={"sex": _SEXES},
            ou=tuple(OU.values()),
        ),
    ),
    "closed, as the voles": Tiny(
        cr.Closed(capture="~ caught_before + caught_last + mass"),
        _BEHAVIOUR | {"capture[mass]": 0.7} | _MASS,
        _closed(
            lambda before, last, mass, **_: expit(-0.3 + 0.8 * before - 0.6 * last + 0.7 * mass),
            mass=normal_trait(0.2, 0.9),
        ),
    ),
    "closed, with group size and sex": Tiny(
        cr.Closed(capture="~ wind + size + sex", covariates={"size": cr.Poisson(shift=1)}),
        _CAPTURE | {"capture[size]": 0.2, "capture[sex=M]": -0.8, "size[rate]": 1.4} | _SEX,
        _closed(
            lambda t, size, sex, **_: expit(-0.3 + 0.5 * WIND[t] + 0.2 * size - 0.8 * (sex == "M")),
            size=_SIZES,
            sex=_SEXES,
        ),
    ),
    "closed, with heterogeneity": Tiny(
        cr.Closed(capture="~ (1|animal)"),
        {"capture[Intercept]": -0.3, "capture_sd[1|animal]": 1.1},
        _closed(lambda effect, **_: expit(-0.3 + effect), effect=normal_trait(0.0, 1.1)),
    ),
    "recaptures only": Tiny(
        cr.CormackJollySeber(survival="~ sex", capture="~ wind + caught_last"),
        {"survival[Intercept]": 0.9, "survival[sex=M]": -0.5, "capture[caught_last]": 0.7} | _CAPTURE | _SEX,
        _open(
            UNEQUAL,
            lambda sex, **_: expit(0.9 - 0.5 * (sex == "M")),
            lambda t, last, **_: expit(-0.3 + 0.5 * WIND[t] + 0.7 * last),
            traits={"sex": _SEXES},
            from_marking=True,
        ),
    ),
    "recaptures only, with the changing covariate": Tiny(
        cr.CormackJollySeber(survival="~ x", capture="~ x"),
        _terms("survival", Intercept=0.9, x=0.6) | _terms("capture", Intercept=-0.3, x=-0.5) | OU,
        _open(
            UNEQUAL,
            lambda x, **_: expit(0.9 + 0.6 * x),
            lambda x, **_: expit(-0.3 - 0.5 * x),
            ou=tuple(OU.values()),
            from_marking=True,
        ),
    ),
}  # fmt: skip
