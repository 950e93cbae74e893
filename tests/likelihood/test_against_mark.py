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

FOUR_DIGITS = 5e-5


def maximised(spec, data):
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
        position = position - torch.linalg.solve((nudged - slope) / 1e-6, slope)
    values = values_at(position[None])
    rows = {row: value for q in model.report(values) for row, value in zip(q.rows, q.draws.flatten(), strict=True)}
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


def test_cottontails_all_alike(cottontails):
    _, rows = maximised(cr.Closed(max_N=1000), cottontails)
    assert [rows["capture[Intercept]"], 76 + rows["unseen"]] == pytest.approx([-2.416076, 96.26], rel=FOUR_DIGITS)


def test_cottontails_with_a_lasting_response(cottontails):
    _, rows = maximised(cr.Closed(capture="~ caught_before", max_N=1000), cottontails)
    first, change = rows["capture[Intercept]"], rows["capture[caught_before]"]
    found = [first, first + change, math.log(rows["unseen"])]
    assert found == pytest.approx([-2.352694, -2.429084, 2.884345], rel=FOUR_DIGITS)
