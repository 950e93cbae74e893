"""Seasons and the arrival parts that need more than Hamiltonian moves."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from tests.inference.smc import quadrature
from tests.inference.smc.test_exact import ERRORS, OPEN, assert_evidence, open_answers, priors
from tests.support.monte_carlo import assert_same_posterior
from torchcr.inference.collapsed import Collapsed
from torchcr.model.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")

SECOND = quadrature.simulated_histories(3, total=70, occasions=5, capture=0.4, survival=0.6, first=0.4)
PRIORS = priors("survival[Intercept]", "capture[Intercept]")


def two_seasons():
    rows = [(year, "".join(map(str, row))) for year, each in ((2001, OPEN), (2002, SECOND)) for row in each]
    return cr.read_captures(pd.DataFrame(rows, columns=["year", "ch"]), season="year")


def test_separate_seasons_multiply_their_evidence_and_keep_their_own_posteriors():
    model = cr.CormackJollySeber(priors=PRIORS, separate_seasons=True)
    fit = cr.smc(model, two_seasons(), seed=1, chains=16, draws=32, progress=False)
    exact = {"2001": open_answers(5, True), "2002": quadrature.open_population(SECOND, 5, True)}
    assert_evidence(fit, sum(evidence for evidence, _ in exact.values()))
    for year, (_, means) in exact.items():
        row = fit.summary().loc[f"survival[{year},Intercept]"]
        assert abs(row["mean"] - means["survival[Intercept]"]) < ERRORS * row["sd"] / np.sqrt(row["ess_bulk"])
        last = fit.in_season[fit.in_season["season"] == year].iloc[-1]
        assert abs(last["mean"] - means["present"]) < ERRORS * last["sd"] / np.sqrt(512 / 3)


@pytest.mark.usefixtures("no_report")
def test_shared_seasons_pool_their_evidence_across_an_update(tmp_path):
    model, data = cr.CormackJollySeber(priors=PRIORS), two_seasons()
    first = cr.smc(model, data, until="2001,4", seed=1, chains=16, draws=32, out=tmp_path, progress=False)
    assert_evidence(first, open_answers(4, True)[0])
    assert_evidence(
        cr.update(tmp_path, data, progress=False), quadrature.open_population(np.vstack([OPEN, SECOND]), 5, True)[0]
    )


def test_parameters_that_each_season_adds():
    model, data = cr.JollySeber(survival="~ season", capture="~ (1|season)"), two_seasons()
    fit = cr.smc(model, data, seed=1, chains=4, draws=96, progress=False)
    assert len(fit.in_season) == 30
    sweep = cr.fit(model, data, seed=1, draws=60, progress=False)
    assert_same_posterior(
        fit.summary(), sweep.summary(), ["survival[season=2002]", "present[2002,3]", "stay[2001,seen]"]
    )


@pytest.mark.parametrize("arrival", [cr.NormalMixture(), cr.GammaProcess(atoms=6)], ids=repr)
def test_mixtures_against_draws_from_the_prior(arrival):
    """With so few animals the prior's draws, weighted by the likelihood, give the evidence and the posterior."""
    spec, data = cr.JollySeber(arrival=arrival), quadrature.study(["1100", "0110", "0100", "0101", "0011", "0010"])
    model = Model(spec, data, torch.device("cpu"))
    values = model.complete(model.space.draw(20_000, torch.Generator().manual_seed(1)))
    log_weight = Collapsed(model, (0, None)).log_likelihood(values)
    weight, capture = log_weight.softmax(0), values["capture"][:, 0]
    worth = float(1 / weight.square().sum())
    fit = cr.smc(spec, data, seed=1, chains=12, draws=32, progress=False)
    (value, error), row = fit.log_evidence, fit.summary().loc["capture[Intercept]"]
    assert abs(value - float(log_weight.logsumexp(0)) + np.log(20_000)) < ERRORS * np.hypot(error, worth**-0.5) < 0.6
    assert abs(row["mean"] - float(weight @ capture)) < ERRORS * row["sd"] * np.sqrt(1 / row["ess_bulk"] + 1 / worth)
    assert len(fit.in_season) == 12


def test_a_gamma_process_gains_atoms_when_it_needs_them():
    model = cr.JollySeber(arrival=cr.GammaProcess(), priors={"arrival_concentration": dist.Gamma(60.0, 4.0)})
    fit = cr.smc(model, quadrature.study(OPEN), until=1, seed=1, chains=2, draws=16, progress=False)
    assert fit.record.values["atom mean"].shape[2] > 32
