"""What a multistate fit reports, what it refuses, and its warnings on animals that break its assumptions."""

import numpy as np
import pandas as pd
import pytest

import torchcr as cr
from tests.support.moving_animals import as_captures, marked_animals

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

MOVES = np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.3, 0.1, 0.6]])
CJS = cr.CormackJollySeber
IN_A_RING = {"N": 3000, "capture[Intercept]": 0.5} | {
    f"state_transition[{a},{b}]": 0.4 * (a + b in ("AB", "BC", "CA")) for a in "ABC" for b in "ABC" if a != b
}


def short_fit(model, data, **options):
    return cr.fit(model, data, seed=1, chains=8, draws=25, progress=False, **options)


@pytest.fixture(scope="module")
def codes():
    return marked_animals(MOVES, 900, 6, seed=2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("multistate") / "run"


@pytest.fixture(scope="module")
def fit(codes, folder):
    return short_fit(CJS(survival="~ state"), as_captures(codes), out=folder)


@pytest.fixture(scope="module")
def by_time(fit):
    return short_fit(CJS(covariates={"state": cr.MarkovChain("~ time")}), fit.data)


def test_the_moves_are_recovered_and_predicted(fit):
    predicted, summary = fit.predict("transition"), fit.summary().filter(like="state_transition", axis=0)
    assert (np.abs(summary["mean"] - MOVES.ravel()) < 3.5 * summary["sd"]).all()
    np.testing.assert_allclose(predicted["mean"], summary["mean"])
    assert fit.predict("transition", {"from": "B", "to": "C"})["mean"].item() == pytest.approx(summary["mean"].iloc[5])
    with pytest.raises(cr.InputError, match="no state 'D'"):
        fit.predict("transition", to="D")


def test_each_animals_states_agree_with_its_history(fit, codes, folder):
    table = fit.states()
    chances = table.filter(like="P(").to_numpy()
    recorded = codes[table["id"].astype(int) - 1, table["occasion"].astype(int) - 1]
    np.testing.assert_allclose(chances.sum(1), 1)
    assert (table["detected"] == (recorded > 0)).all()
    assert (chances[recorded > 0, recorded[recorded > 0]] == 1).all()
    np.testing.assert_allclose(pd.read_csv(folder / "states.csv").filter(like="P("), chances)


def test_the_m_array_counts_each_release_by_its_next_capture(fit, codes, folder):
    table = fit.m_array()
    assert table.at[("2", "A"), ("released", "")] == (codes[:, 1] == 1).sum()
    assert table.at[("2", "A"), ("4", "C")] == (codes[:, 1:4] == [1, 0, 3]).all(1).sum()
    assert table.at[("4", "B"), ("never", "")] == (codes[:, 3:] == [2, 0, 0]).all(1).sum()
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<th>4 (C)</th>" in page and "Transition probabilities" in page and "could not be" not in page


def test_a_summary_simulates_a_like_study(fit):
    data, truth = cr.simulate(
        fit.model, fit.data, dict(fit.summary()["mean"].filter(like="survival[")) | IN_A_RING, seed=1
    )
    states = data.to_frame().set_index(["id", "occasion"])["state"].unstack().to_numpy()
    after_a = pd.Series(states[:, 1:][states[:, :-1] == "A"]).dropna()
    assert truth["state_transition[A,A]"] == pytest.approx(0.6)
    assert (after_a == "B").mean() == pytest.approx(0.4, abs=4 * np.sqrt(0.24 / len(after_a)))
    assert not (after_a == "C").any()
    assert cr.simulate(fit.model, fit.data, fit.summary()["mean"].combine_first(pd.Series({"N": 50})))[0].has_states


def test_models_are_compared_and_their_moves_averaged(fit, by_time):
    fits = {"constant": fit, "trend": by_time}
    assert np.isfinite(cr.compare(fits)["elpd_loo"]).all()
    averaged = cr.average(fits, weights=[0.25, 0.75])["mean"]
    ends = fit.summary().at["state_transition[A,B]", "mean"], by_time.summary().at["state_transition[4,A,B]", "mean"]
    assert averaged["state_transition[4,A,B]"] == pytest.approx(np.dot([0.25, 0.75], ends))
    assert not averaged.index.str.startswith("transition[").any()
    assert len(by_time.plot.moves("time").axes) == 3


def test_numbers_by_state_add_up_and_an_unobservable_state_has_some(codes):
    model = cr.JollySeber(arrival="~ first", covariates={"state": cr.MarkovChain(unobservable=["away"])})
    posterior = short_fit(model, as_captures(codes[:150])).posterior
    by_state = posterior["present_by_state"].to_numpy()
    np.testing.assert_array_equal(by_state.sum(3), posterior["present"])
    assert (by_state[..., :3] >= (codes[:150, :, None] == [1, 2, 3]).sum(0)).all()
    assert by_state[:, :, 1:, 3].mean() > 1


def test_sound_animals_pass_the_checks(fit):
    checks = fit.check()
    assert {"memory", "m-array by state", "transients"} <= set(checks.index) and not checks["flagged"].any()


@pytest.mark.parametrize(("fault", "check"), [("go_back", "memory"), ("transients", "transients")])
def test_animals_that_break_the_model_are_warned_of(fault, check):
    data = as_captures(marked_animals(MOVES, 900, 6, seed=2, **{fault: 0.5}))
    assert any(warning.startswith(f"The check '{check}' fails") for warning in short_fit(CJS(), data).warnings)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CJS(fixed={"state_transition[A,D]": 0}), "which is no move"),
        (CJS(fixed={"state_transition[A,B]": 0, "state_transition[A,C]": 0}), "went from 'A' to"),
        (CJS(fixed={"state_transition[A,B]": 0.7, "state_transition[A,C]": 0.6}), "add up to 1"),
        (CJS(covariates={"state": cr.MarkovChain(unobservable=["B"])}), "animals were recorded in it"),
        (CJS(covariates={"state": cr.MarkovChain(continuous=True)}, fixed={"state_transition[A,B]": 0.1}), "ruled out"),
        (cr.Closed(capture="~ state", conditional=True), "Leave out conditional"),
        (cr.JollySeber(arrival=cr.GammaProcess()), "cannot have GammaProcess"),
    ],
)
def test_impossible_models_are_refused(model, message, codes):
    with pytest.raises(cr.InputError, match=message):
        short_fit(model, as_captures(codes))
