"""Runs saved by each format version keep opening. They are of simulated data, and are never written again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchcr as cr
from torchcr.run.storage.folder import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
RUNS = sorted(SAVED.glob("format-*/*"))

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")


def test_every_format_version_has_saved_runs():
    assert {run.parent.name for run in RUNS} == {f"format-{version + 1}" for version in range(FORMAT_VERSION)}


@pytest.mark.parametrize("saved", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_saved_run_opens_whole_and_goes_on(saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "run")
    fit, written = cr.load(folder), pd.read_csv(saved / "summary.csv", index_col="parameter")
    pd.testing.assert_frame_equal(fit.summary(), written, rtol=1e-4, check_dtype=False)
    assert len(fit.animals()) == len(pd.read_csv(saved / "animals.csv")) == fit.data.totals()["animals"]
    assert fit.predict("capture")["mean"].between(0.1, 0.9).all()
    assert len(fit.check())

    draws = fit.posterior.sizes["draw"]
    resumed = cr.resume(folder, draws=None if fit.log_evidence else draws + 2, progress=False)
    assert resumed.posterior["N"].isel(draw=slice(draws)).equals(fit.posterior["N"])
    assert (folder / "report.html").exists()
