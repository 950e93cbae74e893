"""The evidence and the in-season estimates against quadrature, with controls that must fail."""

from functools import cache

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from tests.inference.smc import quadrature
from torchcr.inference.smc import moves, scores, tempering, weights
from torchcr.inference.smc.stage import Stage

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")

CLOSED = quadrature.simulated_histories(1, total=60, occasions=5, capture=0.35)
OPEN = quadrature.simulated_histories(2, total=90, occasions=5, capture=0.55, survival=0.75, first=0.4)
# The error comes from 16 runs, so a t with 15 degrees of freedom: 4 is passed by chance once in 900.
RUNS, PARTICLES, ERRORS = 16, 64, 4


def priors(*names):
    return dict.fromkeys(names, dist.Normal(0.0, quadrature.PRIOR_SD))


def filtered(model, histories):
    return cr.smc(model, quadrature.study(histories), seed=1, chains=RUNS, draws=PARTICLES, progress=False)


def open_fit():
    names = ("survival[Intercept]", "capture[Intercept]", "arrival[first]")
    return filtered(cr.JollySeber(arrival="~ first", priors=priors(*names)), OPEN)


@cache
def open_answers(until, from_marking=False):
    return quadrature.open_population(OPEN, until, from_marking)


def assert_evidence(fit, exact):
    value, error = fit.log_evidence
    assert error < 0.1, "evidence"
    assert abs(value - exact) < ERRORS * error, "evidence"


def assert_posterior(fit, exact):
    summary = fit.summary()
    for name in ("survival[Intercept]", "capture[Intercept]"):
        row = summary.loc[name]
        assert abs(row["mean"] - exact[name]) < ERRORS * row["sd"] / np.sqrt(row["ess_bulk"]), "posterior"
    row = summary.loc["capture[Intercept]"]
    assert abs(np.log(row["sd"] / exact["capture sd"])) < ERRORS / np.sqrt(row["ess_tail"]), "posterior"


def assert_in_season(fit, from_marking=False):
    """Between moves the particles are worth no less than about a third of their number."""
    rows = fit.in_season[fit.in_season["occasion"] != "1"]
    assert len(rows) == (4 if from_marking else 12)
    for row in rows.itertuples():
        exact = open_answers(int(row.occasion), from_marking)[1][row.quantity]
        assert abs(row.mean - exact) < ERRORS * row.sd / np.sqrt(RUNS * PARTICLES / 3), row


@pytest.mark.parametrize("largest", [None, 120])
def test_a_closed_population(largest):
    names = ("capture[Intercept]", "capture[caught_before]")
    fit = filtered(cr.Closed(capture="~ caught_before", priors=priors(*names), max_N=largest), CLOSED)
    evidence, total = quadrature.closed(CLOSED, largest)
    assert_evidence(fit, evidence)
    row = fit.summary().loc["N"]
    assert abs(row["mean"] - total) < ERRORS * row["sd"] / np.sqrt(row["ess_bulk"])
    assert set(fit.in_season["quantity"]) == {"N"}


def test_an_open_population():
    fit, (evidence, means) = open_fit(), open_answers(5)
    assert_evidence(fit, evidence)
    assert_posterior(fit, means)
    assert_in_season(fit)


def test_survival_of_marked_animals():
    fit = filtered(cr.CormackJollySeber(priors=priors("survival[Intercept]", "capture[Intercept]")), OPEN)
    evidence, means = open_answers(5, from_marking=True)
    assert_evidence(fit, evidence)
    assert_posterior(fit, means)
    assert_in_season(fit, from_marking=True)


def test_without_a_normal_approximation(monkeypatch):
    """As for a mixture of unknown size: from the prior, in place, and by tempering."""
    monkeypatch.setattr(Stage, "approximation", property(lambda _: None, lambda *_: None), raising=False)
    fit, (evidence, means) = open_fit(), open_answers(5)
    assert abs(fit.log_evidence[0] - evidence) < ERRORS * fit.log_evidence[1] < 0.6
    assert_posterior(fit, means)
    assert_in_season(fit)


def test_a_weight_without_its_jacobian_is_caught(monkeypatch):
    right = scores.Scores.__call__
    monkeypatch.setattr(scores.Scores, "__call__", lambda self, x: (right(self, x)[0], x.new_zeros(len(x))))
    with pytest.raises(AssertionError, match="evidence"):
        assert_evidence(open_fit(), open_answers(5)[0])


def test_the_weights_alone_give_the_evidence_unless_they_are_a_little_wrong(monkeypatch):
    monkeypatch.setattr("torchcr.inference.smc.filter.bridged", lambda _, cloud, __: cloud)
    assert_evidence(open_fit(), open_answers(5)[0])
    right = tempering._increment
    monkeypatch.setattr(tempering, "_increment", lambda *arguments: 0.99 * right(*arguments))
    with pytest.raises(AssertionError, match="evidence"):
        assert_evidence(open_fit(), open_answers(5)[0])


def test_a_move_to_the_wrong_density_is_caught(monkeypatch):
    right = moves.Mover.__call__

    def too_warm(self, log_density, *arguments):
        cloud = right(self, lambda position: 0.6 * log_density(position), *arguments)
        return cloud | {"log_density": log_density(cloud["position"])}

    monkeypatch.setattr(moves.Mover, "__call__", too_warm)
    with pytest.raises(AssertionError, match="posterior"):
        assert_posterior(open_fit(), open_answers(5)[1])


def test_resampling_keeps_each_run_to_itself_and_each_particle_to_its_share():
    generator = torch.Generator().manual_seed(0)
    log_weight = torch.randn(3, 50, generator=generator, dtype=torch.float64) + torch.tensor([[0.0], [900], [-900]])
    log_weight[0, -1] = -torch.inf
    copies = torch.stack([weights.resample(log_weight, generator).bincount(minlength=150) for _ in range(1000)])
    expected = 50 * log_weight.softmax(1).flatten()
    assert ((copies - expected).abs() < 1).all()
    assert (copies.double().mean(0) - expected).abs().max() < 4.5 * 0.5 / np.sqrt(1000)
