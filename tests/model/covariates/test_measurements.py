"""What is made of a column's values, before any sampling."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcr as cr
from torchcr.model.covariates.covariate_models import covariate_model
from torchcr.model.covariates.outliers import far_values
from torchcr.model.covariates.repeats import judge_repeats
from torchcr.model.model import Model

SIMULATED = Path(__file__).parent / "simulated"


def built(spec, table, **options):
    return Model(spec, cr.read_captures(table, **options), torch.device("cpu"))


def verdicts(measure, animals=200, studies=40):
    """`measure` gives an (animal, occasion) table of values from a generator."""
    found = []
    for seed in range(studies):
        rng = np.random.default_rng(seed)
        animal, time = np.nonzero(rng.random((animals, 8)) < 0.25)
        found.append(judge_repeats(measure(rng, (animals, 8))[animal, time], animal, time * 1.0, 0 * time).verdict)
    return pd.Series(found).value_counts(normalize=True)


def drifting(rng, shape, rate=0.15):
    x = rng.normal(size=shape)
    for t in range(1, shape[1]):
        x[:, t] = np.exp(-rate) * x[:, t - 1] + np.sqrt(-np.expm1(-2 * rate)) * x[:, t]
    return x


def wings(rng, shape):
    return (rng.normal(72, 2, (shape[0], 1)) + rng.normal(size=shape)).round()


@pytest.mark.parametrize(
    ("measure", "verdict"),
    [
        (wings, "error"),
        (lambda rng, shape: wings(rng, shape) - 30 * (rng.random(shape) < 0.004), "error"),
        (drifting, "change"),
        (lambda rng, shape: drifting(rng, shape, rate=0.3) + 4 * rng.integers(2, size=(shape[0], 1)), "change"),
        (lambda rng, shape: wings(rng, shape) + 0.5 * np.arange(8), "change"),
        (lambda rng, shape: rng.integers(6, size=shape) * 1.0, "change"),
    ],
    ids=["wing", "wing with a slip", "mass", "mass of two sexes", "growth", "fat score"],
)
def test_error_is_told_from_change(measure, verdict):
    assert verdicts(measure)[verdict] >= 0.9


def test_one_slip_leaves_a_constant_and_the_notes_say_so():
    model = built(cr.Closed(capture="~ mass"), SIMULATED / "slip.csv")
    assert not model.changing and not model.warnings
    assert any("taken as constant" in note and "only 1 of its 311 repeats" in note for note in model.notes)


def test_a_far_value_is_named_with_its_line_and_left_out():
    lines = (SIMULATED / "tenfold.csv").read_text().splitlines()
    line = 1 + next(number for number, text in enumerate(lines) if text.endswith(",336.0"))
    model = built(cr.Closed(capture="~ mass"), SIMULATED / "tenfold.csv")
    (warning,) = model.warnings
    assert f"line {line}, column 'mass'" in warning and "not measured" in warning
    assert np.nanmax(model.traits[0].observed) < 50 and not model.changing
    assert not built(cr.Closed(), SIMULATED / "tenfold.csv").warnings  # which does not use the column


def test_a_far_value_of_an_occasion_is_named_and_used():
    occasions = pd.DataFrame({"time": range(1, 11), "effort": [4, 5, 6, 5, 4, 600, 5, 6, 7, 5]})
    captures = pd.DataFrame({"id": np.arange(30) % 12, "time": np.arange(30) % 10 + 1})
    (warning,) = built(cr.Closed(capture="~ effort"), captures, occasions=occasions).warnings
    assert "column 'effort': '600'" in warning and "used as given" in warning


def test_slips_are_far_but_long_tails_and_small_juveniles_are_not():
    rng = np.random.default_rng(1)
    mass = rng.normal(32, 3.6, 400)
    for slip in (3.2, 0.0, 320.0, -999.0):
        assert np.flatnonzero(far_values(np.append(mass, slip))).tolist() == [400]
    assert np.mean([far_values(rng.lognormal(3, 0.4, 500)).any() for _ in range(200)]) < 0.05
    with_young, is_young = np.append(mass, rng.normal(3, 0.3, 6)), np.arange(406) >= 400
    assert far_values(with_young).sum() == 6 and not far_values(with_young, [is_young]).any()


FAT = pd.DataFrame({"id": list("aabbbcddeff"), "time": [1, 2, 1, 2, 3, 2, 1, 3, 3, 1, 2]})
FAT["fat"] = [0, 4, None, 1, 5, 2, 3, 0, 4, 5, 2]


@pytest.mark.parametrize(("asked", "warned"), [("normal", True), ("first", False)])
def test_a_changing_number_held_constant_in_an_open_model_is_the_first_one(asked, warned):
    model = built(cr.CormackJollySeber(survival="~ fat", covariates={"fat": asked}), FAT)
    assert sorted(model.traits[0].observed) == [0, 1, 2, 3, 4, 5]
    assert ["fat=ou" in warning and "fat=first" in warning for warning in model.warnings] == [True] * warned


def test_a_category_that_changes_keeps_its_first_value_with_a_warning():
    model = built(cr.CormackJollySeber(survival="~ ageclass"), SIMULATED / "age-class.csv")
    first = pd.read_csv(SIMULATED / "age-class.csv").sort_values("year").groupby("ring")["ageclass"].first()
    assert (model.traits[0].observed == 1).tolist() == (first[model.data.seasons[0].ids] == "J").tolist()
    (warning,) = model.warnings
    assert "ageclass=ageing:J,A" in warning and "ageclass=first" in warning


def test_an_age_class_moves_up_once_a_year_though_the_dates_differ():
    dates = ["2015-06-20", "2015-06-28", "2016-06-10", "2017-07-01"]
    table = pd.DataFrame({"id": list("aaaabb"), "date": [*dates, *dates[2:]], "stage": list("JJSAJS")})
    model = built(cr.CormackJollySeber(survival="~ stage", covariates={"stage": "ageing:j,s,a"}), table)
    traits = {trait.name: torch.tensor(trait.observed)[None, None] for trait in model.traits}
    assert model.individuals.covariates(traits)["stage"][0, 0, :, :, 0].tolist() == [[0, 0, 1, 2], [0, 0, 0, 1]]
    with pytest.raises(cr.InputError, match="holds 'S', and its age classes are"):
        built(cr.CormackJollySeber(survival="~ stage", covariates={"stage": "ageing:J,A"}), table)


def test_the_names_of_the_command_line_are_the_classes():
    assert covariate_model("x", "ou:arrival:season") == cr.OrnsteinUhlenbeck(start="arrival", by_season=True)
    assert covariate_model("x", "first") == cr.AtMarking()
    assert covariate_model("x", "ageing:HY, AHY") == cr.AgeClass(["HY", "AHY"])
    for wrong in ("ageing", "ageing:J", "normal:arrival", "ou:arival", "frist"):
        with pytest.raises(cr.InputError):
            covariate_model("x", wrong)
