"""The sampler's short cuts through the likelihood, against the likelihood itself."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchcr as cr
from tests.inference.reversible_jump import studies
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.reversible_jump.by_stay import StayEvaluator
from torchcr.inference.reversible_jump.evaluation import LikelihoodEvaluator
from torchcr.inference.reversible_jump.moves import JumpMoves
from torchcr.inference.reversible_jump.shear import ShearedPosterior
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.arrival.normal_mixture import LOG_SHARES
from torchcr.model.model import Model


def with_losses():
    spec, data, _ = studies.stopover(uneven=True, counts=False)
    season = data.seasons[0]
    lost = (np.arange(len(season.ids)) % 3 == 0) & (season.kinds[season.occasion[season.is_last]] == 1)
    return replace(spec, capture="~ caught_before + time"), replace(data, seasons=(replace(season, lost=lost),))


def changing():
    spec = cr.JollySeber(arrival=cr.NormalMixture(), survival="~ mixture() + x")
    process = {"x[mean]": 0, "x[rate]": 0.3, "x[variance]": 0.4, "x[initial_mean]": 0, "x[initial_variance]": 1}
    parameters = {name: value for name, value in studies.STOPOVER.items() if name != "survival[age]"}
    return spec, cr.simulate(spec, studies.occasions((8,)), parameters | process | {"survival[x]": 1}, seed=1)[0]


CASES = {
    "counts": (lambda: studies.stopover()[:2], StayEvaluator),
    "bounded N": (lambda: studies.stopover(max_N=450)[:2], StayEvaluator),
    "losses": (with_losses, StayEvaluator),
    "shared seasons": (lambda: studies.stopover((12, 9))[:2], StayEvaluator),
    "separate seasons": (lambda: studies.stopover((9, 12), uneven=True, separate_seasons=True)[:2], StayEvaluator),
    "groups in capture": (
        lambda: (replace((s := studies.stopover())[0], capture="~ mixture()"), s[1]),
        LikelihoodEvaluator,
    ),
    "changing covariate": (changing, LikelihoodEvaluator),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    build, evaluator = CASES[request.param]
    model = Model(*build(), torch.device("cpu"))
    space, generator = model.space, torch.Generator().manual_seed(1)
    sheared = ShearedPosterior(Collapsed(model, resolution_at(model, space.constrain(space.start[None]), 0)))
    assert type(sheared.evaluator) is evaluator
    noise = 0.4 * torch.randn(5, space.size, generator=generator, dtype=torch.float64)
    return sheared, sheared.upon(space.start) + noise


def test_the_density_on_the_ridge_is_the_models(case):
    sheared, position = case
    expected = sheared.evaluator.likelihood.log_posterior(sheared.model_position(position))
    torch.testing.assert_close(sheared.log_posterior(position), expected, rtol=1e-9, atol=1e-7)


def test_the_seasons_terms_add_up_to_all_that_a_jump_changes(case):
    sheared, position = case
    rest = sheared.log_posterior(position) - sheared.model.space.log_prior(position)[0]
    torch.testing.assert_close(sheared.by_season(position).sum(1), rest, rtol=1e-9, atol=1e-7)


def test_the_rates_are_linear_in_the_arrival_shares(case):
    sheared, position = case
    values = sheared.values(position)
    caught, counted, *_ = LikelihoodEvaluator(sheared.evaluator.likelihood)(values)
    rates = (values[LOG_SHARES].exp()[:, :, None] @ sheared.evaluator.response(values))[:, :, 0]
    torch.testing.assert_close(rates, caught if counted is None else caught + counted)


def test_the_posterior_does_not_tell_slots_apart(case):
    sheared, position = case
    reversed_ = position.clone()
    for slots in JumpMoves(sheared.model).slots:
        reversed_[:, slots.whole] = position[:, slots.whole.flip(1)]
    torch.testing.assert_close(sheared.log_posterior(reversed_), sheared.log_posterior(position))
