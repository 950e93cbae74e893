import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy.special import expit

import torchcr as cr
from tests.results.studies import closed_captures


def coefficient(fit, role, term):
    return fit.posterior[role].sel({f"{role}_term": term}).to_numpy().ravel()


def reported(fit, name):
    summary = fit.summary()
    return summary.loc[summary.index.str.startswith(f"{name}["), "mean"].to_numpy()


def test_new_values_go_through_the_posterior_coefficients(stopover):
    table = stopover.predict("survival", mass=[17, 25])
    intercept, slope = (coefficient(stopover, "survival", term) for term in ("Intercept", "mass"))
    draws = expit(intercept[:, None] + slope[:, None] * np.array([17, 25]))
    assert table["mass"].tolist() == [17, 25]
    np.testing.assert_allclose(table[["mean", "q97.5"]].T, [draws.mean(0), np.quantile(draws, 0.975, axis=0)])


@pytest.mark.parametrize("name", ["stopover", "pooled", "separate", "from_marking"])
def test_the_studys_own_occasions_give_the_summarys_probabilities(name, request):
    fit = request.getfixturevalue(name)
    skipped = int(name == "from_marking")
    places = [(season.label, occasion) for season in fit.data.seasons for occasion in season.occasions[skipped:]]
    table = pd.DataFrame(places, columns=["season", "occasion"]).iloc[:, int(len(fit.data.seasons) == 1) :]
    np.testing.assert_allclose(fit.predict("capture", table)["mean"], reported(fit, "capture_probability"))


@pytest.mark.parametrize("name", ["pooled", "separate"])
def test_seasons_left_out_are_all_listed(name, request):
    fit = request.getfixturevalue(name)
    table = fit.predict("survival")
    assert table["season"].tolist() == ["2020", "2021", "2022"]
    np.testing.assert_allclose(table["mean"], reported(fit, "survival_probability"))
    np.testing.assert_allclose(fit.predict("survival", season=2021)["mean"], table["mean"][1])


def test_a_random_effect_left_out_is_zero(pooled):
    np.testing.assert_allclose(
        pooled.predict("capture")["mean"], expit(coefficient(pooled, "capture", "Intercept")).mean()
    )


def test_groups_of_unknown_number_are_averaged_over(grouped):
    np.testing.assert_allclose(grouped.predict("capture")["mean"], reported(grouped, "capture_probability"))


def test_weather_can_be_changed_on_a_real_day(stopover):
    calm, windy = stopover.predict("capture", occasion=pd.Timestamp("2020-10-01"), wind=[-2, 2])["q50"]
    assert calm > 0.7 > 0.3 > windy


def test_categories_are_crossed_without_the_impossible(hostile):
    table = hostile[0].predict("capture", {"$x_$": [0, 1]})
    assert len(table) == 2 * 2 * 3 and (table["caught_before"] >= table["caught_last"]).all()


@pytest.mark.parametrize(
    ("role", "values", "message"),
    [
        ("resight", {}, "no resight probability"),
        ("survival", {"mas": 3}, "does not use 'mas'.*mass"),
        ("survival", {"mass": "heavy"}, "takes numbers"),
        ("survival", {"mass": []}, "no values"),
        ("capture", {"occasion": "2021-01-01"}, "no occasion '2021-01-01'"),
        ("capture", {"season": 1999}, "no season '1999'"),
    ],
)
def test_what_cannot_be_predicted_is_refused(stopover, role, values, message):
    with pytest.raises(cr.InputError, match=message):
        stopover.predict(role, **values)


def test_the_prior_predictive_has_the_known_law_of_a_uniform_capture_probability():
    """With p uniform, an animal is missed on all of 8 occasions with probability 1/9."""
    data = cr.read_captures(closed_captures(animals=50))
    table = cr.prior_predictive(cr.Closed(), data, draws=1000)
    assert abs(table["share_seen"].mean() - 8 / 9) < 4 * table["share_seen"].sem()
    assert abs(table["capture_probability[all]"].mean() - 0.5) < 4 / np.sqrt(12 * 1000)
    rare = cr.prior_predictive(cr.Closed(priors={"capture[Intercept]": dist.Normal(-4.0, 0.01)}), data, draws=200)
    assert abs(rare["share_seen"].mean() - (1 - expit(4) ** 8)) < 4 * rare["share_seen"].sem()


@pytest.mark.parametrize("name", ["stopover", "separate", "from_marking"])
def test_every_family_has_a_prior_predictive(name, request):
    table = request.getfixturevalue(name).prior_predictive(draws=50)
    assert len(table) == 50 and table["share_seen_again"].dropna().between(0, 1).all() and table["stay"].std() > 0
