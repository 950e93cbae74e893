import numpy as np
import pytest
import torch
from scipy import stats

from tests.support.tiny_studies import STUDIES
from torchcr.ops import scan
from torchcr.population import sampler
from torchcr.population.sampler import PopulationSampler

DRAWS = 3000
FALSE_ALARM = 1e-5  # for each of some 150 tables


def drawn(tiny):
    likelihood, values = tiny.likelihood(2)
    values = {name: value.expand(DRAWS, *value.shape[1:]) for name, value in values.items()}
    return PopulationSampler(likelihood)(values, torch.Generator().manual_seed(1))


def stay_table(arrival, departure, count):
    arrival, departure, count = (x.flatten().numpy() for x in torch.broadcast_tensors(arrival, departure, count))
    return np.bincount(5 * arrival + departure, count, 25)


def agreement(counts, weights):
    """The p-value of counts against their exact chances, with rare cells pooled."""
    expected = weights.ravel() / weights.sum() * counts.sum()
    assert not counts[expected == 0].any(), "an impossible stay was drawn"
    common = expected > 8
    counts, expected = (np.append(x[common], x[~common].sum()) for x in (counts, expected))
    possible = expected > 0
    return stats.chisquare(counts[possible], expected[possible]).pvalue if possible.sum() > 1 else 1.0


@pytest.mark.parametrize("route", ["one by one", "as counts"])
@pytest.mark.parametrize("name", STUDIES)
def test_stays_follow_their_enumerated_posterior(name, route, monkeypatch):
    monkeypatch.setattr(sampler, "_CELLS_PER_ANIMAL", 1e-9 if route == "one by one" else 1e9)
    monkeypatch.setattr(scan, "LAGS_AT_ONCE", 2 if route == "one by one" else 5)
    tiny = STUDIES[name]
    population, process = drawn(tiny), tiny.process
    seen, unseen = population.seen, population.unseen
    for i, animal in enumerate(tiny.animals):
        counts = stay_table(seen.arrival[..., i], seen.departure[..., i], torch.ones(DRAWS, 1))
        assert agreement(counts, process.stays(animal)) > FALSE_ALARM, animal
    if process.from_marking:
        assert not unseen.count.any()
        return
    never_seen = process.never_seen()
    assert agreement(stay_table(unseen.arrival, unseen.departure, unseen.count), never_seen) > FALSE_ALARM
    law = stats.nbinom(len(tiny.animals), 1 - never_seen.sum())
    assert abs(float(unseen.total().mean()) - law.mean()) < 4.5 * law.std() / DRAWS**0.5


def test_stays_from_other_parameters_fail_that_comparison():
    tiny, other = STUDIES["open, with an unsampled occasion"], STUDIES["open, with responses to capture"]
    seen = drawn(other).seen
    counts = stay_table(seen.arrival[..., 0], seen.departure[..., 0], torch.ones(DRAWS, 1))
    assert agreement(counts, tiny.process.stays(tiny.animals[0])) < FALSE_ALARM


@pytest.mark.parametrize("name", ["changing covariate in capture too", "open, with resightings"])
def test_every_animal_enters_once_and_is_present_whenever_caught(name):
    tiny = STUDIES[name]
    population = drawn(tiny)
    for cohort in (population.seen, population.unseen):
        assert torch.equal(cohort.tally(cohort.arrival, 5).sum(2), cohort.total().expand(DRAWS, 1))
        assert (cohort.arrival <= cohort.departure).all()
    caught = torch.tensor([[code != "0" for code in animal.history] for animal in tiny.animals])
    occasion = torch.arange(5)
    present = (population.seen.arrival[..., None] <= occasion) & (occasion <= population.seen.departure[..., None])
    assert present[:, 0, caught].all()
    assert torch.equal(population.seen.present(5), present.sum(2).double())
