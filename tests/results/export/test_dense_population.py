import numpy as np
import pandas as pd
import pytest
import torch

import torchcr as cr
from tests.results.studies import captures, closed_captures, quick_fit
from tests.support.tiny_studies import STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")


def assert_possible(population, fit):
    """Everyone enters at most once and is present when caught, and the rows are the data's."""
    present, detected = population.present, population.detected
    entries = torch.nn.functional.pad(present, (1, 0)).byte().diff(dim=3) == 1
    assert (entries.sum(3) == (population.arrival >= 0)).all() and not (present.any(3) & ~population.member).any()
    assert not (detected & ~present).any() and (detected.any(3) == population.seen).all()
    for s, season in enumerate(fit.data.seasons):
        assert detected[:, s, season.animal, season.occasion].all() and detected[0, s].sum() == len(season.animal)
        assert population.ids[s] == tuple(season.ids) and not present[:, s, :, len(season.occasions) :].any()
    assert all((path.isfinite() == present).all() for path in population.paths.values())
    assert all((x.isfinite() == population.member).all() for x in population.covariates.values())
    assert all(((x >= 0) == population.member).all() for x in population.groups.values())


def assert_same_law(found, fit, rows):
    """Against the sweeps' own populations, which were drawn by another route. `found` is (draw, row)."""
    found, ours = pd.DataFrame(found.double().numpy(), columns=rows), fit.summary().loc[rows]
    error = 1 / np.sqrt(ours[["ess_bulk", "ess_tail"]].min(axis=1).clip(upper=len(found)))
    assert ((found.mean() - ours["mean"]).abs() < 5 * error * ours["sd"]).all()
    assert ((found.std() / ours["sd"] - 1).abs() < 6 * error).all()


def assert_matches_the_fit(population, fit):
    assert_possible(population, fit)
    rows = [row for row in fit.summary().index if row.startswith("present[")]
    assert_same_law(population.member.sum(2), fit, ["N"])
    assert_same_law(population.present.sum(2)[:, 0], fit, rows)
    stay = (population.present * torch.from_numpy(fit.record.built.calendar.stay_weights[0])).sum(3)
    kinds = population.seen, population.member & ~population.seen, population.member
    means = torch.cat([(stay * kind).sum(2) / kind.sum(2) for kind in kinds], 1)
    assert_same_law(means, fit, ["stay[seen]", "stay[unseen]", "stay[all]"])


@pytest.fixture(scope="module")
def weighed():
    table = captures(animals=150, occasions=6, mass_sd=1)[0]
    table["sex"] = np.where(table["id"].astype(int) % 3, "F", "M")
    table.loc[::7, "mass"] = np.nan
    return table


def test_with_a_changing_covariate_and_a_category(weighed):
    fit = quick_fit(cr.JollySeber(arrival="~ 1", survival="~ mass", capture="~ sex"), weighed, chains=8, draws=80)
    population = fit.population(600)
    assert_matches_the_fit(population, fit)
    males = population.groups["sex"] == population.levels["sex"].index("M")
    assert_same_law(males.sum(2), fit, ["N[sex=M]"])
    measured = weighed.dropna()
    row = [population.ids[0].index(name) for name in measured["id"]]
    assert np.allclose(population.paths["mass"][:, 0, row, measured["time"].to_numpy() - 1], measured["mass"])
    assert fit.population(3).present.equal(fit.population(3).present)
    assert not fit.population(3).present.equal(fit.population(3, seed=1).present)


@pytest.mark.long
def test_with_a_response_to_capture_and_numbers_that_are_missing(weighed):
    table = weighed.assign(mass=weighed.groupby("id")["mass"].transform("first").where(weighed["id"] < "7"))
    spec = cr.JollySeber(arrival="~ first", survival="~ mass + age", capture="~ caught_last")
    fit = quick_fit(spec, table, chains=8, draws=60)
    population = fit.population(400)
    assert_matches_the_fit(population, fit)
    missing = population.ids[0].index(table["id"][table["mass"].isna()].iloc[0])
    assert len(population.covariates["mass"][:, 0, missing].unique()) == 400


def test_the_unseen_are_the_ones_that_are_hard_to_catch(grouped):
    population = grouped.population(100)
    assert_possible(population, grouped)
    assert (population.present.all(3) == population.member).all()
    assert set(population.groups) == {"capture_group"}
    shy = population.groups["capture_group"] == 0
    assert shy[population.member & ~population.seen].double().mean() > shy[population.seen].double().mean() + 0.2


@pytest.mark.long
def test_two_changing_covariates_which_have_no_grid(weighed):
    table = weighed.assign(fat=np.random.default_rng(0).normal(size=len(weighed))).iloc[:80]
    fit = quick_fit(cr.JollySeber(arrival="~ 1", survival="~ mass + fat"), table, chains=2, draws=4)
    population = fit.population(4)
    assert_possible(population, fit)
    row = [population.ids[0].index(name) for name in table["id"]]
    assert np.allclose(population.paths["fat"][:, 0, row, table["time"].to_numpy() - 1], table["fat"])


def test_huggins_unseen_are_copies_of_the_seen():
    table = closed_captures(animals=100, capture=lambda **_: 0.15)
    fit = quick_fit(
        cr.Closed(capture="~ size", conditional=True), table.assign(size=table["id"].astype(int) / 7), draws=100
    )
    population = fit.population(400)
    assert_possible(population, fit)
    assert_same_law(population.member.sum(2), fit, ["N"])
    sizes = population.covariates["size"]
    assert torch.isin(sizes[population.member], sizes[0][population.seen[0]]).all()


def test_an_age_class_is_a_path():
    tiny = STUDIES["open, with age classes"]
    fit = quick_fit(tiny.spec, tiny.likelihood(0)[0].model.data, draws=10)
    population = fit.population(20)
    assert_possible(population, fit)
    steps = population.paths["stage"].diff(dim=3).nan_to_num(0)
    assert population.levels["stage"] == ("J", "S", "A") and (steps >= 0).all() and (steps > 0).any()


@pytest.mark.parametrize("name", ["pooled", "from_marking", "in_waves", "under_way"])
def test_every_family_and_sampler_has_one(name, request):
    fit = request.getfixturevalue(name)
    population = fit.population(20)
    assert_possible(population, fit)
    expected = fit.record.thinned(20).get("N", population.seen.sum(2))
    assert (population.member.sum(2) == expected).all()


def test_too_much_is_refused_before_it_is_drawn(pooled, monkeypatch):
    with pytest.raises(cr.InputError, match="keeps 120 draws"):
        pooled.population(121)
    monkeypatch.setenv("TORCHCR_MEMORY_GB", "0.001")
    with pytest.raises(cr.InputError, match=r"A population of 100 draws.*fewer draws"):
        pooled.population(100)
