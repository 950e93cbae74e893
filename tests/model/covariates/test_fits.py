"""Simulated studies of animals with realistic covariates, against their truth and Huggins's estimates."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

import torchcr as cr
from torchcr.likelihood.huggins import log_never_caught
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import Resolution
from torchcr.model.model import Model

SIMULATED = Path(__file__).parent / "simulated"
pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")


def fitted(model, name, **options):
    data = name if isinstance(name, cr.Captures) else cr.read_captures(SIMULATED / f"{name}.csv")
    return cr.fit(model, data, **{"seed": 1, "chains": 4, "draws": 100, "progress": False} | options)


def assert_covers(fit, truth):
    summary = fit.summary()
    for row, value in truth.items():
        assert summary.loc[row, "q2.5"] < value < summary.loc[row, "q97.5"], summary.loc[row]


def maximised(spec, name):
    """The model, and its values and rows at the greatest likelihood."""
    model = Model(spec, cr.read_captures(SIMULATED / f"{name}.csv"), torch.device("cpu"))
    likelihood = Likelihood(model, Resolution(1))

    def downhill(position):
        position = torch.tensor(position, requires_grad=True)
        height = likelihood(model.values_at(position[None]))[0]
        return -height.item(), -torch.autograd.grad(height, position)[0].numpy()

    values = model.values_at(torch.tensor(minimize(downhill, model.space.start.numpy(), jac=True).x)[None])
    return (
        model,
        values,
        {row: float(x) for q in model.report(values) for row, x in zip(q.rows, q.draws.flatten(), strict=True)},
    )


@pytest.mark.parametrize(
    ("name", "capture", "total", "slope"),
    [
        ("sex-and-mass", "~ mass + sex", 971, 0.38),
        ("sex-and-mass-no-effect", "~ mass + sex", 994, -0.01),
        ("mass-and-wing", "~ mass + wing", 937, None),
        ("slip", "~ mass", 603, None),
    ],
)
def test_huggins_maximum(name, capture, total, slope):
    model, values, rows = maximised(cr.Closed(capture=capture, conditional=True), name)
    traits = {trait.name: torch.tensor(trait.observed)[None, None] for trait in model.traits}
    assert float((-1 / log_never_caught(model, values, traits).expm1()).sum()) == pytest.approx(total, abs=0.6)
    assert slope is None or rows["capture[mass]"] == pytest.approx(slope, abs=0.006)


@pytest.mark.parametrize(
    ("asked", "expected"), [("first", [0.386, 0.697, 0.619]), ("ageing:J,A", [0.264, 0.676, 0.651])]
)
def test_age_classes_at_the_greatest_likelihood(asked, expected):
    _, _, rows = maximised(cr.CormackJollySeber(survival="~ ageclass", covariates={"ageclass": asked}), "age-class")
    names = ("survival_probability[ageclass=J]", "survival_probability[ageclass=A]", "capture_probability[all]")
    assert [rows[name] for name in names] == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize(
    ("name", "capture", "truth"),
    [
        ("sex-and-mass", "~ mass + sex", {"N": 1000, "capture[mass]": 0.4}),
        ("sex-and-mass-no-effect", "~ mass + sex", {"N": 1000, "capture[mass]": 0.0}),
        ("mass-and-wing", "~ mass + wing", {"N": 1000}),
        ("slip", "~ mass", {"N": 603}),
    ],
)
def test_closed_studies_give_their_truth_and_no_warning_about_the_model(name, capture, truth):
    fit = fitted(cr.Closed(capture=capture), name)
    assert_covers(fit, truth)
    assert [warning for warning in fit.warnings if "converged" not in warning] == []


@pytest.mark.long
def test_huggins_gives_n_with_the_full_model_s_uncertainty_by_every_sampler():
    full = fitted(cr.Closed(capture="~ mass + sex"), "sex-and-mass").summary()
    model = cr.Closed(capture="~ mass + sex", conditional=True)
    fit = fitted(model, "sex-and-mass")
    for summary in (fit.summary(), fitted(model, "sex-and-mass", collapse=False, draws=60).summary()):
        for row in ("N", "N[sex=M]"):
            assert abs(summary.loc[row, "mean"] - full.loc[row, "mean"]) < 0.5 * full.loc[row, "sd"]
            assert summary.loc[row, "sd"] == pytest.approx(full.loc[row, "sd"], rel=0.3)
    assert not fit.check()["flagged"].any() and "mass[mean]" not in fit.summary().index


def test_a_mistyped_mass_is_named_before_sampling_and_does_no_harm():
    with warnings.catch_warnings(), pytest.raises(cr.FitWarning, match="line 6, column 'mass'"):
        warnings.simplefilter("error", cr.FitWarning)
        fitted(cr.Closed(capture="~ mass"), "tenfold", draws=10**6)
    with pytest.warns(cr.FitWarning) as issued:
        fit = fitted(cr.Closed(capture="~ mass"), "tenfold")
    assert sum("line 6" in str(each.message) for each in issued) == sum("line 6" in each for each in fit.warnings) == 1
    assert_covers(fit, {"N": 603})


def test_an_age_class_is_the_one_at_marking_or_moves_up():
    fit = fitted(cr.CormackJollySeber(survival="~ ageclass"), "age-class")
    assert_covers(fit, {"survival_probability[ageclass=J]": 0.386, "survival_probability[ageclass=A]": 0.697})
    assert any("ageing:J,A" in warning for warning in fit.warnings)
    aged = fitted(
        cr.CormackJollySeber(survival="~ ageclass", covariates={"ageclass": cr.AgeClass(["J", "A"])}), "age-class"
    )
    assert_covers(aged, {"survival_probability[ageclass=J]": 0.264, "survival_probability[ageclass=A]": 0.676})
    assert aged.predict("survival")["ageclass"].tolist() == ["J", "A"] and not aged.check()["flagged"].any()
    plain = fitted(cr.CormackJollySeber(), "age-class")
    assert cr.compare({"plain": plain, "aged": aged}).index[0] == "aged"


def test_sexes_that_differ_in_a_changing_mass():
    fit = fitted(cr.JollySeber(survival="~ mass + sex"), "stopover-sexes")
    assert_covers(fit, {"N": 1500, "stay[seen]": 5.24, "survival[mass]": -0.4})
    assert not any("does not fit" in warning for warning in fit.warnings)


@pytest.mark.long
def test_refuelling_is_noticed_and_then_fitted():
    assert any("ou:arrival" in each for each in fitted(cr.JollySeber(survival="~ mass"), "refuelling").warnings)
    fit = fitted(cr.JollySeber(survival="~ mass", covariates={"mass": "ou:arrival"}), "refuelling")
    assert_covers(fit, {"N": 1500, "survival[mass]": -0.4})
    assert not any("does not fit" in warning for warning in fit.warnings)


def test_dependence_left_out_is_blamed_on_the_covariates():
    independent = {"mass": cr.Normal(mean="~ 1")}
    fit = fitted(cr.Closed(capture="~ mass + sex", covariates=independent), "sex-and-mass")
    checks = fit.check()
    assert checks.loc["dependence of sex and mass", "flagged"]
    assert checks.loc["trap response", "meaning"].startswith("Mend")
    assert any("dependence of sex and mass" in warning for warning in fit.warnings)


def test_a_mass_with_two_peaks_is_warned_of_with_the_column_that_explains_it():
    table = pd.read_csv(SIMULATED / "sex-and-mass-no-effect.csv")
    table["mass"] += 3 * (table["sex"] == "M")
    fit = fitted(cr.Closed(capture="~ mass"), cr.read_captures(table))
    assert any("kurtosis of mass" in warning and "sex=categorical" in warning for warning in fit.warnings)


def test_the_sparrows_fat_has_no_effect(shared):
    data = cr.read_captures(shared / "data/formats/banding_data.csv", season="Season", missing=["T", "t", "x", "X"])
    fit = fitted(cr.CormackJollySeber(survival="~ Fat_Score", covariates={"Fat_Score": "normal"}), data)
    assert_covers(fit, {"survival[Fat_Score]": 0.0})
    assert abs(fit.summary().loc["survival[Fat_Score]", "mean"]) < 0.8
    assert any("first recorded value" in warning for warning in fit.warnings)


@pytest.mark.long
def test_stays_of_sparsely_caught_residents_lean_on_the_prior():
    rng = np.random.default_rng(2)
    animal, day = np.nonzero(rng.random((250, 30)) < 0.012)
    data = cr.read_captures(pd.DataFrame({"id": animal, "time": day}), occasions=pd.DataFrame({"time": range(30)}))
    fit = fitted(cr.JollySeber(), data, draws=250)
    assert any("stay" in each and "leans on the prior of survival[Intercept]" in each for each in fit.warnings)


@pytest.mark.parametrize(("unit", "warned"), [(52, True), (1, False)])
def test_a_unit_of_time_far_longer_than_the_intervals_is_warned_of(unit, warned):
    table = pd.read_csv(SIMULATED / "refuelling.csv")
    model = cr.CormackJollySeber(survival="~ mass", covariates={"mass": "first"})
    fit = fitted(model, cr.read_captures(table.assign(time=table["time"] / unit)), draws=20)
    assert any("unit of time is 52 times" in warning for warning in fit.warnings) == warned
