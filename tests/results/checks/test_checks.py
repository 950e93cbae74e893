"""Each check flags a study that breaks its assumption, and no check flags one that keeps them all."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest

import torchcr as cr
from tests.results.legibility import assert_legible
from tests.results.studies import captures, closed_captures, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")

EVEN = cr.JollySeber(arrival="~ 1")
WITH_MASS = {"arrival": "~ 1", "survival": "~ mass"}
TOO_CATCHABLE = {"capture[Intercept]": dist.Normal(2.0, 0.01)}
TOO_STEADY = {"mass[variance]": dist.LogNormal(-0.7, 0.01), "mass[rate]": dist.LogNormal(-0.7, 0.01)}


def open_study(**options):
    return captures(**options)[0]


def with_counts(disturbance):
    """Even occasions are resightings, on which the unmarked are counted."""
    table, present = captures(animals=1500)
    table = table[table["time"] >= table["id"].map(table[table["time"] % 2 == 1].groupby("id")["time"].min())]
    marked_on = np.full(len(present), np.inf)
    marked_on[table["id"].astype(int).unique()] = table.groupby("id", sort=False)["time"].min()
    time = np.arange(1, 9)
    counts = np.random.default_rng(1).binomial((present & (marked_on[:, None] > time)).sum(0), 0.4) * disturbance
    kind, counts = np.where(time % 2, "capture", "resight"), np.where(time % 2, np.nan, counts.round())
    return cr.read_captures(table, occasions=pd.DataFrame({"time": time, "kind": kind, "unmarked": counts}))


def with_scans(spread):
    rng = np.random.default_rng(2)
    marked = rng.binomial(200, 0.1 * np.exp(spread * rng.uniform(-1, 1, 48)))
    scans = pd.DataFrame({"occasion": np.arange(48) % 8 + 1, "marked": marked, "checked": 200})
    return cr.read_captures(open_study(), scans=scans)


def mistyped():
    table = open_study(mass_sd=1)
    return table.assign(mass=table["mass"] + 6 * (table.index % 150 == 0))


def with_losses():
    table = open_study(animals=1200)
    lost = pd.Series(np.random.default_rng(3).random(len(table)) < 0.2)
    return table.assign(lost=lost.astype(int))[lost.groupby(table["id"]).cumsum() == lost]


def two_seasons():
    return cr.read_captures(
        pd.concat([open_study().assign(year=2020), open_study(seed=1, animals=300, occasions=5).assign(year=2021)]),
        season="year",
    )


def happy(last, **_):
    return np.where(last, 0.7, 0.3)


def wary(before, **_):
    return np.where(before, 0.15, 0.35)


def hard_winters(t, **_):
    return (0.95, 0.4)[t % 2]


def by_weather(t, **_):
    return (0.2, 0.6)[t % 2]


BROKEN = {
    "animals marked": (cr.Closed(priors={"N": dist.Normal(800.0, 3.0)}), closed_captures),
    "first captures": (EVEN, lambda: open_study(arrival=[1, 1, 5, 1, 1, 1, 5, 1])),
    "captures per occasion": (EVEN, lambda: open_study(capture=by_weather)),
    "captures per animal": (cr.Closed(), lambda: closed_captures(capture=lambda hidden, **_: 0.15 + 0.4 * hidden)),
    "m-array": (cr.CormackJollySeber(), lambda: open_study(animals=2000, survival=hard_winters)),
    "transients": (EVEN, lambda: open_study(animals=1200, survival=lambda hidden, **_: 0.1 + 0.8 * hidden)),
    "transients, closed": (cr.Closed(), lambda: open_study(animals=1500, survival=lambda hidden, **_: 1.0 * hidden)),
    "trap response": (EVEN, lambda: open_study(capture=happy)),
    "trap response, shy": (cr.CormackJollySeber(), lambda: open_study(capture=lambda last, **_: 0.6 - 0.4 * last)),
    "lasting trap response": (cr.Closed(), lambda: closed_captures(capture=wary)),
    "unmarked counts": (EVEN, lambda: with_counts(np.array([1, 1.5, 1, 0.6, 1, 1.4, 1, 0.6]))),
    "scans": (EVEN, lambda: with_scans(0.8)),
    "log-likelihood": (cr.JollySeber(arrival="~ 1", priors=TOO_CATCHABLE), open_study),
    "complete log-likelihood": (cr.JollySeber(**WITH_MASS, priors=TOO_CATCHABLE), lambda: open_study(mass_sd=1)),
    "residuals of mass": (
        cr.JollySeber(**WITH_MASS, priors=TOO_STEADY),
        lambda: open_study(mass_sd=1),
    ),
    "outliers of mass": (cr.JollySeber(**WITH_MASS), mistyped),
}
SOUND = {
    "open": (EVEN, open_study),
    "closed": (cr.Closed(), closed_captures),
    "from marking": (cr.CormackJollySeber(), open_study),
    "trap-happy, and modelled so": (cr.JollySeber(capture="~ caught_last"), lambda: open_study(capture=happy)),
    "wary, and modelled so": (cr.Closed(capture="~ caught_before"), lambda: closed_captures(capture=wary)),
    "weather, and modelled so": (cr.Closed(capture="~ occasion"), lambda: closed_captures(capture=by_weather)),
    "counts": (EVEN, lambda: with_counts(1)),
    "scans": (EVEN, lambda: with_scans(0)),
    "changing mass": (cr.JollySeber(**WITH_MASS), lambda: open_study(mass_sd=1)),
    "changing mass, from marking": (cr.CormackJollySeber(survival="~ mass"), lambda: open_study(mass_sd=1)),
    "losses": (EVEN, with_losses),
    "two seasons": (EVEN, two_seasons),
    "thinned": (cr.Closed(), lambda: closed_captures(animals=15_000)),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_assumption_is_flagged(name):
    model, study = BROKEN[name]
    fit, name = quick_fit(model, study()), name.partition(",")[0]
    checks = fit.check()
    assert checks.loc[name, "flagged"], checks
    assert_legible(fit.plot.check(name))
    assert f"\n{name}: {checks.loc[name, 'meaning'][:30]}" in repr(checks)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_passes_every_check(name):
    model, study = SOUND[name]
    checks = quick_fit(model, study()).check()
    assert len(checks) >= 6 and checks["p_value"].between(0, 1).all()
    assert not checks["flagged"].any(), checks
    assert ("chosen at random" in repr(checks)) == (name == "thinned")


def test_a_seed_repeats_the_checks_and_another_does_not():
    fit = quick_fit(EVEN, open_study())
    first, again, other = (fit.check(draws=100, seed=seed) for seed in (3, 3, 4))
    assert first.equals(again) and not first.equals(other)
    assert "100 simulated studies" in repr(first)
    with pytest.raises(cr.InputError, match="draws must be a whole number, 100 or more"):
        fit.check(draws=5)
