"""Small untidy studies give a result or one of our own errors, and never a traceback."""

import numpy as np
import pandas as pd
import pytest

import torchcr as cr
from tests.support.killed_runs import SHORT_WARM_UP
from torchcr.inference.adaptation import warm_up

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

MODELS = [
    cr.JollySeber(survival="~ mass", covariates={"mass": "ou"}),
    cr.JollySeber(survival="~ sex", capture="~ mass"),
    cr.JollySeber(capture="~ (1|occasion)"),
    cr.CormackJollySeber(survival="~ mass + sex"),
    cr.Closed(capture="~ mass + caught_before"),
]


def untidy_study(rng):
    """Simulated, with blanks, uneven days and losses on capture."""
    times = np.cumsum(rng.choice([0.4, 1, 1, 1.3, 5], rng.integers(2, 8)))
    rows, caught, blank = [], rng.uniform(0.2, 0.9), rng.uniform(0, 0.6)
    for animal in range(rng.choice([3, 15, 60])):
        mass, sex = rng.normal(20, 1), rng.choice(["F", "M", None])
        for time in times[rng.integers(len(times)) :][: rng.geometric(0.2)]:
            mass = 20 + 0.7 * (mass - 20) + rng.normal(0, 0.7)
            if rng.random() < caught:
                lost = rng.random() < 0.08
                rows.append((f"a{animal}", time, None if rng.random() < blank else round(mass, 1), sex, int(lost)))
                if lost:
                    break
    return pd.DataFrame(rows, columns=["id", "time", "mass", "sex", "lost"])


@pytest.fixture(autouse=True)
def short_warm_up(monkeypatch):
    for name, value in SHORT_WARM_UP.items():
        monkeypatch.setattr(warm_up, name, value)


def assert_sound(fit):
    summary = fit.summary()
    assert summary.loc[summary.index.str.match(r"N$|capture\[|stay\[seen"), "q50"].notna().all()
    assert "N" not in fit.posterior or fit.posterior["N"].min() >= fit.data.totals()["animals"]


def test_random_small_studies():
    fitted = 0
    for seed in range(15):
        try:
            data = cr.read_captures(untidy_study(np.random.default_rng(seed)))
            fit = cr.fit(MODELS[seed % len(MODELS)], data, seed=seed, chains=4, draws=6, progress=False)
        except cr.InputError:
            continue
        assert_sound(fit)
        fitted += 1
    assert fitted >= 10


def test_a_blank_at_the_edge_of_the_grid(shared):
    data = cr.read_captures(shared / "faults/covariates/blanks-crash.csv")
    assert_sound(cr.fit(cr.JollySeber(survival="~ mass"), data, seed=1, chains=32, draws=20, progress=False))
