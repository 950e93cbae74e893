import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from tests.support.brute_force import as_table
from tests.support.tiny_studies import ANIMALS, UNEQUAL, WIND
from torchcr.design.formulas.splines import ThinPlateSpline
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.model import Model


def built(spec, grams=1.0, days=1.0, **occasion_columns):
    times = [time * days for time in UNEQUAL]
    captures = as_table(ANIMALS, times)
    captures[["mass", "x"]] *= grams
    occasions = pd.DataFrame({"time": times, "wind": WIND, **occasion_columns})
    return Model(spec, cr.read_captures(captures, occasions=occasions), torch.device("cpu"))


def reported(model):
    values = model.values_at(model.space.start[None])
    return [row for quantity in model.report(values) for row in quantity.rows]


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("~ 1", ["Intercept"]),
        ("~ sex * wind", ["Intercept", "sex=M", "wind", "sex=M:wind"]),
        ("~ 0 + sex", ["sex=F", "sex=M"]),
        ("~ mass + I(mass**2)", ["Intercept", "mass", "mass^2"]),
        ("~ s(time)", ["Intercept", "time"]),
        ("~ 0 + wind + s(time, linear=False)", ["wind"]),
        ("~ first + (1|occasion)", ["Intercept", "first"]),
    ],
)
def test_coefficients_are_named_by_term(formula, terms):
    rows = reported(built(cr.Closed(capture=formula)))
    assert [row for row in rows if row.startswith("capture[")] == [f"capture[{term}]" for term in terms]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ wnid", "'wnid' is not a column.*wind"),
        ("~ print(wind)", "not a column or a listed function"),
        ("~ wind + ", "cannot be read"),
        ("caught ~ wind", "nothing goes to the left"),
        ("~ 1|sex", "in brackets"),
        ("~ season", "the data have none"),
        ("~ 0", "has no terms"),
        ("~ effort", "no value on occasion 3"),
        ("~ gusts + wind", "'wind' is constant or follows from the other terms"),
        ("~ age", "both a column of your data and a built-in"),
    ],
)
def test_a_formula_that_cannot_work_is_refused_with_the_cause(formula, message):
    with pytest.raises(cr.InputError, match=message):
        built(cr.JollySeber(capture=formula), effort=[1, 2, None, 4, 2], gusts=2 * WIND, age=WIND**2)


def test_backticks_choose_the_users_column_over_a_built_in_name():
    model = built(cr.JollySeber(capture="~ `age`"), age=WIND**2)
    assert "capture[age]" in reported(model)
    assert not model.traits


def test_a_formula_is_never_run_as_python(tmp_path):
    target = tmp_path / "made"
    with pytest.raises(cr.InputError):
        cr.Closed(capture=f"~ open({str(target)!r}, 'w')")
    assert not target.exists()


def log_posterior_changes(model):
    """Between the same standardised positions, so that constants of the units cancel."""
    space = model.space
    steps = 0.3 * torch.randn(4, space.size, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    likelihood = Likelihood(model, resolution_at(model, space.constrain(space.start[None]), 1))
    return likelihood.log_posterior(space.start + steps).diff().numpy()


def test_grams_and_kilograms_give_one_posterior():
    spec = cr.JollySeber(survival="~ x + mass", capture="~ mass + I(mass**2)")
    np.testing.assert_allclose(*(log_posterior_changes(built(spec, grams=unit)) for unit in (1, 1000)), atol=1e-6)


def test_days_and_weeks_give_one_posterior():
    spec = cr.Closed(capture="~ s(time)")
    np.testing.assert_allclose(*(log_posterior_changes(built(spec, days=unit)) for unit in (1, 7)), atol=1e-6)


def test_a_prior_is_on_the_users_own_scale():
    model = built(cr.Closed(capture="~ mass", priors={"capture[mass]": dist.Normal(0.02, 0.001)}), grams=1000)
    values = model.complete(model.space.draw(4000, torch.Generator().manual_seed(1)))
    slope = values["capture"][:, 1]
    assert float(slope.mean()) == pytest.approx(0.02, abs=4 * 0.001 / 4000**0.5)
    assert float(slope.std()) == pytest.approx(0.001, rel=4 / 8000**0.5)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"capture[mas]": dist.Normal(0.0, 1.0)}, r"lacks.*capture\[mass\]"),
        ({"mass[sd]": dist.Normal(0.0, 1.0)}, "cannot be negative"),
        ({"capture[mass]": 3.0}, "must be a Pyro distribution"),
        ({"capture[mass]": dist.Poisson(3.0)}, "must be continuous"),
    ],
)
def test_a_prior_that_cannot_work_is_refused(priors, message):
    with pytest.raises(cr.InputError, match=message):
        built(cr.Closed(capture="~ mass", priors=priors))


def test_the_spline_basis_has_the_thin_plate_covariance():
    x = np.linspace(3, 40, 30)
    spline = ThinPlateSpline("time", x, 6, linear=False, individual=False)
    basis, scaled = spline(torch.tensor(x)).numpy(), (x - 3) / 37
    radial, penalty = (np.abs(at[:, None] - spline.knots) ** 3 for at in (scaled, spline.knots))
    left, singular_values, _ = np.linalg.svd(penalty)
    np.testing.assert_allclose(basis @ basis.T, radial @ (left / singular_values) @ left.T @ radial.T, atol=1e-9)
