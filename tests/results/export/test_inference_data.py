from dataclasses import replace

import arviz_stats as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchcr as cr
from tests.results.studies import captures, quick_fit
from torchcr.results.model_sets import loo

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning", "ignore:Estimated shape parameter")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Some of its animals are marked on the last occasion, and so have a constant likelihood."""
    folder = tmp_path_factory.mktemp("run")
    return quick_fit(cr.CormackJollySeber(), captures(animals=120, occasions=5)[0], draws=300, out=folder), folder


def assert_loo_is_that_of_compare(fit):
    ours, tree = cr.compare({"one": fit, "again": fit}).loc["one"], fit.to_arviz()
    theirs = az.loo(tree, reff=1.0)
    assert (theirs.elpd, theirs.p) == pytest.approx((ours["elpd_loo"], ours["p_loo"]), abs=1e-6)
    assert len({(tree[group].sizes["chain"], tree[group].sizes["draw"]) for group in tree if "obs" not in group}) == 1
    return ours, tree


def test_loo_and_bfmi_work_as_they_stand(saved):
    ours, tree = assert_loo_is_that_of_compare(saved[0])
    theirs = az.loo(tree)
    assert (theirs.elpd, theirs.se) == pytest.approx((ours["elpd_loo"], ours["elpd_loo_se"]), abs=0.01)
    assert not theirs.warning
    assert tree["posterior"].to_dataset().equals(saved[0].posterior)
    assert (az.bfmi(tree)["energy"] > 0.5).all()


def test_the_energy_is_the_potential_and_a_kinetic_energy(saved):
    """Of two parameters, the kinetic energy is exponential with mean 1."""
    kinetic = saved[0].sample_stats["energy"] + saved[0].sample_stats["lp"]
    assert abs(kinetic.mean() - 1) < 0.15


def test_each_log_likelihood_belongs_to_its_draw_and_its_animal(saved):
    tree = saved[0].to_arviz()
    history = tree["observed_data"]["history"]
    animal = history["animal"][(history == [0, 0, 0, 1, 1]).all("occasion_in_season")][0].item()
    expected = np.log(
        tree["posterior"]["survival_probability"][..., 0] * tree["posterior"]["capture_probability"][..., 0]
    )
    assert np.allclose(tree["log_likelihood"]["records"].sel(observation=animal), expected)


def test_a_large_study_is_thinned_alike_in_every_group(saved, monkeypatch):
    monkeypatch.setattr(loo, "_MOST_SCORES", 1)
    _, tree = assert_loo_is_that_of_compare(saved[0])
    assert tree["posterior"].sizes["draw"] == 250
    test_each_log_likelihood_belongs_to_its_draw_and_its_animal(saved)
    assert saved[0].to_arviz(log_likelihood=False)["posterior"].sizes["draw"] == 300


def test_a_run_that_kept_only_thinned_parameters_still_has_one(saved):
    record = saved[0].record
    old = cr.Fit.of(replace(record, arrays={name: x for name, x in record.arrays.items() if name != "every_draw"}))
    assert 240 < assert_loo_is_that_of_compare(old)[1]["posterior"].sizes["draw"] <= 250
    test_each_log_likelihood_belongs_to_its_draw_and_its_animal([old])


def test_the_run_folder_has_them_where_they_are_small(saved, tmp_path, monkeypatch):
    fit, folder = saved
    with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
        assert tree.load().identical(fit.to_arviz())
        assert tree["posterior"].attrs["inference_library_version"] == cr.__version__
    assert cr.load(folder).posterior.identical(fit.posterior)
    monkeypatch.setattr("torchcr.results.export.inference_data._MOST_SAVED", 1000)
    monkeypatch.setattr("torchcr.run.fit.publish", lambda *_: None)
    fit.save(tmp_path)
    with xr.open_datatree(tmp_path / "posterior.nc", engine="h5netcdf") as tree:
        assert set(tree) == {"posterior", "sample_stats", "observed_data"}


def test_counts_and_scans_are_observations_too():
    occasions = pd.DataFrame({"time": range(1, 7), "unmarked": [np.nan, 9, np.nan, 8, np.nan, 5]})
    occasions["kind"] = ["capture", "resight"] * 3
    table = captures(animals=100, occasions=6, capture=lambda t, before, **_: 0.4 * (before | (t % 2 == 0)))[0]
    scans = pd.DataFrame({"time": [2, 4, 6], "marked": [3, 6, 5], "checked": [10, 12, 9]})
    data = cr.read_captures(table, occasions=occasions, scans=scans)
    _, tree = assert_loo_is_that_of_compare(quick_fit(cr.JollySeber(arrival="~ 1"), data, draws=60))
    assert tree["log_likelihood"].sizes["observation"] == data.totals()["animals"] + 31 + 3
    assert tree["observed_data"]["checked"].sum() == 31 and tree["observed_data"]["unmarked"].sum() == 22


@pytest.mark.parametrize("name", ["stopover", "pooled", "grouped", "in_waves", "under_way"])
def test_every_sampler_has_one(name, request):
    _, tree = assert_loo_is_that_of_compare(request.getfixturevalue(name))
    assert np.isfinite(az.loo(tree).elpd) and np.isfinite(az.bfmi(tree)["energy"]).all()
