"""Classes, offsets, lags and fixed values in formulas, against enumeration."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, softmax

import torchcr as cr
from tests.design.test_formulas import built, reported
from tests.likelihood.test_likelihood import FINE, enumerated
from tests.support.brute_force import Process, as_table, discrete_trait, normal_trait
from tests.support.tiny_studies import ANIMALS, EQUAL, UNEQUAL, WIND, Tiny
from torchcr.inference.target import Target
from torchcr.model.model import Model

SEXES = {"sex": discrete_trait({"F": 0.35, "M": 0.65})}
SHARES = {"sex_share[F]": 0.35, "sex_share[M]": 0.65}
LEVELS = {"survival[Intercept]": 0.9, "capture[Intercept]": -0.3}


def tiny(
    parameters, phi=lambda **_: expit(0.9), p=lambda **_: expit(-0.3), times=EQUAL, traits=None, beta=None, **model
):
    shares = softmax(np.log([np.median(np.diff(times)), *np.diff(times)])) if beta is None else beta
    process = Process(times, lambda **_: shares, phi, p, traits or {})
    return Tiny(cr.JollySeber(arrival="~ 1", **model), LEVELS | parameters, process)


STUDIES = {
    "age classes at uneven times": tiny(
        {"survival[age=(1.5,3]]": 0.7, "survival[age=(3,inf)]": -0.8},
        lambda age, **_: expit(0.9 + 0.7 * (1.5 < age + 1.25 <= 3) - 0.8 * (age + 1.25 > 3)),
        times=UNEQUAL,
        survival="~ cut(age, c(0, 1.5, 3, Inf))",
    ),
    "cohorts, and a plateau": tiny(
        {f"survival[cohort={k}]": 0.2 * k for k in (1, 2, 3)} | {"capture[pmin(age, 3)]": 0.4},
        lambda t, age, **_: expit(0.9 + 0.2 * (t - age)),
        lambda age, **_: expit(-0.3 + 0.4 * min(age + 1, 3)),
        survival="~ cohort",
        capture="~ pmin(age, 3)",
    ),
    "logic over animals and occasions": tiny(
        {"survival[age > 1 or sex == 'M']": 0.6, "capture[sex != 'F' and (not wind < 0)]": 1.1} | SHARES,
        lambda age, sex, **_: expit(0.9 + 0.6 * (age > 0 or sex == "M")),
        lambda t, sex, **_: expit(-0.3 + 1.1 * (sex == "M" and WIND[t] >= 0)),
        traits=SEXES,
        survival="~ I(age > 1 | sex == 'M')",
        capture='~ I(sex != "F" & !(wind < 0))',
    ),
    "offset, lag and scale": tiny(
        {"survival[lag(wind)]": 0.5, "capture[scale(mass)]": 0.6, "mass[mean]": 0.2, "mass[sd]": 0.9},
        lambda t, **_: expit(0.9 + 0.5 * WIND[max(t - 1, 0)]),
        lambda t, mass, **_: expit(-0.3 + 0.6 * (mass - MASSES.mean()) / MASSES.std(ddof=1) + np.log(WIND[t] + 2)),
        traits={"mass": normal_trait(0.2, 0.9)},
        survival="~ lag(wind)",
        capture="~ scale(mass) + offset(log(wind + 2))",
    ),
    "a step in a measurement": tiny(
        {"capture[mass >= 0.3]": 1.2, "mass_share[(-inf,0.3)]": 0.4, "mass_share[[0.3,inf)]": 0.6},
        p=lambda mass, **_: expit(-0.3 + 1.2 * (mass >= 0.3)),
        traits={"mass": ([0.0, 1.0], [0.4, 0.6], lambda mass: 0.6 if mass >= 0.3 else 0.4)},
        capture="~ I(mass >= 0.3)",
    ),
    "fixed values": tiny(
        {"survival[wind]": 0.4} | SHARES,
        lambda t, sex, **_: 1.0 if t == 1 else 0.55 if sex == "M" else expit(0.9 + 0.4 * WIND[t]),
        lambda t, **_: 0.0 if t == 2 else expit(-0.3 + 0.5 * WIND[t]),
        traits=SEXES,
        beta=[0.3, 0.7 / 3, 0, 0.7 / 3, 0.7 / 3],
        survival="~ sex + wind",
        capture="~ wind",
        fixed={"survival_probability[1]": 1, "survival_probability[sex=M,1]": 1, "survival_probability[sex=M]": 0.55}
        | {"capture_probability[2]": 0, "capture[wind]": 0.5, "arrival_share[0]": 0.3, "arrival_share[2]": 0},
    ),
}
MASSES = np.array([animal.traits["mass"] for animal in ANIMALS if "mass" in animal.traits])


@pytest.mark.parametrize("name", STUDIES)
def test_likelihood_equals_enumeration(name):
    likelihood, values = STUDIES[name].likelihood(FINE)
    np.testing.assert_allclose(likelihood.by_animal(values)[0], enumerated(STUDIES[name]), atol=1e-6)


@pytest.mark.parametrize("name", STUDIES)
def test_the_density_compiles(name):
    likelihood, _ = STUDIES[name].likelihood(0)
    assert Target(likelihood.log_posterior)._program(likelihood.model.space.start[None])


def inside(model, quantity):
    return [row[len(quantity) + 1 : -1] for row in reported(model) if row.startswith(f"{quantity}[")]


def recaptures(**model):
    data = cr.read_captures(as_table(ANIMALS, EQUAL), occasions=pd.DataFrame({"time": EQUAL}))
    return Model(cr.CormackJollySeber(**model), data, torch.device("cpu"))


def test_only_classes_that_can_occur_have_rows_and_coefficients():
    """Animals are marked at times 0, 1 and 3, and cannot be recaptured at the age of marking."""
    model = recaptures(survival="~ cohort * occasion", capture="~ cut(age, [1, 2, 4])")
    cells = [f"cohort={cohort},{t}" for cohort in (0, 1, 3) for t in range(cohort, 4)]
    assert inside(model, "survival_probability") == cells
    assert len(inside(model, "survival")) == len(cells)
    assert inside(model, "capture_probability") == ["age=2", "age=3-4", "age=5"]
    assert len(inside(model, "capture")) == 3
    by_time = inside(recaptures(survival="~ I(age > 1) + time"), "survival_probability")
    assert by_time == ["age=1,0", "age=1,1", "age=1,3", "age=2+,1", "age=2+,2", "age=2+,3"]


@pytest.mark.parametrize(
    "formula",
    [
        "~ I(occasion %in% c(1, 2))",
        "~ I(occasion %in% 1:2)",
        "~ I(occasion in (1, 2))",
        "~ I((time > 0) & (time < 3))",
        "~ I(0 < time <= 2)",
        "~ I(occasion == '1' || occasion == '2')",
        "~ I(abs(time - 1.5) < 1)",
    ],
)
def test_one_class_can_be_written_in_many_ways(formula):
    model = recaptures(survival=formula)
    logit = model.predictors["survival"]({"survival": torch.tensor([[0.0, 1.0]]).double()}, {})
    assert logit.flatten().tolist()[:4] == [0, 1, 1, 0]


def test_ages_that_are_no_level_of_the_factor_are_noted():
    assert any("factor(I(age))" in note for note in built(cr.JollySeber(survival="~ factor(age)")).notes)
    assert not recaptures(survival="~ factor(age)").notes
    model = built(cr.JollySeber(survival="~ factor(I(age))"))
    assert len(inside(model, "survival")) == len(inside(model, "survival_probability")) == 5


def test_a_column_called_cohort_is_the_users():
    model = built(cr.JollySeber(capture="~ cohort"), cohort=WIND)
    assert "capture[cohort]" in reported(model) and not model.traits


def test_rounding_in_the_intervals_moves_no_animal_to_another_class():
    times = [0.1 * t for t in range(5)]
    data = cr.read_captures(as_table(ANIMALS, times), occasions=pd.DataFrame({"time": times}))
    model = Model(cr.JollySeber(survival="~ I(age > 0.3)"), data, torch.device("cpu"))
    covariates = model.individuals.covariates({"age": torch.zeros(1, 1, 1).double()})
    logit = model.predictors["survival"]({"survival": torch.tensor([[0.0, 1.0]]).double()}, covariates)
    assert logit.flatten().tolist()[:4] == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"capture": "~ I(__import__('os').getpid() > 1)"}, "not a column or a listed function"),
        ({"capture": "~ I(wind.sum() > [x for x in wind])"}, "not a column or a listed function"),
        ({"capture": "~ I(wind = 1)"}, "written =="),
        ({"capture": "~ I(wind > 1"}, "not closed"),
        ({"capture": "~ cut(wind, 3)"}, "list of the numbers"),
        ({"survival": "~ I(age > 1)"}, "'age' runs from 1.25 to"),
        ({"survival": "~ I(age > 1)", "fixed": {"survival_probability[1]": 0.5}}, "'age' runs from 1.25 to"),
        ({"capture": "~ I(sex == 'male')"}, "no level 'male'"),
        ({"capture": "~ I(sex > 1)"}, "holds categories"),
        ({"capture": "~ lag(mass)"}, "covariate of the occasions"),
        ({"capture": "~ offset(log(wind))"}, "undefined where 'wind' is -1"),
        ({"capture": "~ I(1 / mass)"}, "undefined for zero"),
        ({"capture": "~ sex:offset(wind)"}, "part of an interaction"),
        ({"capture": "~ I(mass > 0)", "survival": "~ mass"}, "'mass > 0' is a step.*another way"),
        ({"capture": "~ I(mass > 0)", "covariates": {"mass": "normal"}}, "is a step.*continuous"),
        ({"survival": "~ cut(x, [0])"}, "is a step.*cross the threshold"),
        ({"arrival": "~ cohort"}, "no value until"),
        ({"fixed": {"capture[Intercep]": 0}}, r"Did you mean 'capture\[Intercept\]'"),
        ({"fixed": {"capture[Intercept]": "1"}}, "finite number"),
        ({"fixed": {"N": 100}}, "narrow prior"),
        ({"fixed": {"capture_probability[all]": 1.5}}, "is a probability"),
        ({"fixed": {"capture_probability[2]": 0.5}}, "no occasion '2'"),
        ({"fixed": {"capture_probability[sex=M]": 0.5}}, "no classes of 'sex'"),
        ({"fixed": {"capture_probability[all]": 0.5}, "capture": "~ mass"}, "nothing to explain"),
        ({"fixed": {"capture_probability[1]": 0}}, "'a0001' was seen on occasion 1.*fixed at 0"),
        ({"fixed": {"capture_probability[4]": 1}}, "'a0006' was there but not seen on occasion 4"),
        ({"fixed": {"survival_probability[3]": 0}}, "'a0001' was seen after occasion 3"),
        ({"fixed": {"capture_probability[5.5]": 1, "survival_probability[4]": 1}}, "'a0001' was there but not seen"),
        ({"fixed": {"arrival_share[0]": 0}}, "every arrival share so far"),
        ({"fixed": {"arrival_share[0]": 0.7, "arrival_share[1]": 0.7}}, "add up to 1"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(model, message):
    with pytest.raises(cr.InputError, match=message):
        built(cr.JollySeber(**model))
