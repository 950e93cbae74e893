from dataclasses import replace
from math import lgamma

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit, logit

import torchcr as cr
from tests.support import linked_cases
from tests.support.linked_cases import CASES
from torchcr.inference.target import Target, gradient
from torchcr.likelihood import profiles
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.model import Model

CPU = torch.device("cpu")


def likelihood_of(spec, data, parameters=None):
    model = Model(spec, data, CPU)
    values = model.given(parameters, torch.Generator()) if parameters else model.values_at(model.space.start[None])
    return Likelihood(model, resolution_at(model, values, 1)), values


@pytest.mark.parametrize("build", CASES)
def test_the_likelihood_equals_enumeration(build):
    case = build()
    likelihood, values = case.built()
    assert float(likelihood(values)) == pytest.approx(case.lives.log_likelihood(case.records), abs=1e-6)
    ever = 1 - case.lives.chance({})
    each = {f"a{k}": np.log(case.lives.chance(*record) / ever) for k, record in enumerate(case.records)}
    ids = likelihood.model.between.links.data.seasons[0].ids
    assert likelihood.by_animal(values)[0].tolist() == pytest.approx([each[name] for name in ids], abs=1e-6)


def test_enumeration_tells_markovian_from_random_emigration():
    case = linked_cases.sexes_on_a_stopover()
    likelihood, values = case.built()
    assert abs(float(likelihood(values)) - replace(case.lives, stays_away=None).log_likelihood(case.records)) > 0.05


def test_measured_animals_may_be_interpolated_between_the_nodes(monkeypatch):
    case = linked_cases.wing_lengths()
    monkeypatch.setattr(profiles, "_EXACT_MULTIPLE", 0)
    monkeypatch.setattr(profiles, "_EXACT_EXTRA", 0)
    likelihood, values = case.built()
    assert likelihood.profiles.classes.value_rows.shape[1] > 1
    assert float(likelihood(values)) == pytest.approx(case.lives.log_likelihood(case.records), abs=1e-4)


@pytest.mark.parametrize("build", [linked_cases.age_classes, linked_cases.resightings, linked_cases.missing_year])
def test_it_compiles(build):
    likelihood = build().built()[0]
    assert Target(likelihood.log_posterior)._program(likelihood.model.space.start[None]) is not None


def test_with_no_survival_between_seasons_it_is_the_unlinked_model():
    within = cr.JollySeber(arrival="~ time", survival="~ mass")
    named = {"arrival[time]": -0.2, "survival[Intercept]": -1, "survival[mass]": 0.3, "capture[Intercept]": 0.1}
    named |= {
        "mass[mean]": 5,
        "mass[rate]": 0.2,
        "mass[variance]": 0.3,
        "mass[initial_mean]": 4,
        "mass[initial_variance]": 1,
    }
    occasions = pd.DataFrame({"year": np.repeat([1, 2, 3], 5), "time": np.tile(range(5), 3)})
    data, _ = cr.simulate(within, occasions, named | {"N[1]": 40, "N[2]": 90, "N[3]": 60}, season="year", seed=1)
    apart, values = likelihood_of(within, data, named)
    seen, ever_seen = apart.model.histories.seen, apart.tabulator.ever_seen(apart.tabulator(values))[0].numpy()
    weights = np.log(seen / ever_seen)  # at which the shares of recruits add nothing of their own
    named |= {f"recruitment[season={s + 1}]": weights[s] - weights[0] for s in (1, 2)}
    linked, linked_values = likelihood_of(
        cr.RobustDesign(within, fixed={"between_survival_probability": 0}), data, named
    )
    constant = lgamma(seen.sum()) - sum(map(lgamma, seen)) + seen @ np.log(seen / seen.sum())
    assert float(linked(linked_values)) == pytest.approx(float(apart(values)) + constant, abs=1e-6)


def test_the_weekly_hummingbirds_at_a_fixed_point(shared):
    folder = shared / "data/robust-design"
    weeks = pd.read_csv(folder / "hummingbirds-seasons.csv")
    occasions = pd.DataFrame(
        [(y, t + 1) for y, size in zip(weeks["year"], weeks["occasions"], strict=True) for t in range(size)]
    )
    occasions.columns = ["year", "occasion"]
    data = cr.read_captures(folder / "hummingbirds-weekly.csv", occasions=occasions, season="year")
    spec = cr.RobustDesign(cr.JollySeber(arrival="~ 1"), emigration="~ 1", stay_absent="~ 1", recruitment="~ 1")
    chances = {"survival": 0.7, "capture": 0.3, "between_survival": 0.75, "emigration": 0.3, "stay_absent": 0.5}
    likelihood, values = likelihood_of(spec, data, {f"{role}[Intercept]": logit(p) for role, p in chances.items()})
    assert -2 * float(likelihood.by_animal(values).sum()) == pytest.approx(70999.7042, abs=1e-3)


MARK, VOLES = "0,1,0,1,0,0,0,1,0,0,0,0,1,0", ",1,".join(["0,0,0,0"] * 6)


@pytest.mark.parametrize(
    ("name", "intervals", "capture", "absence", "deviance", "survival"),
    [
        ("robust.inp", MARK, "~ 1", ("emigration",), 15425.1543, 0.83125),
        ("robust.inp", MARK, "~ 1", ("emigration", "stay_absent"), 15425.1240, 0.83084),
        ("voles.inp", VOLES, "~ season", (), 2883.9779, 0.68307),
        ("voles.inp", VOLES, "~ season", ("emigration", "stay_absent"), 2862.9736, 0.70172),
    ],
)
def test_the_conditional_maximum_is_marks(shared, name, intervals, capture, absence, deviance, survival):
    data = cr.read_captures(shared / "data/robust-design" / name, intervals=intervals)
    spec = cr.RobustDesign(cr.Closed(capture=capture, conditional=True), **dict.fromkeys(absence, "~ 1"))
    likelihood, _ = likelihood_of(spec, data)
    model = likelihood.model

    def cost(x):
        value, slope = gradient(lambda position: -2 * likelihood(model.values_at(position)), torch.tensor(x)[None])
        return float(value), slope[0].numpy()

    best = minimize(cost, model.space.start.numpy(), jac=True, method="BFGS")
    assert best.fun == pytest.approx(deviance, abs=1e-3)
    found = model.values_at(torch.tensor(best.x)[None])["between_survival"]
    assert expit(float(found)) == pytest.approx(survival, abs=2e-4)
