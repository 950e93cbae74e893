import pytest

import torchcr as cr
from torchcr.run import fitting


@pytest.fixture(scope="session")
def study():
    parameters = {"N": 120, "survival[Intercept]": 1.0, "capture[Intercept]": 0.0}
    return cr.simulate(cr.JollySeber(arrival="~ 1"), 6, parameters, seed=1)[0]


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the figures takes longer than these fits."""
    monkeypatch.setattr(fitting, "publish", lambda *_: None)
