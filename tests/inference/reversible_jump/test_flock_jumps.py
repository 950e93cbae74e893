"""The flocks' cheap jumps, against importance sampling from the prior."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.reversible_jump import exchange
from torchcr.inference.reversible_jump.arrival_components import FlockJumps
from torchcr.inference.reversible_jump.moves import JumpMoves
from torchcr.inference.reversible_jump.shear import ShearedPosterior
from torchcr.inference.reversible_jump.slots import Components
from torchcr.inference.reversible_jump.surrogate import FlockSurrogate
from torchcr.model.model import Model

CHAINS, PRIOR_DRAWS = 1200, 150_000
NOTICED = {"no data": [1e-6] * 6, "two peaks": [2.0, 14.0, 3.0, 0.0, 9.0, 4.0]}


@pytest.fixture(scope="module")
def jumps():
    spec = cr.JollySeber(arrival=cr.NormalMixture(), priors={"arrival_groups": dist.Uniform(0.5, 6.5)})
    model = Model(spec, cr.read_captures(pd.DataFrame({"ch": ["110000", "000011"]})), torch.device("cpu"))
    (split, *_), *_ = JumpMoves(model).splittings.values()
    return FlockJumps(ShearedPosterior(Collapsed(model, (0, None))), split)


def statistics(flocks):
    share, (mean, sd) = flocks.share[:, 0], flocks.parameters[:, 0].unbind(2)
    present = share > 0
    each = [present, share.square(), share * mean, share * sd, present * sd.log(), present & (share < 0.05)]
    return torch.stack([statistic.sum(1).double() for statistic in each], 1)


def errors(jumps, kinds, noticed):
    """Chains start from the exact posterior. How far they end from it, in standard errors."""
    model, generator = jumps.sheared.model, torch.Generator().manual_seed(2)
    noticed = torch.tensor([noticed], dtype=torch.float64)
    response = torch.triu(0.4 ** (torch.arange(6.0) - torch.arange(6.0)[:, None])).double()[None, None]
    surrogate = FlockSurrogate(model.arrival.masses, response, noticed, torch.ones_like(noticed))
    prior = jumps.slots.read(model.space.unconstrain(model.space.draw(PRIOR_DRAWS, generator)))
    weights = surrogate.log_likelihood(prior.share[:, :, None] @ surrogate.rates(prior.parameters)).flatten().softmax(0)
    start = torch.multinomial(weights, CHAINS, True, generator=generator)
    flocks = before = Components(prior.share[start], prior.parameters[start])
    for kind in kinds:
        flocks = jumps.jumped(kind, surrogate, flocks, generator)
    assert (flocks.parameters != before.parameters).flatten(1).any(1).double().mean() > 0.8
    found = statistics(flocks)
    error = found.std(0) * np.sqrt(1 / CHAINS + float(weights.square().sum()))
    return ((found.mean(0) - weights @ statistics(prior)) / error).abs()


@pytest.mark.parametrize(
    ("kind", "data"), [("anywhere", "no data"), *((kind, "two peaks") for kind in ("anywhere", "nearby", "split"))]
)
def test_each_jump_keeps_its_target(jumps, kind, data):
    assert errors(jumps, [kind] * 25, NOTICED[data]).max() < 4


def test_a_jump_that_forgets_its_proposal_density_fails(jumps, monkeypatch):
    monkeypatch.setattr(exchange.Shapes, "log_weight_near", lambda self, shapes: self.slots.log_prior(shapes))
    assert errors(jumps, ["nearby"] * 25, NOTICED["two peaks"]).max() > 6
