"""A run that stops by itself draws the populations of several sweeps at once. One of a given length does not."""

import numpy as np
import pytest

import torchcr as cr
from tests.support.monte_carlo import assert_same_posterior
from torchcr.inference.trace import Trace

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

MODEL = cr.JollySeber(arrival="~ first")


@pytest.fixture(scope="module")
def data():
    parameters = {"N": 200, "arrival[first]": 1, "survival[Intercept]": 1, "capture[Intercept]": -0.5}
    return cr.simulate(MODEL, 6, parameters, seed=1)[0]


def test_both_give_the_same_posterior_and_each_population_goes_with_its_parameters(data, monkeypatch):
    add, sweeps = Trace.add, []
    monkeypatch.setattr(Trace, "add", lambda self, draw, rest: sweeps.append(draw.sweeps) or add(self, draw, rest))
    single = cr.fit(MODEL, data, seed=1, draws=150, progress=False)
    assert set(sweeps) == {1}
    batched = cr.fit(MODEL, data, seed=2, progress=False)
    assert sweeps[-1] == 4
    assert_same_posterior(batched.summary(), single.summary(), ["N", "stay[all]", "present[3]", "capture[Intercept]"])
    np.testing.assert_allclose(batched.animals()["stay"], single.animals()["stay"], atol=0.2)
    correlation = np.corrcoef(*(batched.record.draws(row).ravel() for row in ("N", "capture[Intercept]")))[0, 1]
    assert correlation < -0.5


def test_a_run_that_is_taken_further_repeats_an_unbroken_one(data, tmp_path):
    short = cr.fit(MODEL, data, seed=1, ess=300, out=tmp_path, progress=False)
    longer, unbroken = (
        cr.resume(tmp_path, ess=2400, progress=False),
        cr.fit(MODEL, data, seed=1, ess=2400, progress=False),
    )
    draws = min(longer.posterior.sizes["draw"], unbroken.posterior.sizes["draw"])
    assert draws > short.posterior.sizes["draw"]
    assert longer.posterior["N"][:, :draws].equals(unbroken.posterior["N"][:, :draws])
