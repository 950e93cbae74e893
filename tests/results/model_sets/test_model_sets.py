"""Comparing and averaging models that differ in their covariates, scans and counts."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import torchcr as cr
from tests.results.studies import captures, quick_fit
from tests.support.brute_force import Animal
from tests.support.tiny_studies import STUDIES
from torchcr.results.model_sets.comparison import comparison_text
from torchcr.results.model_sets.histories_given import HistoriesGiven, needs_first_capture
from torchcr.results.model_sets.stacking import stacking_weights

SIMULATED = Path(__file__).parent / "simulated"
pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")


@pytest.mark.parametrize(
    "name",
    [
        "open, with fixed covariates",
        "open, with survival on age",
        "closed, as the voles",
        "recaptures only",
        "changing covariate in capture too",
        "recaptures only, with the changing covariate",
    ],
)
def test_histories_given_covariates_equal_enumeration(name):
    tiny = STUDIES[name]
    process, (likelihood, values) = tiny.process, tiny.likelihood(5)
    in_two_steps, never = needs_first_capture(likelihood.model), Animal("00000")

    def chance(animal):
        return process.stays(animal).sum()

    expected = []
    for animal in tiny.animals:
        first = animal.history.index("1")
        animal = replace(animal, measured={t: x for t, x in animal.measured.items() if t == first})
        opening = replace(animal, history=animal.history[: first + 1].ljust(5, "0"), lost=True)
        if process.from_marking:
            given = chance(opening)
        elif in_two_steps:
            given = chance(opening) * (1 - chance(never)) / chance(Animal(opening.history, lost=True))
        else:
            given = sum(chance(replace(opening, history=("0" * t + "1").ljust(5, "0"))) for t in range(5))
        expected.append(np.log(chance(animal) / given))
    found = HistoriesGiven(likelihood, in_two_steps)(values, likelihood.tabulator(values))[1]
    np.testing.assert_allclose(found[0], expected, atol=5e-5)


@pytest.fixture(scope="module")
def fits():
    """Males survive better, and rings are coloured at random."""
    sex = np.arange(500) % 2
    table = captures(animals=500, occasions=6, survival=lambda **_: expit(2 * sex - 0.3), capture=lambda **_: 0.6)[0]
    number = table["id"].astype(int)
    data = cr.read_captures(
        table.assign(sex=np.array(["F", "M"])[number % 2], colour=np.where(number % 5 > 1, "r", "g"))
    )
    formulas = {"constant": "~ 1", "colour": "~ colour", "sex": "~ sex", "age": "~ I(age > 1) + time"}
    return {name: quick_fit(cr.CormackJollySeber(survival=f), data, chains=8, draws=80) for name, f in formulas.items()}


def test_the_covariate_that_matters_wins(fits):
    table = cr.compare(fits)
    assert table["verdict"].to_dict() == {"sex": "best", "constant": "worse", "colour": "worse", "age": "worse"}
    assert list(table.index[table["preferred"]]) == ["sex"] and table.at["sex", "weight"] > 0.8
    assert table["weight"].sum() == pytest.approx(1)
    alike = cr.compare({name: fits[name] for name in ("constant", "colour")})
    assert "cannot tell" in comparison_text(alike) and abs(alike["elpd_diff"]).max() < 3


def test_stacking_finds_the_shares_of_a_mixture():
    """Three models each predict one outcome and half of the next; outcomes occur as in their 0.7 : 0.3 : 0 mixture."""
    density = np.array([[2, 0, 1], [1, 2, 0], [0, 1, 2]]) / 3 + 1e-12
    weights = stacking_weights(np.log(density), 1000 * density @ [0.7, 0.3, 0])
    np.testing.assert_allclose(weights, [0.7, 0.3, 0], atol=1e-5)
    np.testing.assert_allclose(stacking_weights(np.log(density[:, [0, 0]]), np.ones(3)), 0.5)


def test_an_average_is_the_mixture_for_each_class(fits):
    averaged = cr.average({name: fits[name] for name in ("sex", "age")}, weights=[3, 1])
    rows = averaged.filter(like="survival_probability", axis=0)
    assert len(rows) == 2 * (5 + 4) and "survival[Intercept]" not in averaged.index
    males = fits["sex"].predict("survival", sex="M", draws=True).to_numpy()
    older = fits["age"].predict("survival", age=2, occasion=3, draws=True).to_numpy()
    mixture, row = np.concatenate([males, males, males, older]), rows.loc["survival_probability[sex=M,age=2+,3]"]
    assert [row["mean"], row["sd"]] == pytest.approx([mixture.mean(), mixture.std()])
    assert row["q2.5"] == pytest.approx(np.quantile(mixture, 0.025), abs=0.002)
    with pytest.raises(cr.InputError, match="weights= needs"):
        cr.average(fits, weights=[1, 2])


def test_draws_give_a_contrast(fits):
    draws, summary = fits["sex"].predict("survival", draws=True), fits["sex"].predict("survival")
    assert list(draws) == ["F", "M"] and draws.mean().tolist() == pytest.approx(summary["mean"].tolist())
    low, high = (draws["M"] - draws["F"]).quantile([0.001, 0.999])
    assert 0 < low < expit(1.7) - expit(-0.3) < high
    assert fits["age"].predict("survival", occasion=[1, 2])[["occasion", "age"]].values.tolist() == [
        ["1", 1],
        ["2", 1],
        ["2", 2],
    ]


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 9))])
def test_the_scans_decide_between_marked_shares(seed):
    data = cr.read_captures(SIMULATED / "scans-captures.csv", scans=SIMULATED / "scans.csv")
    models = {formula: cr.JollySeber(arrival="~ 1", marked=formula) for formula in ("~ 1", "~ time")}
    fits = {name: cr.fit(model, data, seed=seed, progress=False) for name, model in models.items()}
    table = cr.compare(fits)
    assert table["verdict"].to_dict() == {"~ time": "best", "~ 1": "worse"} and not table["high_pareto_k"].any()
    assert table.at["~ time", "p_loo"] - table.at["~ 1", "p_loo"] == pytest.approx(1, abs=0.7)
    with pytest.raises(cr.InputError, match="only model 1 explains the scans"):
        cr.compare(fits["~ 1"], quick_fit(cr.Closed(), data))


def test_counts_decide_what_the_captures_cannot():
    """Hardly any animals are marked, and resighting follows the light."""
    light = np.array([0, -1, 1, -1, 1, 0, -1, 1, -1, 1.0])
    kinds = ["capture", *["resight"] * 9]
    counts = np.random.default_rng(1).binomial(400, expit(-0.5 + 0.5 * light)).astype(float)
    occasions = pd.DataFrame({"time": range(10), "kind": kinds, "light": light, "unmarked": [np.nan, *counts[1:]]})
    seen = [(animal, t) for animal in range(5) for t in range(10) if t == 0 or (t + animal) % 5 < 2]
    data = cr.read_captures(pd.DataFrame(seen, columns=["id", "time"]), occasions=occasions)
    table = cr.compare({f: quick_fit(cr.Closed(resight=f), data, chains=8, draws=100) for f in ("~ 1", "~ light")})
    assert table["verdict"].to_dict() == {"~ light": "best", "~ 1": "worse"}
