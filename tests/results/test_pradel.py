"""Growth, recruitment, seniority and gross N, against enumeration and against animals that enter in continuous time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchcr as cr
from tests.results.studies import captures, quick_fit
from tests.support.tiny_studies import STUDIES
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.results.pradel import expected_flows, rates_of_change


@pytest.mark.parametrize(
    "name",
    [
        "open, with an unsampled occasion",
        "open, with survival on age",
        "open, with fixed covariates",
        "changing covariate, unequal intervals",
    ],
)
def test_rates_equal_enumeration(name):
    tiny = STUDIES[name]
    likelihood, values = tiny.likelihood(0)
    stays = replace(tiny.process, capture=lambda **_: 0.0).never_seen()
    present = np.array([stays[: t + 1, t:].sum() for t in range(5)])
    both, power = np.array([stays[: t + 1, t + 1 :].sum() for t in range(4)]), 1 / np.diff(tiny.process.times)
    growth = (present[1:] / present[:-1]) ** power
    expected = [growth, growth - (both / present[:-1]) ** power, (both / present[1:]) ** power]
    found = rates_of_change(likelihood.model, expected_flows(likelihood.model, values))
    np.testing.assert_allclose([each.draws[0] for each in found], expected, rtol=1e-3)


def test_gross_n_counts_those_that_came_and_went_between_occasions():
    rng, total = np.random.default_rng(1), 3000
    enters = np.where(np.arange(total) < 300, 0, rng.uniform(0, 12, total))
    leaves, times = enters + rng.exponential(2.5, total), np.arange(0, 13, 2)
    animal, t = np.nonzero((enters[:, None] <= times) & (leaves[:, None] > times) & (rng.random((total, 7)) < 0.7))
    summary = quick_fit(cr.JollySeber(arrival="~ first"), pd.DataFrame({"id": animal, "time": times[t]})).summary()
    assert abs(summary.at["N_gross", "mean"] - total) < 3.5 * summary.at["N_gross", "sd"]
    assert summary.at["N", "q97.5"] < 0.8 * total


def test_drawn_populations_stand_in_where_nothing_can_be_summed(monkeypatch):
    table = captures(animals=1500, occasions=5, capture=lambda **_: 0.7)[0]
    table["growth"] = np.sin(table["id"].astype(int))
    model, rows = (
        cr.JollySeber(arrival="~ occasion", covariates={"growth": "normal"}),
        ["growth[2]", "seniority[4]", "N_gross"],
    )
    expected = quick_fit(model, table).summary()
    assert "growth[mean]" in expected.index

    def refuse(*_):
        raise CannotCollapse("of this test")

    monkeypatch.setattr("torchcr.results.pradel.expected_flows", refuse)
    fit = quick_fit(model, table)
    assert (abs(fit.summary()["mean"] - expected["mean"]) < 1.5 * expected["sd"])[rows].all()
    assert any("drawn populations" in note for note in fit.notes)
