"""Swaps of nearby occasions' arrivals leave the posterior as it is."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcr as cr
from torchcr.inference import arrival_swaps
from torchcr.inference.adaptation.effect_maps import SquareRootShares
from torchcr.inference.adaptation.effects import EffectCoordinates
from torchcr.inference.arrival_swaps import ArrivalSwaps
from torchcr.inference.collapsed import Collapsed
from torchcr.model.model import Model

OCCASIONS = pd.DataFrame({"year": [1] * 4 + [2] * 3, "time": [0, 1, 3, 4, 0, 2, 3]})
PARAMETERS = {"N": 25, "survival[Intercept]": 1.5, "capture[Intercept]": -1, "arrival[first]": 0}
PARAMETERS |= {"arrival_sd[1|occasion]": 1.0}
MASS = {"survival[mass]": 0.5, "mass[mean]": 0, "mass[rate]": 0.4, "mass[variance]": 0.5}
MASS |= {"mass[initial_mean]": 0, "mass[initial_variance]": 1}
SITES = {"survival[state=B]": -1, "state_transition[A,B]": 0.3, "state_transition[B,A]": 0.2}
STUDIES = {
    "alike": (cr.JollySeber(), {}),
    "separate seasons": (cr.JollySeber(separate_seasons=True), {}),
    "changing mass": (cr.JollySeber(survival="~ mass"), MASS),
    "states": (cr.JollySeber(survival="~ state"), SITES),
    "age": (cr.JollySeber(survival="~ age"), {"survival[age]": -0.2}),
}


@pytest.fixture(autouse=True)
def in_short_seasons(monkeypatch):
    monkeypatch.setattr(arrival_swaps, "_OCCASIONS_PER_SWAP", 1)


def prepared(name):
    """The swaps, their constants, a point, and the log density that the Hamiltonian moves have."""
    spec, more = STUDIES[name]
    simulated = spec if more else cr.JollySeber()
    data = cr.simulate(simulated, OCCASIONS, PARAMETERS | more, season="year", seed=1)[0]
    model = Model(spec, data, torch.device("cpu"))
    effects, collapsed = EffectCoordinates(model), Collapsed.near(model, model.space.start)
    constants = effects.fitted(collapsed.log_posterior, model.space.start)
    noise = torch.randn(1, model.space.size, dtype=torch.float64, generator=torch.Generator().manual_seed(3))
    point = effects.space.start + noise * (0.3 + 0.7 * effects.mapped)
    return (
        effects,
        ArrivalSwaps(effects, collapsed),
        constants,
        point,
        collapsed.log_posterior.through(effects, constants),
    )


def p_value_against_enumeration(name):
    """Swaps reach only the 4! × 3! orders of the two seasons' roots, so the share of chains in each is known."""
    effects, swaps, constants, point, target = prepared(name)
    at, given = effects.space.slices[effects.shares.site.name], effects.given_to_shares(point, constants)
    roots = effects.shares.roots(point[:, at], *given)[0]
    orders = [[one, (*other, 3)] for one in permutations(range(4)) for other in permutations(range(3))]
    points = point.repeat(len(orders), 1)
    points[:, at] = effects.shares.from_roots(roots.expand(len(orders), -1, -1).gather(2, torch.tensor(orders)), *given)
    chances, generator = target(points).softmax(0), torch.Generator().manual_seed(1)

    chains = start = points[torch.multinomial(chances, 3000, True, generator=generator)]
    for _ in range(3):
        chains = swaps(chains, constants, generator)
    distance, order = torch.cdist(chains, points).min(1)
    assert distance.max() < 1e-5 and ((chains - start).abs().amax(1) > 1e-5).double().mean() > 0.5
    found, expected = np.bincount(order, minlength=len(orders)), 3000 * chances.numpy()
    cell = np.unique(np.where(expected < 10, -1, np.arange(len(orders))), return_inverse=True)[1]
    return stats.chisquare(np.bincount(cell, found), np.bincount(cell, expected)).pvalue


@pytest.mark.parametrize("name", STUDIES)
def test_swaps_keep_the_enumerated_chance_of_every_order(name):
    assert p_value_against_enumeration(name) > 0.001


def test_a_choice_of_pair_that_a_swap_changes_is_caught(monkeypatch):
    honest = SquareRootShares.sizes
    monkeypatch.setattr(SquareRootShares, "sizes", lambda self, roots: honest(self, roots) * 3.0 ** torch.arange(4))
    assert p_value_against_enumeration("alike") < 1e-6


def test_leaving_out_the_prior_is_caught(monkeypatch):
    monkeypatch.setattr(SquareRootShares, "log_prior", lambda self, effects, roots, values: 0 * roots.sum(2))
    assert p_value_against_enumeration("alike") < 1e-6


@pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
@pytest.mark.parametrize("name", ["alike", "states"])
def test_a_fit_of_a_long_season_swaps_and_once_killed_resumes_to_the_same_draws(name, tmp_path, monkeypatch):
    spec, more = STUDIES[name]
    data, options = cr.simulate(spec, 20, PARAMETERS | more | {"N": 100}, seed=1)[0], {"seed": 1, "progress": False}
    honest, calls = ArrivalSwaps.__call__, []
    monkeypatch.setattr(ArrivalSwaps, "__call__", lambda *given: calls.append(1) or honest(*given))
    unbroken = cr.fit(spec, data, draws=12, **options)
    sweeps = len(calls)

    def killed(*given):
        calls.append(1)
        if len(calls) == 2 * sweeps - 5:
            raise SystemExit
        return honest(*given)

    monkeypatch.setattr(ArrivalSwaps, "__call__", killed)
    monkeypatch.setattr("torchcr.run.loop.CHECKPOINT_SECONDS", -1.0)
    monkeypatch.setattr("torchcr.run.loop._SECONDS_PER_SECOND_WRITING", 0)
    with pytest.raises(SystemExit):
        cr.fit(spec, data, draws=12, out=tmp_path, **options)
    assert cr.resume(tmp_path, progress=False).posterior.equals(unbroken.posterior)
    assert len(calls) == 2 * sweeps + 1


@pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
def test_a_finished_fit_with_swaps_is_extended_to_the_same_draws(tmp_path):
    data = cr.simulate(cr.JollySeber(), 20, PARAMETERS | {"N": 100}, seed=1)[0]
    cr.fit(cr.JollySeber(), data, seed=1, draws=6, out=tmp_path, progress=False)
    resumed = cr.resume(tmp_path, draws=12, progress=False)
    assert resumed.posterior["N"].equals(cr.fit(cr.JollySeber(), data, seed=1, draws=12, progress=False).posterior["N"])
