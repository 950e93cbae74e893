"""The red knots of Pelton et al. (2022) and the cottontails of Edwards and Eberhardt."""

import runpy
from pathlib import Path

import pytest

import torchcr as cr

MODELS = Path(__file__).parents[3] / "models"

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")


def test_red_knots_match_the_published_passage_and_stay(shared, monkeypatch):
    monkeypatch.syspath_prepend(MODELS)
    script, folder = runpy.run_path(str(MODELS / "red_knots.py")), shared / "data/red-knots"
    data = script["read"](folder / "SC_eh_cleaned.csv", folder / "SC_scans.csv")
    with pytest.warns(cr.FitWarning, match="N leans on the prior of N"):
        fit = cr.fit(script["MODEL"], data, seed=1, ess=3000, progress=False)
    mean = fit.summary()["mean"]
    assert mean["passage"] == pytest.approx(17_247, rel=0.02)
    assert script["authors_passage"](fit) == pytest.approx(17_247, rel=0.01)
    assert 40.1 < 7 * mean["stay[seen]"] < 54.8


def test_groups_bring_the_cottontails_near_their_known_number(shared):
    data = cr.read_captures(shared / "data/cottontail/edwardsandeberhardt.inp")
    fit = cr.fit(cr.Closed(capture="~ mixture()"), data, seed=1, draws=40, progress=False)
    total = fit.summary().loc["N"]
    assert 115 < total["q50"] < 155
    assert (fit.posterior["capture_groups"] == 1).mean() < 0.1
