"""Against importance sampling from the prior, on a study small enough for that."""

import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.gamma_process.moves import AtomMoves
from torchcr.inference.gamma_process.sweep import AtomSweep
from torchcr.inference.memory import in_batches
from torchcr.model.arrival.gamma_process_arrival import CONCENTRATION
from torchcr.model.model import Model

HISTORIES = ["1100", "1000", "0110", "0100", "0111", "0001"]
PROCESS, CHAINS = cr.GammaProcess(atoms=5), 300
MODELS = {
    "alike": cr.JollySeber(arrival=PROCESS),
    "surrogate is rough": cr.JollySeber(arrival=PROCESS, survival="~ sex"),
    "N is a site": cr.JollySeber(arrival=PROCESS, priors={"N": dist.Uniform(5.5, 30.5)}),
}


def built(name):
    data = cr.read_captures(pd.DataFrame({"ch": HISTORIES, "sex": list("MFMFMF")}))
    model = Model(MODELS[name], data, torch.device("cpu"))
    return model, Collapsed(model, (0, None))


def statistics(model, values):
    log_share, mean, _ = model.arrival.waves(values)
    share = log_share.exp()
    each = [values["survival"].sigmoid(), values["capture"].sigmoid(), values[CONCENTRATION].log()]
    each += [(share * mean).sum(2), share.amax(2), model.arrival.report(values)[0].draws[:, 0]]
    return torch.cat(each + ([values["unseen"]] if "unseen" in values else []), 1)


def weighted_prior(model, collapsed, power=1.0):
    generator = torch.Generator().manual_seed(1)
    values = model.space.draw(40_000, generator)
    if "unseen" in values:
        values["unseen"] = 25 * torch.rand(40_000, 1, generator=generator, dtype=torch.float64)
    values = model.complete(values)
    heights = torch.cat([collapsed.likelihood(some) for some in in_batches(values, 4000)])
    return values, (power * heights).softmax(0)


def assert_same_means(found, exact, weights):
    """`found` has a row for each independent chain."""
    mean = weights @ exact
    error = (weights.square() @ (exact - mean).square() + found.var(0) / len(found)).sqrt()
    assert ((found.mean(0) - mean).abs() / error).max() < 4


@pytest.mark.parametrize("name", ["alike", "surrogate is rough"])
def test_the_sweep_finds_the_posterior(name):
    (model, collapsed), generator = built(name), torch.Generator().manual_seed(2)
    sweep, kept = AtomSweep(model, CHAINS), []
    state = sweep.start(generator)
    while len(kept) < 8:
        state, draw = sweep.sweep(state, generator)
        kept += [statistics(model, draw.values)] if draw.population else []
    values, weights = weighted_prior(model, collapsed)
    assert_same_means(torch.stack(kept).mean(0), statistics(model, values), weights)


def assert_kept(name, power, move):
    """The chains begin at draws from the prior times a power of the likelihood, and must stay with it."""
    (model, collapsed), generator = built(name), torch.Generator().manual_seed(3)
    values, weights = weighted_prior(model, collapsed, power)
    start = position = model.space.unconstrain(values)[torch.multinomial(weights, 1000, True, generator=generator)]
    for _ in range(4):
        position = move(model, collapsed, position, generator)
    assert (position != start)[:, AtomMoves(model).frozen].double().mean() > 0.9
    assert torch.equal(position[:, :2], start[:, :2])
    found, exact = (
        torch.column_stack([statistics(model, each), collapsed.log_likelihood(each)])
        for each in (model.values_at(position), values)
    )
    assert_same_means(found, exact, weights)


def test_the_moves_keep_a_density_that_is_not_the_surrogates():
    def move(model, collapsed, position, generator):
        return AtomMoves(model)(
            lambda x: collapsed.log_posterior(x) / 2 + model.space.log_prior(x)[0] / 2, position, generator
        )

    assert_kept("alike", 0.5, move)


def test_a_walk_that_takes_n_along_keeps_the_posterior():
    assert_kept(
        "N is a site", 1.0, lambda model, collapsed, *given: AtomMoves(model).by_season(collapsed.by_season, *given)[0]
    )
