"""Mixtures as a user meets them."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from tests.inference.reversible_jump import studies
from tests.support.monte_carlo import assert_same_posterior
from torchcr.model.model import Model

pytestmark = [pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning"), pytest.mark.usefixtures("brief_sweeps")]


def assert_recovered(summary, truth, rows):
    apart = (summary.loc[rows, "mean"] - truth[rows]).abs() / summary.loc[rows, "sd"]
    assert (apart < 3.5).all(), apart


def test_flocks_combine_with_a_spline_and_a_changing_covariate():
    model = cr.JollySeber(arrival=cr.NormalMixture(), survival="~ mass", capture="~ s(time, k=4)")
    process = {"mean": 20, "rate": 0.3, "variance": 1.0, "initial_mean": 19, "initial_variance": 2}
    parameters = studies.FLOCKS | {f"mass[{name}]": value for name, value in process.items()}
    parameters |= {"N": 400, "survival[Intercept]": 15, "survival[mass]": -0.7}
    parameters |= {"capture[Intercept]": 0.5, "capture[time]": -0.05, "capture_sd[s(time)]": 0.05}
    data, truth = cr.simulate(model, 12, parameters, seed=1)
    fit = cr.fit(model, data, seed=1, draws=25, progress=False)
    summary = fit.summary()
    assert_recovered(summary, truth, ["N", "survival[mass]", "mass[rate]", "arrival_share[3]", "arrival_share[9]"])
    assert summary.loc["survival[mass]", "q97.5"] < 0
    assert fit.posterior["arrival_groups"].min() >= 2


def test_separate_seasons_have_flocks_and_groups_of_their_own():
    model, data, truth = studies.stopover((12, 10), separate_seasons=True)
    with torch.device("meta"):
        fit = cr.fit(model, data, seed=1, draws=25, progress=False)
    summary = fit.summary()
    assert_recovered(summary, truth, ["N[2001]", "N[2002]", "arrival_share[2001,2]", "survival[2002,age]"])
    for name in ("arrival_groups", "survival_groups"):
        assert (fit.posterior[name].sel(season="2001") != fit.posterior[name].sel(season="2002")).any()
    assert (
        summary.loc["survival_group_stay[2001,1 of 2]", "mean"]
        < summary.loc["survival_group_stay[2001,2 of 2]", "mean"]
    )


def test_one_number_of_groups_gives_what_the_fixed_mixture_gives():
    parameters = {name.replace("survival", "capture"): value for name, value in studies.STAYERS.items()}
    data, _ = cr.simulate(cr.Closed(capture="~ mixture()"), 6, parameters | {"N": 150}, seed=1)
    only_two = cr.Closed(capture="~ mixture()", priors={"capture_groups": dist.Uniform(1.5, 2.5)})
    slots = cr.fit(only_two, data, seed=1, chains=32, draws=50, progress=False).summary()
    fixed = cr.fit(cr.Closed(capture="~ mixture(2)"), data, seed=1, chains=32, draws=50, progress=False).summary()
    slots = slots.rename({f"capture_group_intercept[{g}]": f"capture[group={g}]" for g in (1, 2)})
    assert_same_posterior(slots, fixed, ["N", "capture_group_share[1]", "capture[group=1]", "capture[group=2]"])


def test_a_run_with_shared_seasons_resumes_as_if_unbroken(tmp_path):
    model, data, _ = studies.stopover((7, 6), arrival=cr.NormalMixture(2))
    cr.fit(model, data, seed=1, draws=4, out=tmp_path, progress=False)
    resumed = cr.resume(tmp_path, draws=6, progress=False)
    assert cr.load(tmp_path).model == model
    assert resumed.posterior.equals(cr.fit(model, data, seed=1, draws=6, progress=False).posterior)
    assert (resumed.posterior["arrival_group_mean"].diff("arrival_group_level") > 0).all()


def test_groups_are_reported_in_order_given_their_number():
    _, _, truth = studies.stopover()
    assert truth[["arrival_groups", "survival_groups"]].tolist() == [2, 2]
    assert truth["survival_group_share[1 of 2]"] == pytest.approx(0.6)
    assert truth["survival_group_intercept[2 of 2]"] == pytest.approx(2.5)
    assert truth["survival_group_probability[1 of 2]"] == pytest.approx(1 / (1 + np.exp(1.05)))
    assert truth["survival_group_stay[1 of 2]"] == pytest.approx(1 + np.exp(-1.05), abs=0.15)
    assert truth["arrival_share[2]"] == pytest.approx(0.6 * 0.3413, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": "~ mixture() * time"}, "needs its number of groups"),
        ({"arrival": "~ mixture()"}, "NormalMixture"),
        ({"priors": {"arrival_groups": dist.Poisson(200.0)}}, "between 1 and 40"),
        ({"priors": {"arrival_groups": dist.Uniform(-2.0, 0.5)}}, "between 1 and 40"),
        ({"priors": {"arrival_groups": dist.Categorical(torch.tensor([0.0, 1, 0, 1]))}}, "unbroken run"),
        ({"priors": {"arrival_group_sd": dist.Normal(0.0, 1.0)}}, "cannot be negative"),
        ({"survival": "~ mixture()", "priors": {"survival[group=1]": dist.Normal(0.0, 1.0)}}, "share one prior"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    data = cr.read_captures(pd.DataFrame({"ch": ["110", "011"]}))
    with pytest.raises(cr.InputError, match=message):
        Model(cr.JollySeber(**{"arrival": cr.NormalMixture()} | options), data, torch.device("cpu"))


@pytest.mark.parametrize("groups", [0, 2.5, "3", True, 41])
def test_a_number_of_flocks_is_a_small_whole_number(groups):
    with pytest.raises(cr.InputError, match="from 1 to 40"):
        cr.NormalMixture(groups)


@pytest.mark.parametrize(("history", "message"), [("0201", "'k'.*occasion 2"), ("1010", "'k'.*occasion 3")])
def test_an_impossible_detection_is_refused_with_its_animal_and_occasion(history, message):
    occasions = pd.DataFrame({"time": [1, 2, 3, 4], "kind": ["capture", "resight", "none", "capture"]})
    with pytest.raises(cr.InputError, match=message):
        cr.read_captures(pd.DataFrame({"id": ["j", "k"], "ch": ["12.1", history]}), occasions=occasions)
