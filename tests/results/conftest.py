"""A few small fits that between them have most kinds of term."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchcr as cr
from tests.results.studies import captures, closed_captures, quick_fit


@pytest.fixture(scope="session")
def stopover():
    """Dated, with weather, a spline and a changing covariate."""
    days = pd.date_range("2020-09-25", periods=18)
    wind = np.random.default_rng(0).normal(size=len(days))
    table, _ = captures(animals=250, occasions=len(days), capture=lambda t, **_: 1 / (1 + np.exp(wind[t])), mass_sd=1)
    table["date"] = days[table.pop("time") - 1]
    data = cr.read_captures(table, occasions=pd.DataFrame({"date": days, "wind": wind}))
    return quick_fit(cr.JollySeber(arrival="~ first", survival="~ mass", capture="~ wind + s(time, k=4)"), data)


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    """A closed study whose names are markup and mathematics, and its run folder."""
    table = closed_captures(animals=80)
    number = table["id"].astype(int)
    table["$x_$"], table["<script>"] = np.sin(number), np.where(number % 2, "<img src=missing.png>", "$\\no{$")
    table["id"] = table["id"] + "</td><script>document.title='run'</script>"
    folder = tmp_path_factory.mktemp("runs") / "<b>$y^$"
    model = cr.Closed(capture="~ `$x_$` + `<script>` + caught_before + caught_last")
    return quick_fit(model, table, out=folder), folder


@pytest.fixture(scope="session")
def years():
    tables = [
        captures(seed, animals=150 + 100 * seed, occasions=6 - seed % 2, survival=lambda seed=seed, **_: 0.4 + seed / 5)
        for seed in range(3)
    ]
    table = pd.concat([table.assign(year=2020 + seed) for seed, (table, _) in enumerate(tables)])
    return cr.read_captures(table, season="year")


@pytest.fixture(scope="session")
def pooled(years):
    return quick_fit(cr.JollySeber(arrival="~ time", survival="~ season", capture="~ (1|occasion)"), years)


@pytest.fixture(scope="session")
def separate(years):
    return quick_fit(cr.JollySeber(arrival="~ 1", capture="~ time", separate_seasons=True), years)


@pytest.fixture(scope="session")
def from_marking():
    return quick_fit(cr.CormackJollySeber(survival="~ age", capture="~ occasion"), captures(animals=300)[0])


@pytest.fixture(scope="session")
def grouped():
    table = closed_captures(animals=300, capture=lambda hidden, **_: 0.15 + 0.55 * hidden)
    return quick_fit(cr.Closed(capture="~ mixture()"), table)


@pytest.fixture(scope="session")
def in_waves():
    table = captures(animals=300, arrival=[0, 5, 1, 0, 0, 1, 5, 0], survival=lambda **_: 0.5)[0]
    data = cr.read_captures(table, occasions=pd.DataFrame({"time": range(1, 9)}))
    return quick_fit(cr.JollySeber(arrival=cr.GammaProcess()), data, chains=2, draws=20)


@pytest.fixture(scope="session")
def under_way():
    data = cr.read_captures(captures(animals=150, occasions=5)[0])
    with warnings.catch_warnings(action="ignore", category=cr.FitWarning):
        return cr.smc(cr.JollySeber(arrival="~ 1"), data, until=3, seed=1, chains=2, draws=32, progress=False)
