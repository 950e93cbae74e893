import pandas as pd
import pytest

import torchcr as cr


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the report takes longer than these small fits do."""
    monkeypatch.setattr("torchcr.run.fitting.publish", lambda *_: None)


@pytest.fixture(scope="session")
def station():
    """The captures and the occasions of a simulated ringing station, as tables."""
    days = pd.date_range("2024-09-01", periods=8)
    occasions = pd.DataFrame({"date": days, "wind": [0.3, -1.2, 0.8, 0.1, 1.5, -0.4, -0.9, 0.6]})
    model = cr.JollySeber(arrival="~ first", capture="~ wind + mass")
    truth = {"N": 150, "arrival[first]": 1.0, "survival[Intercept]": 1.2, "mass[mean]": 20.0, "mass[sd]": 2.0}
    truth |= {"capture[Intercept]": 0.0, "capture[wind]": -0.5, "capture[mass]": 0.0}
    data, _ = cr.simulate(model, occasions, truth, seed=3)
    return data.to_frame(), occasions
