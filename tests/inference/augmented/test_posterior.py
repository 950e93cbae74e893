"""Whole fits by the augmented sweep, against other routes to the same posterior."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn.functional import logsigmoid

import torchcr as cr
from tests.support.monte_carlo import assert_same_posterior
from torchcr.inference.augmented import pools
from torchcr.inference.augmented.sweep import AugmentedSweep
from torchcr.model.model import Model
from torchcr.ops.diagnostics import convergence

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

PRIORS = {
    "capture[Intercept]": dist.Normal(0.0, 1.5),
    "capture[mass]": dist.Normal(0.0, 0.7),
    "mass[mean]": dist.Normal(0.0, 1.0),
    "mass[sd]": dist.LogNormal(0.0, 0.3),
}
CLOSED = cr.Closed(capture="~ mass", priors=deepcopy(PRIORS))


def process(name, *values):
    parameters = ("mean", "rate", "variance", "initial_mean", "initial_variance")
    return {f"{name}[{parameter}]": value for parameter, value in zip(parameters, values, strict=True)}


def summary(model, data, draws, **options):
    return cr.fit(model, data, seed=1, draws=draws, progress=False, **options).summary()


@pytest.fixture(scope="module")
def closed():
    data, _ = cr.simulate(CLOSED, 4, dict(zip(PRIORS, [-0.6, 1.0, 0.0, 1.0], strict=True)) | {"N": 90}, seed=1)
    return data, summary(CLOSED, data, 200)


def by_stock_nuts(data):
    """The model written out again, with no code of torchcr's."""
    season = data.seasons[0]
    caught = torch.tensor(np.bincount(season.animal)).double()
    mass = torch.tensor(np.bincount(season.animal, data.animal_column("mass").values[0])) / caught
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(30))

    def ever_seen(intercept, slope, mean, sd):
        return 1 - (-intercept - slope * (mean + sd * nodes)).sigmoid() ** 4 @ weights / weights.sum()

    def model():
        intercept, slope, mean, sd = parameters = [pyro.sample(name, prior) for name, prior in PRIORS.items()]
        logit = intercept + slope * mass
        each = caught * logit + 4 * logsigmoid(-logit) + dist.Normal(mean, sd).log_prob(mass)
        pyro.factor("histories", (each - ever_seen(*parameters).log()).sum())

    with torch.random.fork_rng([]):
        torch.manual_seed(1)
        mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model, full_mass=True), 400, 150, disable_progbar=True)
        mcmc.run()
        draws = {name: mcmc.get_samples()[name].double() for name in PRIORS}
        chance = ever_seen(*(x[:, None] for x in draws.values()))
        draws["N"] = len(mass) + dist.NegativeBinomial(len(mass), 1 - chance).sample()
    table = torch.stack(list(draws.values()), 1)
    ess = convergence(table[None])[0]
    return pd.DataFrame({"mean": table.mean(0), "sd": table.std(0), "ess_bulk": ess, "ess_tail": ess}, list(draws))


def test_both_sweeps_and_stock_nuts_give_one_posterior(closed):
    data, collapsed = closed
    augmented, nuts = summary(CLOSED, data, 200, collapse=False), by_stock_nuts(data)
    assert augmented["ess_bulk"].min() > 200
    for one, other in ((augmented, collapsed), (augmented, nuts), (collapsed, nuts)):
        assert_same_posterior(one, other, ["N", *PRIORS])


def test_unseen_animals_drawn_as_if_they_were_any_animal_fail_that_comparison(closed, monkeypatch):
    data, collapsed = closed
    monkeypatch.setattr(pools, "uniform_like", lambda like, generator: torch.zeros_like(like))
    with pytest.raises(AssertionError, match="means differ"):
        assert_same_posterior(summary(CLOSED, data, 100, collapse=False), collapsed, ["N", *PRIORS])


@pytest.mark.long
def test_both_sweeps_agree_on_a_changing_covariate_with_resightings_and_counts():
    kinds = ["capture", "capture", "resight", "capture", "capture"]
    occasions = pd.DataFrame({"time": [0, 1, 2, 4, 5], "kind": kinds, "unmarked": [None, None, 0, None, None]})
    model = cr.JollySeber(arrival="~ first", survival="~ fat")
    parameters = {"N": 110, "arrival[first]": 1.0, "survival[Intercept]": 1.2, "survival[fat]": -1.0}
    parameters |= {"capture[Intercept]": 0.2, "resight[Intercept]": 0.5} | process("fat", 0.3, 0.4, 0.7, -0.4, 1.0)
    data, _ = cr.simulate(model, occasions, parameters, seed=1)
    collapsed, augmented = (summary(model, data, 120, collapse=collapse) for collapse in (True, False))
    assert augmented["ess_bulk"].min() > 80
    assert_same_posterior(augmented, collapsed, [*parameters, "stay[seen]", "stay[unseen]", "present[2]"])


TWO = cr.JollySeber(arrival="~ first", survival="~ fat + moult", capture="~ moult")
TRUTH = {"arrival[first]": 1.0, "survival[Intercept]": 1.0, "survival[fat]": -1.0, "survival[moult]": 0.8}
TRUTH |= {"capture[Intercept]": 0.3, "capture[moult]": -0.6}
TRUTH |= process("fat", 0.5, 0.3, 0.5, -0.5, 1.0) | process("moult", 0.0, 0.6, 1.0, 0.4, 0.6)


def test_two_changing_covariates_are_recovered_without_being_asked_for(tmp_path):
    data, truth = cr.simulate(TWO, 6, TRUTH | {"N": 350}, seed=1)
    fit = cr.fit(TWO, data, seed=1, draws=50, out=tmp_path / "run", progress=False)
    found = fit.summary().loc[["N", "stay[all]", *TRUTH]]
    assert ((found["mean"] - truth[found.index]).abs() < 3.5 * found["sd"]).all()
    slopes = found.loc[["survival[fat]", "survival[moult]"]]
    assert (slopes["mean"].abs() > 2.5 * slopes["sd"]).all()
    assert any("augmented sampler was used" in note for note in fit.notes)
    assert len(fit.animals()) == data.totals()["animals"]
    assert str(cr.load(tmp_path / "run").check())


def test_a_seed_gives_the_same_draws_whatever_the_default_device():
    data, _ = cr.simulate(TWO, 4, TRUTH | {"N": 120}, seed=2)

    def first_draw(seed):
        sampler = AugmentedSweep(Model(TWO, data, torch.device("cpu")), 2)
        generator = torch.Generator().manual_seed(seed)
        state, _ = sampler.sweep(sampler.start(generator), generator)
        state = state._replace(continuous=(state.continuous[0]._replace(window=None),))
        state, draw = sampler.sweep(state, generator)
        return state.position, draw.population.seen.departure, draw.population.unseen.present(4)

    first = first_draw(1)
    with torch.device("meta"):
        again = first_draw(1)
    assert all(map(torch.equal, first, again))
    assert not torch.equal(first[0], first_draw(2)[0])
