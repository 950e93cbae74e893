"""Real and independently simulated data, against results from code that shares nothing with ours."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import torchcr as cr
from tests.support.monte_carlo import assert_matches

MODELS = Path(__file__).parents[2] / "models"


def converged(model, data, **options):
    fit = cr.fit(model, data, seed=1, progress=False, **options)
    assert not [warning for warning in fit.warnings if "converged" in warning or "diverged" in warning]
    return fit.summary()


def published_model(script, monkeypatch):
    monkeypatch.syspath_prepend(MODELS)
    return runpy.run_path(str(MODELS / script))["MODEL"]


@pytest.mark.parametrize(
    "name", ["mallards", pytest.param("mallards-sparse", marks=pytest.mark.long), "mallards-large"]
)
def test_simulated_mallards(shared, name):
    folder = shared / "simulated" / name
    model = cr.JollySeber(arrival="~ pc1 + pc2 + pc3", survival="~ condition", capture="~ pc1 + pc2 + pc3 + s(time)")
    summary = converged(model, cr.read_captures(folder / "captures.csv", occasions=folder / "occasions.csv"))
    reference = pd.read_csv(folder / "reference.csv", index_col="parameter")
    assert_matches(summary, {row: tuple(figures) for row, figures in reference.iterrows()}, mean_within=0.2)


@pytest.mark.long
def test_hummingbirds_of_2009(shared):
    data = cr.read_captures(shared / "data/hummingbirds/captures.csv", id="band", where={"year": 2009})
    with pytest.warns(cr.FitWarning, match="transients|skewness of mass"):
        summary = converged(cr.JollySeber(arrival="~ first + time", survival="~ mass"), data)
    reference = {
        "N": (959, 38),
        "capture[Intercept]": (-2.424, 0.054),
        "arrival[first]": (3.03, 0.20),
        "mass[mean]": (3.599, 0.013),
        "mass[rate]": (0.295, 0.038),
        "mass[variance]": (0.0625, 0.0071),
    }
    assert_matches(summary, reference, mean_within=0.35)
    assert_matches(summary, {"survival[mass]": (2.89, 1.23)}, mean_within=0.15)  # under our own priors


def test_dippers(shared):
    data = cr.read_captures(shared / "data/dipper/dipper.inp", groups=["Male", "Female"])
    summary = converged(cr.JollySeber(arrival="~ occasion"), data)
    reference = {
        "N": (312.3, 7.2),
        "survival_probability[all]": (0.5635, 0.0247),
        "capture_probability[all]": (0.892, 0.030),
    }
    assert_matches(summary, reference, mean_within=0.25)
    present = summary.loc[[f"present[{year}]" for year in range(1, 8)]]
    assert ((present["mean"] - [24.8, 68.7, 87.6, 90.3, 98.3, 108.4, 103.9]).abs() < 0.25 * present["sd"]).all()


def test_voles(shared, monkeypatch):
    data = cr.read_captures(shared / "data/voles/microtus.csv")
    reference = {
        "N": (64.0, 7.1),
        "capture[Intercept]": (-3.32, 0.72),
        "capture[caught_before]": (0.35, 0.48),
        "capture[caught_last]": (0.17, 0.43),
        "capture[mass]": (0.0851, 0.0156),
        "mass[mean]": (39.5, 2.6),
        "mass[sd]": (13.4, 1.7),
    }
    assert_matches(converged(published_model("voles.py", monkeypatch), data), reference, mean_within=0.15)


def test_golf_tees(shared, monkeypatch):
    data = cr.read_captures(shared / "data/golf-tees/groups.csv")
    reference = {
        "N": (169.7, 3.6),
        "size[total]": (519.9, 10.6),
        "capture[occasion=1]": (0.66, 0.35),
        "capture[occasion=2]": (1.31, 0.38),
        "capture[size]": (0.120, 0.098),
        "size[rate]": (2.061, 0.114),
    }
    assert_matches(converged(published_model("double_observer.py", monkeypatch), data), reference, mean_within=0.15)
