"""Maximising the likelihood gives the estimates that MARK publishes."""

import math

import pytest
import torch
from scipy.optimize import minimize

import torchcr as cr
from torchcr.inference.target import gradient
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import Resolution
from torchcr.model.model import Model
from torchcr.results.pradel import expected_flows, rates_of_change

FOUR_DIGITS = 5e-5


def maximised(spec, data, more_rows=lambda model, values: []):
    """The greatest log likelihood, and the summary's rows there."""
    model = Model(spec, data, torch.device("cpu"))
    likelihood = Likelihood(model, Resolution())

    def values_at(position):
        return model.values_at(position)

    def log_likelihood(position):
        values = values_at(position)
        if "unseen" not in values:
            return likelihood(values)
        # MARK's N is continuous. Ours is a whole number, and its smooth stand-in gives the gradient.
        return likelihood(values | {"unseen": values["unseen"] + 0.5})

    def downhill(position):
        value, slope = gradient(log_likelihood, torch.tensor(position)[None])
        return -float(value), -slope[0].numpy()

    position = torch.tensor(minimize(downhill, model.space.start.numpy(), jac=True).x)
    for _ in range(4):
        slope = gradient(log_likelihood, position[None])[1][0]
        nudged = gradient(log_likelihood, position + 1e-6 * torch.eye(len(position), dtype=position.dtype))[1]
        position = position - torch.linalg.pinv((nudged - slope) / 1e-6, rtol=1e-6) @ slope
    values = values_at(position[None])
    quantities = [*model.report(values), *more_rows(model, values)]
    rows = {row: value for q in quantities for row, value in zip(q.rows, q.draws.flatten(), strict=True)}
    return float(likelihood(values)), {
        row: float(value) for row, value in (rows | values).items() if value.numel() == 1
    }


@pytest.fixture(scope="module")
def dippers(shared):
    return cr.read_captures(shared / "data/dipper/dipper.inp", groups=["Male", "Female"])


@pytest.fixture(scope="module")
def cottontails(shared):
    return cr.read_captures(min((shared / "data/cottontail").glob("*.inp")))


def test_dippers_with_constant_rates(dippers):
    height, rows = maximised(cr.CormackJollySeber(), dippers)
    found = [-2 * height, rows["survival_probability[all]"], rows["capture_probability[all]"]]
    assert found == pytest.approx([666.8377, 0.5602430, 0.9025835], rel=FOUR_DIGITS)


def test_dippers_with_survival_by_year(dippers):
    height, rows = maximised(cr.CormackJollySeber(survival="~ occasion"), dippers)
    survival = [rows[f"survival_probability[{year}]"] for year in range(1, 7)]
    assert survival == pytest.approx([0.6258353, 0.4541913, 0.4783772, 0.6244043, 0.6079443, 0.5832982], FOUR_DIGITS)
    assert [-2 * height, rows["capture_probability[all]"]] == pytest.approx([659.7301, 0.9020662], rel=FOUR_DIGITS)


def test_dippers_with_flood_years(dippers):
    height, _ = maximised(cr.CormackJollySeber(survival="~ I(occasion == 2 | occasion == 3)"), dippers)
    assert -2 * height == pytest.approx(660.1028, abs=1e-3)


def test_dippers_growth_is_that_of_opencr(dippers):
    model = cr.JollySeber(arrival="~ occasion", survival="~ occasion")
    _, rows = maximised(model, dippers, lambda model, values: rates_of_change(model, expected_flows(model, values)))
    for name, first, published in (
        ("growth", 1, [2.792, 1.265, 1.026, 1.104, 1.103, 0.958]),
        ("recruitment", 1, [2.166, 0.811, 0.548, 0.480, 0.495, 0.375]),
        ("seniority", 2, [0.224, 0.359, 0.466, 0.566, 0.551, 0.609]),
    ):
        assert [round(rows[f"{name}[{t}]"], 3) for t in range(first, first + 6)] == published


@pytest.mark.parametrize(
    ("survival", "capture", "published"),
    [
        ("~ 1", "~ 1", 372.8533),
        ("~ I(age > 1)", "~ 1", 372.846),
        ("~ I(age > 1) * group", "~ group * occasion", 340.7324),
    ],
)
def test_swifts(shared, survival, capture, published):
    swifts = cr.read_captures(shared / "data/swifts/swifts.inp", groups=["exposed", "sheltered"])
    height, _ = maximised(cr.CormackJollySeber(survival=survival, capture=capture), swifts)
    assert -2 * height == pytest.approx(published, abs=1e-3)


def test_cottontails_all_alike(cottontails):
    _, rows = maximised(cr.Closed(max_N=1000), cottontails)
    assert [rows["capture[Intercept]"], 76 + rows["unseen"]] == pytest.approx([-2.416076, 96.26], rel=FOUR_DIGITS)


def test_cottontails_with_a_lasting_response(cottontails):
    _, rows = maximised(cr.Closed(capture="~ caught_before", max_N=1000), cottontails)
    first, change = rows["capture[Intercept]"], rows["capture[caught_before]"]
    found = [first, first + change, math.log(rows["unseen"])]
    assert found == pytest.approx([-2.352694, -2.429084, 2.884345], rel=FOUR_DIGITS)
