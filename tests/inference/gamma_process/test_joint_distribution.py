"""Geweke's test: drawing data given the atoms, and moving the atoms given the data, must keep their prior."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcr as cr
from tests.inference.gamma_process.continuous_time import first_caught
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.gamma_process import metropolis as hops
from torchcr.inference.gamma_process import moves, weights
from torchcr.inference.gamma_process.moves import AtomMoves
from torchcr.model.arrival.gamma_process_arrival import CONCENTRATION, DEPTH, LOG_PRECISION, LOG_WEIGHT
from torchcr.model.model import Model
from torchcr.readers.build import with_animals

TIMES, REPLICATES, SEEN = np.array([0.0, 1.0, 2.5, 3.0, 5.0]), 300, 12
SURVIVAL, CAPTURE = 0.6, 0.7
SPEC, CPU = cr.JollySeber(arrival=cr.GammaProcess(atoms=8)), torch.device("cpu")


def statistics(part, values):
    """(replicate, statistic). Each season is a replicate."""
    log_share, mean, sd = part.waves(values)
    share = log_share.exp()
    centre = (share * mean).sum(2)
    each = [values[CONCENTRATION].log(), values[DEPTH].log(), values[LOG_WEIGHT].logsumexp(2), share.amax(2)]
    each += [centre, (centre - 2.5).abs(), (share * sd.log()).sum(2), values[LOG_PRECISION].mean(2)]
    each += [(mean - 2.5).abs().mean(2), log_share.mean(2).neg().log()]
    return torch.stack(each, 2).flatten(0, 1).numpy()


@pytest.fixture(scope="module")
def template():
    seasons = np.repeat(np.arange(REPLICATES), len(TIMES))
    table = pd.DataFrame({"season": seasons, "time": np.tile(TIMES, REPLICATES)})
    return cr.read_captures(table.assign(id=seasons), occasions=table, season="season")


def largest_score(template, rounds):
    generator, rng, model = torch.Generator().manual_seed(3), np.random.default_rng(3), Model(SPEC, template, CPU)
    prior = statistics(model.arrival, model.space.draw(40, generator))
    position = model.space.unconstrain(model.space.draw(1, generator))
    position[:, :2] = torch.tensor([SURVIVAL, CAPTURE]).double().logit() / model.space.unit[:2]
    values = model.values_at(position)
    assert [float(values[role].sigmoid()) for role in ("survival", "capture")] == pytest.approx([SURVIVAL, CAPTURE])
    for _ in range(rounds):
        log_share, mean, sd = (each[0].numpy() for each in model.arrival.waves(model.space.constrain(position)))
        studies = [
            first_caught(SEEN, waves, TIMES, -np.log(SURVIVAL), CAPTURE, rng)
            for waves in zip(np.exp(log_share), mean, sd, strict=True)
        ]
        model = Model(SPEC, with_animals(template, [(*np.nonzero(caught), {}) for caught in studies]), CPU)
        moves, collapsed = AtomMoves(model), Collapsed(model, (0, None))
        for _ in range(2):
            moved, _ = moves.by_season(collapsed.by_season, position, generator)
            assert (moved != position).double().mean() > 0.5
            position = moved
    found = statistics(model.arrival, model.space.constrain(position))
    error = np.sqrt(prior.var(0) * (1 / len(found) + 1 / len(prior)))
    return np.abs((found.mean(0) - prior.mean(0)) / error).max()


def test_the_moves_keep_the_joint_distribution(template):
    assert largest_score(template, rounds=10) < 3.5


def test_so_does_the_longer_walk_of_a_large_study(template, monkeypatch):
    monkeypatch.setattr(moves, "_MANY_ANIMALS", 0)
    assert largest_score(template, rounds=2) < 3.5


def test_a_stretch_without_its_jacobian_fails(template, monkeypatch):
    chosen = weights._chosen
    monkeypatch.setattr(weights, "_chosen", lambda *given: chosen(*given[:4], 0.0, *given[5:]))
    assert largest_score(template, rounds=1) > 5


def test_a_slide_that_forgets_the_prior_fails(template, monkeypatch):
    settled = hops._settled
    monkeypatch.setattr(hops, "_settled", lambda *given: settled(*given[:3], given[3].clamp(min=-2), *given[4:]))
    assert largest_score(template, rounds=1) > 5
