"""With the likelihood off, every kind of jump must lead to the prior."""

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchcr as cr
from torchcr.inference.reversible_jump.moves import JumpMoves
from torchcr.inference.reversible_jump.multiple_try import propose
from torchcr.inference.reversible_jump.proposals import PartialBirth
from torchcr.model.model import Model

CHAINS = 1500
SPEC = cr.JollySeber(
    arrival=cr.NormalMixture(), survival="~ mixture()", priors={"arrival_groups": dist.Uniform(0.5, 6.5)}
)


@pytest.fixture(scope="module")
def model():
    data, _ = cr.simulate(
        cr.JollySeber(arrival="~ 1"), 8, {"N": 40, "survival[Intercept]": 1, "capture[Intercept]": 0}, seed=1
    )
    return Model(SPEC, data, torch.device("cpu"))


def p_values(slots, components):
    """Of the number, the first component's share given the number, and its parameters."""
    present = components.share[:, 0] > 0
    number, first = present.sum(1), present.double().argmax(1)
    expected = slots.mixture.log_number.exp().numpy() * len(number)
    found = [stats.chisquare(number.bincount(minlength=len(expected) + 1)[1:], expected).pvalue]
    share = components.share[range(len(first)), 0, first]
    found.append(stats.kstest(((1 - share) ** (number - 1))[number > 1], "uniform").pvalue)
    parameters = components.parameters[range(len(first)), 0, first].T
    laws = (
        [stats.uniform(0, 7), stats.lognorm(0.8, scale=(7 / 8) ** 0.5)]
        if slots.mixture.role == "arrival"
        else [stats.logistic()]
    )
    return found + [stats.kstest(x, law.cdf).pvalue for x, law in zip(parameters, laws, strict=True)]


def after_jumps(model, splitting, tries, jumps):
    generator = torch.Generator().manual_seed(3)
    components = splitting.slots.read(model.space.unconstrain(model.space.draw(CHAINS, generator)))
    before = components.share
    for _ in range(jumps):
        options = propose(splitting, components, tries, generator)
        components = options.choose(torch.zeros_like(options.log_weight), generator)
    assert (components.share != before).any(2).double().mean() > 0.5
    return components


@pytest.mark.parametrize("tries", [1, 4])
@pytest.mark.parametrize("kind", range(3), ids=["split", "birth", "budding"])
@pytest.mark.parametrize("mixture", range(2), ids=["flocks", "groups"])
def test_each_jump_keeps_the_prior(model, mixture, kind, tries):
    moves = JumpMoves(model)
    slots = moves.slots[mixture]
    assert min(p_values(slots, after_jumps(model, moves.splittings[slots][kind], tries, 40))) > 5e-4


def test_chains_from_one_point_reach_the_prior_of_both_numbers(model):
    moves, generator = JumpMoves(model), torch.Generator().manual_seed(4)
    position = model.space.start.expand(CHAINS, -1)
    for _ in range(45):
        position = moves(lambda x: model.space.log_prior(x)[0], position, generator)
    for slots in moves.slots:
        assert min(p_values(slots, slots.read(position))) > 1e-3


def test_the_papers_printed_ratio_fails(model):
    """Short of a factor G + 1, it turns equal chances of 1 to 6 into .58, .29, .10, .02, ..."""

    class AsPrinted(PartialBirth):
        def log_density(self, children, parent, number):
            return super().log_density(children, parent, number) + (number + 1).log()

    slots = JumpMoves(model).slots[0]
    components = after_jumps(model, AsPrinted(slots), 1, 80)
    assert p_values(slots, components)[0] < 1e-50
    frequency = (components.share[:, 0] > 0).sum(1).bincount()[1:4] / CHAINS
    assert frequency.tolist() == pytest.approx([0.58, 0.29, 0.10], abs=0.04)
