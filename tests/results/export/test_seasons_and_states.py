"""The dense population and the InferenceData of robust designs and multistate models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchcr as cr
from tests.results.export.test_dense_population import assert_possible, assert_same_law
from tests.results.export.test_inference_data import assert_loo_is_that_of_compare
from tests.results.studies import quick_fit
from torchcr.run.device_check.studies import STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning", "ignore:Estimated shape parameter")

BETWEEN = {"N_total": 250, "between_survival[Intercept]": 0.8, "recruitment[first]": 1.0, "capture[Intercept]": -0.7}
SITES = {"site_transition[A,B]": 0.3, "site_transition[B,A]": 0.15, "site_share[A]": 0.6, "site_share[B]": 0.4}
STOPOVER = {"arrival[first]": 1.0, "survival[Intercept]": 0.5}
DESIGNS = {
    "a stopover with emigration and sexes": (
        cr.RobustDesign(cr.JollySeber(arrival="~ first", capture="~ sex"), "~ sex", "~ 1", recruitment="~ first"),
        STOPOVER | {"emigration[Intercept]": -1, "between_survival[sex=M]": -1, "capture[sex=M]": 1.5}
        | {"sex_share[F]": 0.5, "sex_share[M]": 0.5, "resight[Intercept]": 0.0},
    ),
    "age classes": (
        cr.RobustDesign(cr.Closed(covariates={"stage": cr.AgeClass(["J", "A"])}), "~ stage", recruitment="~ first"),
        {"between_survival[stage=A]": 1.0, "stage_share[J]": 0.7, "stage_share[A]": 0.3},
    ),
    "sites between seasons": (
        cr.RobustDesign(cr.Closed(capture="~ site", covariates={"site": "markov"}), "~ site", recruitment="~ first"),
        SITES | {"between_survival[site=B]": -0.7, "capture[site=B]": 1.0},
    ),
    "sites within seasons": (
        cr.RobustDesign(cr.Closed(capture="~ site", covariates={"site": "markov:within"}), recruitment="~ first"),
        SITES | {"capture[site=B]": 1.0},
    ),
    "a lifelong measurement": (
        cr.RobustDesign(cr.Closed(capture="~ wing", covariates={"wing": "first"}), "~ wing", recruitment="~ first"),
        {"wing[mean]": 0.0, "wing[sd]": 1.0, "capture[wing]": 0.5, "between_survival[wing]": 0.5},
    ),
}  # fmt: skip


def fitted(name, **options):
    model, parameters = DESIGNS[name]
    design = pd.DataFrame({"year": np.repeat(range(2001, 2005), 3), "time": [1, 2, 3] * 4})
    if "resight[Intercept]" in parameters:  # so that a mark from an earlier season matters
        design["kind"] = ["capture", "resight", "capture"] * 4
    data = cr.simulate(model, design, BETWEEN | parameters, season="year", seed=1)[0]
    return quick_fit(model, data, chains=8, draws=60, **options)


def rows_of(fit, name, kept=lambda row: True):
    return [row for row in fit.summary().index if row.startswith(f"{name}[") and kept(row)]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (number > 0)) for number, name in enumerate(DESIGNS)]
)
def test_a_row_of_a_robust_design_is_one_life(name):
    fit = fitted(name)
    population = fit.population(480)
    member, alive, recruited, present = population.member, population.alive, population.recruited, population.present
    begins = torch.nn.functional.pad(alive, (0, 0, 1, 0)).byte().diff(dim=1) == 1
    assert begins.equal(recruited) and recruited.sum(1).max() == 1 and not (recruited & ~member).any()
    assert not (member & ~alive).any() and not (present.any(3) & ~member).any()
    assert not (population.detected & ~present).any()
    for s, season in enumerate(fit.data.seasons):
        row = np.array([population.ids[s].index(animal) for animal in season.ids])[season.animal]
        assert population.detected[:, s, row, season.occasion].all() and population.detected[0, s].sum() == len(row)

    assert (recruited.sum((1, 2)).numpy() == fit.posterior["N_total"].to_numpy().ravel()).all()
    for flags, quantity in ((member, "N"), (alive, "alive"), (recruited, "recruits")):
        assert_same_law(flags.sum(2), fit, rows_of(fit, quantity, lambda row: "=" not in row))
    if rows := rows_of(fit, "present", lambda row: "=" not in row):
        assert_same_law(present.sum(2).flatten(1), fit, rows)
    for label, group in population.groups.items():
        level = population.levels[label][1]
        assert_same_law((group == 1).sum(2), fit, [f"N[{year},{label}={level}]" for year in range(2001, 2005)])
    for lifelong in (population.groups.get("sex"), population.covariates.get("wing")):
        if lifelong is not None:
            assert (lifelong.where(member, -9).amax(1) == lifelong.where(member, 9).amin(1))[member.any(1)].all()

    # Each animal's chances were smoothed and not drawn.
    ids, table = list(population.ids[0]), fit.animals()
    for column, flags in (("alive", alive), ("attending", member)):
        expected = table.pivot(index="season", columns="id", values=column)[ids].to_numpy()
        assert np.abs(flags[:, :, : len(ids)].double().mean(0).numpy() - expected).max() < 5 * 0.5 / 480**0.5


def test_an_animal_lost_on_capture_is_alive_in_no_later_season():
    table = STUDIES["robust design"].data().to_frame()
    once = table["id"].drop_duplicates(keep=False).iloc[0]
    data = cr.read_captures(table.assign(lost=(table["id"] == once) * 1), season="season")
    population = quick_fit(STUDIES["robust design"].model, data).population(50)
    row = population.ids[0].index(once)
    assert population.seen[:, 0, row].all() and not population.alive[:, 1:, row].any()


def test_a_conditional_robust_design_is_refused_a_population_and_scored_by_whole_records():
    study = STUDIES["robust design"]
    fit = quick_fit(cr.RobustDesign(cr.Closed(conditional=True)), study.data(), draws=60)
    with pytest.raises(cr.InputError, match=r"RobustDesign of Closed\(conditional=True\)"):
        fit.population()
    records = assert_loo_is_that_of_compare(fit)[1]["log_likelihood"]["records"]
    table = fit.data.to_frame()
    assert sorted(records["observation"].to_numpy()) == sorted(table["id"].unique())
    last = table.groupby("id").filter(lambda own: len(own) == 3 and (own["season"] == "2005").all())["id"].iloc[0]
    p = fit.posterior["capture_probability"][..., 0]
    assert np.allclose(records.sel(observation=last), np.log(p**3 / (1 - (1 - p) ** 3)))


@pytest.mark.long
def test_counts_are_observations_of_a_robust_design_too():
    model, parameters = DESIGNS["a stopover with emigration and sexes"]
    design = pd.DataFrame({"year": np.repeat(range(3), 3), "time": [1, 2, 3] * 3, "unmarked": [np.nan, 0, np.nan] * 3})
    design["kind"] = ["capture", "resight", "capture"] * 3
    data = cr.simulate(model, design, BETWEEN | parameters, season="year", seed=1)[0]
    assert_loo_is_that_of_compare(quick_fit(replace(model, between_survival="~ 1"), data, draws=60))


def test_a_multistate_population_has_each_animals_states(tmp_path):
    study = STUDIES["multistate"]
    fit = quick_fit(study.model, study.data(), chains=8, draws=60, out=tmp_path)
    population = fit.population(480)
    assert_possible(population, fit)
    states = population.paths["state"]
    assert population.levels["state"] == ("A", "B") and states.isfinite().equal(population.present)
    assert_same_law((states == 1).sum(2)[:, 0], fit, rows_of(fit, "present", lambda row: "state=B" in row))
    assert_same_law(population.present.sum(2)[:, 0], fit, rows_of(fit, "present", lambda row: "=" not in row))

    recorded = assert_loo_is_that_of_compare(fit)[1]["observed_data"]["state"].to_numpy()
    animal, occasion = np.nonzero(recorded >= 0)
    assert len(animal) == fit.data.totals()["captures"]
    assert (states[:, 0, animal, occasion].numpy() == recorded[animal, occasion]).all()
    with xr.open_datatree(tmp_path / "posterior.nc", engine="h5netcdf") as tree:
        assert list(tree["observed_data"]["state"].attrs["levels"]) == ["A", "B"]
