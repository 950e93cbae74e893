"""Tiny robust designs, each as a model with its parameters and as the same thing for brute force."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, softmax
from scipy.stats import norm

import torchcr as cr
from tests.support.lives import Lives
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.model import Model

YEARS = [2001, 2002, 2003, 2004]
VISITS = [
    ({0: [1, 0], 1: [0, 1, 1], 3: [1, 1]}, False),
    ({0: [1, 1]}, False),
    ({0: [0, 1], 3: [0, 1]}, False),
    ({1: [1, 0, 1], 2: [1, 0]}, True),
    ({1: [1, 0, 0]}, True),
    ({2: [0, 1], 3: [1, 0]}, False),
    ({3: [1, 0]}, False),
    ({0: [1, 1]}, False),
    ({1: [0, 0, 1]}, False),
]
SHARES = softmax([0.0, -0.4, 0.3, -0.8])
COMMON = {"between_survival[Intercept]": 0.7, "capture[Intercept]": -0.2}
COMMON |= {
    f"recruitment[season={year}]": np.log(share / SHARES[0]) for year, share in zip(YEARS[1:], SHARES[1:], strict=True)
}
MARKOVIAN = {"emigration[Intercept]": -0.9, "stay_absent[Intercept]": 0.4}
SEXES = ["F", "M", None, "M", "F", None, "F", "F", "M"]


class Case(NamedTuple):
    model: object
    parameters: dict
    lives: Lives
    records: list
    years: list = YEARS

    def built(self, level=2):
        captures, occasions = self.lives.tables(self.records, self.years)
        data = cr.read_captures(captures, occasions=occasions, season="year")
        model = Model(self.model, data, torch.device("cpu"))
        values = model.given(self.parameters, torch.Generator())
        return Likelihood(model, resolution_at(model, values, level)), values


def lives(**changes):
    plain = {
        "occasions": ["cc", "ccc", "cc", "cc"],
        "classes": [(1.0, {})],
        "recruitment": lambda animal, s: SHARES[s],
        "survival": lambda animal, s: expit(0.7),
        "capture": lambda animal, s, t, since: expit(-0.2),
    }
    return Lives(**(plain | changes))


def records(name=None, values=None, visits=VISITS):
    values = values or [None] * len(visits)
    return [(*each, {} if value is None else {name: value}) for each, value in zip(visits, values, strict=True)]


def absences():
    return {"leaves": lambda animal, s: expit(-0.9), "stays_away": lambda animal, s: expit(0.4)}


def markovian(within, **formulas):
    return cr.RobustDesign(within, **({"emigration": "~ 1", "stay_absent": "~ 1"} | formulas))


def stopover(**formulas):
    return cr.JollySeber(arrival="~ 1", **formulas)


def no_emigration():
    return Case(cr.RobustDesign(cr.Closed()), COMMON, lives(), records())


def covariates_of_the_seasons():
    model = cr.RobustDesign(cr.Closed(capture="~ trend"), between_survival="~ rain", emigration="~ trend")
    slopes = {"capture[trend]": 0.2, "between_survival[rain]": -0.3, "emigration[trend]": 0.5}
    exact = lives(
        survival=lambda animal, s: expit(0.7 - 0.3 * 0.5 * s * s),
        capture=lambda animal, s, t, since: expit(-0.2 + 0.2 * s),
        leaves=lambda animal, s: expit(-0.9 + 0.5 * s),
    )
    return Case(model, COMMON | slopes | {"emigration[Intercept]": -0.9}, exact, records())


def sexes_on_a_stopover():
    model = markovian(stopover(survival="~ sex"), between_survival="~ sex")
    own = {"survival[Intercept]": 0.3, "survival[sex=M]": 1.0, "between_survival[sex=M]": -1.5}
    exact = lives(
        classes=[(0.6, {"sex": "F"}), (0.4, {"sex": "M"})],
        survival=lambda animal, s: expit(0.7 - 1.5 * (animal["sex"] == "M")),
        staying=lambda animal, s: expit(0.3 + (animal["sex"] == "M")),
        **absences(),
    )
    shares = {"sex_share[F]": 0.6, "sex_share[M]": 0.4}
    return Case(model, COMMON | MARKOVIAN | own | shares, exact, records("sex", SEXES))


def latent_groups_and_time_since_arrival():
    model = markovian(stopover(capture="~ mixture(2) + age"))
    own = {"capture[group=1]": -1.0, "capture[group=2]": 1.2, "capture[age]": -0.3, "survival[Intercept]": 0.3}
    exact = lives(
        classes=[(0.7, {"level": -1.0}), (0.3, {"level": 1.2})],
        capture=lambda animal, s, t, since: expit(animal["level"] - 0.3 * (since + 1)),
        staying=lambda animal, s: expit(0.3),
        **absences(),
    )
    shares = {"capture_group_share[1]": 0.7, "capture_group_share[2]": 0.3}
    return Case(model, COMMON | MARKOVIAN | own | shares, exact, records())


def age_classes():
    def is_young(animal, s):
        return animal["young"] and s == animal["recruited"]

    within = cr.Closed(capture="~ stage", covariates={"stage": cr.AgeClass(["J", "A"])})
    own = {"capture[stage=A]": 0.8, "between_survival[stage=A]": 1.1, "stage_share[J]": 0.65, "stage_share[A]": 0.35}
    exact = lives(
        classes=[(0.65, {"young": True}), (0.35, {"young": False})],
        survival=lambda animal, s: expit(0.7 + 1.1 * (not is_young(animal, s))),
        capture=lambda animal, s, t, since: expit(-0.2 + 0.8 * (not is_young(animal, s))),
        recorded=lambda animal, s: {"stage": "J" if is_young(animal, s) else "A"},
        **absences(),
    )
    stages = ["J", "A", None, "A", "J", "J", "A", "J", None]
    return Case(
        markovian(within, between_survival="~ stage"), COMMON | MARKOVIAN | own, exact, records("stage", stages)
    )


def time_since_recruitment():
    model = cr.RobustDesign(cr.Closed(), between_survival="~ age")
    exact = lives(survival=lambda animal, s: expit(0.7 + 0.4 * (s - animal["recruited"] + 1)))
    return Case(model, COMMON | {"between_survival[age]": 0.4}, exact, records())


def resightings():
    visits = [*VISITS[:8], ({0: [1, 0], 1: [0, 1, 0]}, False)]
    exact = lives(
        occasions=["cc", "crc", "cc", "cc"], resight=expit(1.0), staying=lambda a, s: expit(0.3), **absences()
    )
    own = {"resight[Intercept]": 1.0, "survival[Intercept]": 0.3}
    return Case(markovian(stopover()), COMMON | MARKOVIAN | own, exact, records(visits=visits))


def unsampled_season():
    visits = [each for each in VISITS if 2 not in each[0]]
    exact = lives(occasions=["cc", "ccc", "nn", "cc"], **absences())
    return Case(markovian(cr.Closed()), COMMON | MARKOVIAN, exact, records(visits=visits))


def missing_year():
    """Brute force has the year, with no sampling and no recruits, and the data do not."""
    case = unsampled_season()
    shares = softmax([0.0, -0.4, -np.inf, -0.8 + np.log(2)])  # the last season's interval is twice as long
    weights = np.array([1.5, 1, 0, 1]) * shares  # and the first has a typical one
    case.lives.recruitment = lambda animal, s: weights[s] / weights.sum()
    tables = case.lives.tables
    case.lives.tables = lambda *given: [table[table["year"] != 2003] for table in tables(*given)]
    return case


def wing_lengths():
    """One is missing, and brute force sums over it on a fine grid."""
    wings, nodes = [0.3, -1.1, None, 0.8, 0.1, -0.4, 1.7, 0.3, -0.6], np.linspace(-5, 5, 21) + 1e-3
    model = cr.RobustDesign(cr.Closed(capture="~ wing"), between_survival="~ wing")
    exact = lives(
        classes=[(norm.pdf(x, 0.2, 0.9) * (nodes[1] - nodes[0]), {"wing": x}) for x in nodes],
        survival=lambda animal, s: expit(0.7 + 0.6 * animal["wing"]),
        capture=lambda animal, s, t, since: expit(-0.2 - 0.5 * animal["wing"]),
    )

    def measured(visits, lost=False, known=None):
        own = [(norm.pdf(known["wing"], 0.2, 0.9), known)] if known else exact.classes
        return replace(exact, classes=own).paths(visits, lost)

    exact.paths = measured
    own = {"between_survival[wing]": 0.6, "capture[wing]": -0.5, "wing[mean]": 0.2, "wing[sd]": 0.9}
    return Case(model, COMMON | own, exact, records("wing", wings))


SITES = [{0: "x", 3: "y"}, {0: "y"}, {}, {1: "y", 2: "x"}, {1: "x"}, {2: "x", 3: "x"}, {}, {0: "x"}, {1: "y"}]
ENTRY = {"site_share[x]": 0.7, "site_share[y]": 0.3, "site_arrival_share[x]": 0.45, "site_arrival_share[y]": 0.55}


def _with_sites(moves, **changes):
    def entry(site, season):
        return ENTRY.get(f"site{'_arrival' * (season > 0)}_share[{site}]", 0.0)

    sites = "xyz"[: len(moves)]
    named = {f"site_transition[{a},{b}]": moves[i][j] for i, a in enumerate(sites) for j, b in enumerate(sites)}
    move = lambda animal, s, site: named[f"site_transition[{animal['site']},{site}]"]  # noqa: E731
    return lives(sites=sites, entry=entry, move=move, **changes), named | ENTRY


def sites_between_seasons():
    """Some are not recorded, and absence goes by the site reached."""
    within = stopover(capture="~ site", survival="~ site", covariates={"site": cr.MarkovChain()})
    exact, named = _with_sites(
        [[0.8, 0.2], [0.35, 0.65]],
        survival=lambda animal, s: expit(0.7 - 1.2 * (animal["site"] == "y")),
        capture=lambda animal, s, t, since: expit(-0.2 + 0.9 * (animal["site"] == "y")),
        staying=lambda animal, s: expit(0.3 - 0.6 * (animal["site"] == "y")),
        leaves=lambda animal, s: expit(-0.9 + 1.4 * (animal["site"] == "y")),
        stays_away=lambda animal, s: expit(0.4),
    )
    named |= {"between_survival[site=y]": -1.2, "capture[site=y]": 0.9, "emigration[site=y]": 1.4}
    named |= {"survival[Intercept]": 0.3, "survival[site=y]": -0.6}
    model = markovian(within, between_survival="~ site", emigration="~ site")
    return Case(model, COMMON | MARKOVIAN | named, exact, records("site", SITES))


def an_unobservable_site_and_sexes():
    within = cr.Closed(capture="~ sex", covariates={"site": cr.MarkovChain(unobservable=["z"])})
    exact, named = _with_sites(
        [[0.6, 0.1, 0.3], [0.2, 0.65, 0.15], [0.3, 0.3, 0.4]],
        classes=[(0.6, {"sex": "F"}), (0.4, {"sex": "M"})],
        survival=lambda animal, s: expit(0.7 + 0.8 * (animal["site"] == "z")),
        capture=lambda animal, s, t, since: expit(-0.2 + (animal["sex"] == "M")) * (animal["site"] != "z"),
    )
    named |= {"between_survival[site=y]": 0.0, "between_survival[site=z]": 0.8, "capture[sex=M]": 1.0}
    named |= {"sex_share[F]": 0.6, "sex_share[M]": 0.4}
    both = [(*own[:2], own[2] | sex[2]) for own, sex in zip(records("site", SITES), records("sex", SEXES), strict=True)]
    return Case(cr.RobustDesign(within, between_survival="~ site"), COMMON | named, exact, both)


CASES = [
    sites_between_seasons,
    an_unobservable_site_and_sexes,
    no_emigration,
    covariates_of_the_seasons,
    sexes_on_a_stopover,
    latent_groups_and_time_since_arrival,
    age_classes,
    time_since_recruitment,
    resightings,
    unsampled_season,
    missing_year,
    wing_lengths,
]
