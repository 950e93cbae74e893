"""Arrival effects that move on a stand-in have the posterior of the plain sweep."""

import pandas as pd
import pytest
import torch

import torchcr as cr
from tests.support.killed_runs import SHORT_WARM_UP
from tests.support.monte_carlo import assert_same_posterior
from torchcr.inference import arrival_block, arrival_sweep
from torchcr.inference.arrival_block import ArrivalBlock, StandIn
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels import continuous
from torchcr.model.model import Model
from torchcr.run import driver, fitting
from torchcr.run.storage.folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

ROWS = ["N[1]", "N[2]", "arrival[first]", "arrival_sd[1|occasion]", "capture[Intercept]", "arrival_day[2,50%]"]


@pytest.fixture(scope="module")
def data():
    occasions = pd.DataFrame({"year": [1] * 6 + [2] * 8, "time": [*range(6), *range(0, 16, 2)]})
    parameters = {"N": 200, "survival[Intercept]": 1.5, "capture[Intercept]": 0.3}
    parameters |= {"arrival[first]": 0.5, "arrival_sd[1|occasion]": 0.8}
    return cr.simulate(cr.JollySeber(), occasions, parameters, season="year", seed=2)[0]


def fit_in_turns(data, monkeypatch, draws):
    states = []

    class Watched(arrival_sweep.ArrivalSweep):
        def review(self, state, values):
            states.append(state)
            return super().review(state, values)

    monkeypatch.setattr(driver, "choose_sampler", lambda model, chains, collapse: Watched(model, chains))
    monkeypatch.setattr(arrival_sweep, "_TRANSITIONS", 2)
    return cr.fit(cr.JollySeber(), data, seed=1, chains=32, draws=draws, progress=False).summary(), states[-1]


def mislead(monkeypatch, pull):
    """The stand-in is made to favour a larger `arrival[first]`."""
    honest = StandIn.__call__
    monkeypatch.setattr(StandIn, "__call__", lambda stand_in, x: honest(stand_in, x) + pull * x[:, 0])


def test_without_individual_covariates_the_stand_in_is_exact(data):
    model = Model(cr.JollySeber(capture="~ time + caught_before"), data, torch.device("cpu"))
    block, collapsed = ArrivalBlock(model), Collapsed(model, (0, None))
    noise = torch.randn(6, model.space.size, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    arrivals, others = block.split(model.space.start + noise)
    stand_in, exact = block.stand_in(collapsed, others, arrivals[0]), collapsed.log_posterior
    change = exact(block.join(arrivals.flip(0), others)) - exact(block.join(arrivals, others))
    torch.testing.assert_close(stand_in(arrivals.flip(0)) - stand_in(arrivals), change)


def test_swaps_keep_the_posterior_and_move_flocks(monkeypatch):
    """Exact draws come from the prior by rejection. The intervals are uneven, so a swap changes the prior too."""
    occasions = pd.DataFrame({"year": [1] * 4 + [2] * 3, "time": [0, 1, 6, 7, 0, 4, 5]})
    parameters = {"N": 5, "survival[Intercept]": 1.5, "capture[Intercept]": 1, "arrival_sd[1|occasion]": 1}
    spec, generator = cr.JollySeber(arrival="~ (1|occasion)"), torch.Generator().manual_seed(1)
    model = Model(spec, cr.simulate(spec, occasions, parameters, season="year", seed=1)[0], torch.device("cpu"))
    block = ArrivalBlock(model)
    reference, others = block.split(model.space.start)
    one = block.stand_in(Collapsed(model, (0, None)), others[None], reference)
    prior = block.space.unconstrain(block.space.draw(150_000, generator))
    height = one(prior) - block.space.log_prior(prior)[0]
    exact = prior[torch.rand(len(prior), generator=generator) < (height - height.max()).exp()]
    stand_in = StandIn(block, one._to_cells.expand(len(exact), -1, -1, -1))

    def largest_shift():
        moved = exact
        for _ in range(6):
            moved = stand_in.swapped(moved, generator)
        assert (moved != exact).any(1).double().mean() > 0.5
        change = torch.cat([moved - exact, moved.abs() - exact.abs()], 1)
        return (change.mean(0) / change.std(0) * len(exact) ** 0.5).nan_to_num(0.0).abs().max()

    assert largest_shift() < 4
    honest = arrival_block.accepted_changes
    monkeypatch.setattr(arrival_block, "accepted_changes", lambda a, b, ratio, *rest: honest(a, b, 0 * ratio, *rest))
    assert largest_shift() > 6


def test_acceptance_corrects_a_wrong_stand_in(data, monkeypatch):
    plain = cr.fit(cr.JollySeber(), data, seed=2, chains=32, draws=50, progress=False).summary()
    mislead(monkeypatch, 1.0)
    corrected, state = fit_in_turns(data, monkeypatch, 70)
    assert "arrivals" in state
    assert_same_posterior(corrected, plain, ROWS)
    monkeypatch.setattr(arrival_sweep, "uniform_like", lambda like, _: 0 * like)  # every move is accepted
    with pytest.raises(AssertionError):
        assert_same_posterior(fit_in_turns(data, monkeypatch, 40)[0], plain, ROWS)


def test_a_stand_in_that_is_seldom_accepted_is_given_up(data, monkeypatch):
    for name, value in SHORT_WARM_UP.items():
        monkeypatch.setattr(continuous, name, value)
    mislead(monkeypatch, 30.0)
    assert "arrivals" not in fit_in_turns(data, monkeypatch, 4)[1]


def test_an_extended_run_is_the_longer_run(data, monkeypatch, tmp_path):
    for name, value in SHORT_WARM_UP.items():
        monkeypatch.setattr(continuous, name, value)
    monkeypatch.setattr(
        driver, "choose_sampler", lambda model, chains, collapse: arrival_sweep.ArrivalSweep(model, chains)
    )
    monkeypatch.setattr(arrival_sweep, "_TRANSITIONS", 2)
    monkeypatch.setattr(fitting, "publish", lambda *_: None)
    cr.fit(cr.JollySeber(), data, seed=1, draws=4, out=tmp_path, progress=False)
    assert "arrivals" in RunFolder(tmp_path).checkpoint("cpu")["sampler"]
    longer = cr.fit(cr.JollySeber(), data, seed=1, draws=8, progress=False)
    assert cr.resume(tmp_path, draws=8, progress=False).posterior.identical(longer.posterior)
