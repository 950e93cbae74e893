"""A run saved when fewer classes were reported goes on with a row for each."""

import numpy as np
import pytest
from scipy.special import expit

import torchcr as cr
from tests.results.studies import captures, quick_fit


@pytest.mark.filterwarnings("ignore::torchcr.FitWarning")
def test_the_missing_rows_follow_from_the_saved_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcr.run.publishing.publish", lambda *_: None)
    model, table = cr.CormackJollySeber(survival="~ factor(age)"), captures(animals=80, occasions=4)[0]
    with monkeypatch.context() as earlier:
        earlier.setattr("torchcr.design.formulas.classes._classes", lambda *_: [])
        saved = quick_fit(model, table, chains=2, draws=10, out=tmp_path / "run")
    assert saved.posterior["survival_probability"].shape == (2, 10, 1)
    posterior = cr.resume(tmp_path / "run", draws=14, progress=False).posterior
    assert posterior["survival_probability"].shape == (2, 14, 3)
    assert posterior["survival"].isel(draw=slice(10)).equals(saved.posterior["survival"])
    np.testing.assert_allclose(
        posterior["survival_probability"][..., 1], expit(posterior["survival"][..., :2].sum(axis=2))
    )
