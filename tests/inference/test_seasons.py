"""Seasons fitted together, on simulated studies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from tests.support.monte_carlo import assert_same_posterior
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.target import gradient
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import Resolution, resolution_at
from torchcr.model.model import Model
from torchcr.run.batch.jobs import list_jobs

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

CPU = torch.device("cpu")
OCCASIONS = pd.DataFrame(
    [(year, gap * t, np.sin(t + year)) for year, size, gap in [(2001, 6, 1), (2002, 9, 2)] for t in range(size)],
    columns=["year", "time", "rain"],
)
OU = {"fat[mean]": 0, "fat[rate]": 0.3, "fat[variance]": 0.6, "fat[initial_mean]": -1, "fat[initial_variance]": 1}
RATES = {"survival[Intercept]": 1.5, "capture[Intercept]": 0.0}


@pytest.fixture(scope="module")
def two_seasons():
    model = cr.JollySeber(arrival="~ 1", survival="~ mass + fat", capture="~ sex", separate_seasons=True)
    parameters = RATES | OU | {"N[2001]": 150, "N[2002]": 250, "survival[mass]": 0.0, "survival[fat]": 0.2}
    parameters |= {"mass[2001,mean]": 3, "mass[2002,mean]": 8, "mass[sd]": 1, "capture[2002,Intercept]": -0.7}
    parameters |= {"sex_share[F]": 0.4, "sex_share[M]": 0.6, "capture[sex=M]": 0.3}
    return cr.simulate(model, OCCASIONS, parameters, season="year", seed=1)[0]


def each_alone(data):
    return {job.keys["season"]: job.data for job in list_jobs(cr.Closed(), data, ["season"])}


@pytest.mark.parametrize(
    "model",
    [
        cr.JollySeber(survival="~ mass * rain", capture="~ sex + s(time)"),
        cr.JollySeber(arrival="~ occasion", survival="~ fat", priors={"fat[mean]": dist.Normal(1.0, 2.0)}, max_N=900),
        cr.JollySeber(arrival="~ time", survival="~ age"),
        cr.Closed(capture="~ mixture(2) + caught_before"),
        cr.Closed(capture="~ rain + (1|animal)", priors={"capture[rain]": dist.Laplace(0.0, 1.0)}),
        cr.CormackJollySeber(survival="~ (1|occasion)", capture="~ occasion"),
    ],
    ids=repr,
)
def test_with_nothing_shared_the_log_posterior_is_the_sum_of_the_seasons(model, two_seasons):
    joint = Model(replace(model, separate_seasons=True), two_seasons, CPU)
    generator = torch.Generator().manual_seed(1)
    position = joint.space.start + 0.2 * torch.randn(4, joint.space.size, generator=generator, dtype=torch.float64)
    values = joint.space.constrain(position)
    resolution = Resolution(2, resolution_at(joint, values, 1).grid)
    difference = Likelihood(joint, resolution).log_posterior(position)
    for season, data in enumerate(each_alone(two_seasons).values()):
        alone, own = Model(model, data, CPU), {}
        for name, site in alone.space.sites.items():
            seasons = np.array(joint.space.sites[name].seasons)
            whole = values[name].flatten(1) if len(seasons) == values[name][0].numel() else values[name]
            own[name] = whole[:, seasons == season if whole.ndim == 2 else season].reshape(-1, *site.start.shape)
        difference -= Likelihood(alone, resolution).log_posterior(alone.space.unconstrain(own))
    assert difference.std() < 1e-3  # a constant, from the units of the coordinates


def test_with_nothing_shared_a_joint_fit_equals_the_separate_fits(two_seasons):
    model, options = cr.JollySeber(survival="~ mass"), {"draws": 100, "progress": False}
    joint = cr.fit(replace(model, separate_seasons=True), two_seasons, seed=1, **options).summary()
    rows = ["N", "stay[all]", "survival[mass]", "capture[Intercept]", "mass[mean]", "arrival_sd[1|occasion]"]
    for season, data in each_alone(two_seasons).items():
        names = {row.replace("[", f"[{season},") if "[" in row else f"N[{season}]": row for row in rows}
        alone = cr.fit(model, data, seed=2, **options).summary()
        assert_same_posterior(joint.rename(names), alone, rows)
    with pytest.raises(AssertionError):
        assert_same_posterior(joint.rename({"capture[2001,Intercept]": rows[3]}), alone, rows[3:4])


def test_a_shift_in_arrival_date_is_recovered():
    """Arrivals are normal with sd 5 days, about a date that comes 1.5 days earlier each year."""
    dates = [
        pd.Timestamp(2001 + year, 1, 1) + pd.Timedelta(days=day)
        for year in range(6)
        for day in range(97 + year % 3, 136 - year % 2 * 3, 3)
    ]
    model = cr.JollySeber(arrival="~ day + I(day**2) + day:trend")
    parameters = RATES | {"N": 400, "survival[Intercept]": 2.0}
    parameters |= {"arrival[day]": 121 / 25, "arrival[day^2]": -1 / 50, "arrival[day:trend]": -1.5 / 25}
    data, truth = cr.simulate(model, pd.DataFrame({"date": dates}), parameters, season="year", seed=1)
    summary = cr.fit(model, data, seed=1, draws=60, progress=False).summary()
    trend = summary.loc["arrival_day_trend[50%]"]
    assert abs(trend["mean"] + 1.5) < 3 * trend["sd"] + 0.15  # the animals drawn have a trend of their own
    assert trend["sd"] < 0.2
    rows = ["arrival[day:trend]", *(row for row in truth.index if row.startswith(("arrival_day", "N[", "N_trend")))]
    assert ((summary["mean"] - truth)[rows].abs() < 4 * summary["sd"][rows]).all()


def test_a_column_with_one_value_a_season_is_a_covariate_of_the_seasons(two_seasons):
    captures = two_seasons.to_frame()
    captures["oscillation"] = np.where(captures["season"] == "2001", -0.5, 1.5)
    data = cr.read_captures(captures, occasions=two_seasons.occasions_frame(), season="season")
    model = Model(cr.JollySeber(survival="~ oscillation"), data, CPU)
    assert not model.traits
    coefficients = {"survival": torch.tensor([[1.0, 2.0]], dtype=torch.float64)}
    assert model.predictors["survival"](coefficients, {}).flatten().tolist() == [0.0, 4.0]


def test_separate_seasons_refuse_a_term_that_spans_them(two_seasons):
    with pytest.raises(cr.InputError, match="take season out"):
        cr.fit(cr.JollySeber(survival="~ (1|season)", separate_seasons=True), two_seasons)


def test_single_precision_and_chunks_keep_the_likelihood(two_seasons, monkeypatch):
    model = Model(cr.JollySeber(survival="~ fat"), two_seasons, CPU)
    collapsed, laplace = Collapsed.at_mode(model)
    position = laplace.mode + 0.1 * torch.eye(5, model.space.size, dtype=torch.float64)
    exact = gradient(collapsed.log_posterior, position)
    monkeypatch.setenv("TORCHCR_MEMORY_GB", str(collapsed.likelihood.numbers_per_chain * 100 / 1e9))
    small = Collapsed(model, collapsed.saved)
    assert small.batch < len(position) < collapsed.batch
    torch.testing.assert_close(gradient(small.log_posterior, position), exact)
    lowered = Collapsed(model, collapsed.saved, torch.float32)
    for single, double in zip(gradient(lowered.log_posterior, position), exact, strict=True):
        assert 0 < (single - double).abs().max() < 1e-3


def test_float32_reaches_the_sampler(two_seasons, monkeypatch):
    monkeypatch.setenv("TORCHCR_COMPILE", "0")
    model = cr.JollySeber(arrival="~ 1")
    single, double = (cr.fit(model, two_seasons, seed=1, draws=4, float32=on, progress=False) for on in (True, False))
    assert not single.sample_stats["lp"].equals(double.sample_stats["lp"])


@pytest.mark.parametrize(("budget", "draws", "what"), [("1e-6", 4, "The likelihood"), ("1", 10**6, "Keeping")])
def test_what_cannot_fit_in_memory_is_refused(two_seasons, monkeypatch, budget, draws, what):
    monkeypatch.setenv("TORCHCR_MEMORY_GB", budget)
    with pytest.raises(cr.InputError, match=f"{what}.* GB of memory"):
        cr.fit(cr.JollySeber(arrival="~ 1"), two_seasons, draws=draws, progress=False)
