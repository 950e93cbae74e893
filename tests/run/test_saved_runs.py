"""Runs saved by each format version keep opening. They are of simulated data, and are never written again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchcr as cr
from tests.support.killed_runs import SHORT_WARM_UP
from torchcr.inference.adaptation import warm_up
from torchcr.run.storage.folder import FORMAT_VERSION, RunFolder

SAVED = Path(__file__).parent / "saved"
RUNS = sorted(SAVED.glob("format-*/*"))
STOPPED = sorted(SAVED.with_name("stopped").glob("format-*/*"))

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")


@pytest.fixture(autouse=True)
def short_warm_up(monkeypatch):
    for name, value in SHORT_WARM_UP.items():
        monkeypatch.setattr(warm_up, name, value)


def test_every_format_version_has_saved_runs():
    assert {run.parent.name for run in RUNS} == {f"format-{version + 1}" for version in range(FORMAT_VERSION)}


@pytest.mark.parametrize("saved", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_saved_run_opens_whole_and_goes_on(saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "run")
    fit, written = cr.load(folder), pd.read_csv(saved / "summary.csv", index_col="parameter")
    pd.testing.assert_frame_equal(fit.summary(), written, rtol=1e-4, check_dtype=False)
    animals = fit.animals()
    assert len(animals) == len(pd.read_csv(saved / "animals.csv"))
    assert (animals["detections"] > 0).sum() == fit.data.totals()["animals"]
    assert fit.predict("capture")["mean"].between(0.1, 0.9).all()
    assert len(fit.check())
    if not isinstance(fit.model, cr.Closed):
        season = fit.data.seasons[0]
        present = fit.present_at_both(season.occasions[1], season.occasions[1], season.label or None)
        assert sorted(present) == sorted(fit.posterior["present"][..., 1].to_numpy().ravel())

    draws = fit.posterior.sizes["draw"]
    resumed = cr.resume(folder, draws=None if fit.log_evidence else draws + 2, progress=False)
    assert resumed.posterior["N"].isel(draw=slice(draws)).equals(fit.posterior["N"])
    assert (folder / "report.html").exists()


@pytest.mark.parametrize("stopped", STOPPED, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_stopped_run_goes_on_and_keeps_its_draws(stopped, tmp_path, monkeypatch):
    monkeypatch.setattr("torchcr.run.fitting.publish", lambda *_: None)
    folder = RunFolder(shutil.copytree(stopped, tmp_path / "run"))
    waiting = folder.checkpoint("cpu").get("trace", {}).get("waiting", [])
    kept = [sweep["population"]["N"].flatten().tolist() for sweep in waiting if sweep["population"]]
    assert bool(kept) == stopped.name.endswith("sampling")

    fit = cr.resume(folder.path, progress=False)
    assert fit.posterior.sizes["draw"] == folder.record()["settings"]["draws"]
    assert [fit.posterior["N"][:, draw].to_numpy().ravel().tolist() for draw in range(len(kept))] == kept
    assert folder.record()["format_version"] == FORMAT_VERSION
    pd.testing.assert_frame_equal(cr.load(folder.path).summary(), fit.summary())
