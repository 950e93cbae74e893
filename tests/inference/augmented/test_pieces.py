"""The augmented sampler's pieces, each against an exact calculation."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from tests.population.test_population import FALSE_ALARM, agreement, stay_table
from tests.support.tiny_studies import OU, STUDIES, UNEQUAL
from torchcr.errors import InputError
from torchcr.inference.augmented import rows
from torchcr.inference.augmented.bridge import Bridge
from torchcr.inference.augmented.posterior import AugmentedPosterior
from torchcr.inference.augmented.subsets import exact_log_mean, smooth_log_mean

DRAWS = 1000


def drawn(tiny, moves=6):
    likelihood, values = tiny.likelihood(0)
    values = {name: value.expand(DRAWS, *value.shape[1:]) for name, value in values.items()}
    posterior, generator = AugmentedPosterior(likelihood.model, DRAWS, []), torch.Generator().manual_seed(1)
    seen = posterior.seen.propose(values, generator)
    for _ in range(moves):
        seen = posterior.seen.refresh(values, seen, generator)
    values["unseen"] = torch.randint(8, (DRAWS, 1), generator=generator) + torch.tensor(0.5).double()
    pools = posterior.pools.draw(values, torch.zeros(1), generator) if posterior.pools else {}
    return posterior.population({"seen": seen, "pools": pools}, values, generator)


def least_agreement(tiny, seen):
    tables = (stay_table(seen.arrival[..., i], seen.departure[..., i], torch.ones(1)) for i in range(len(tiny.animals)))
    return min(agreement(table, tiny.process.stays(animal)) for table, animal in zip(tables, tiny.animals, strict=True))


@pytest.fixture
def arrivals_held(monkeypatch):
    """As in a study too large to sum over them."""
    monkeypatch.setattr(rows, "_MOST_CELLS_BY_ARRIVAL", 0)


@pytest.mark.parametrize("name", STUDIES)
def test_each_animal_enters_once_is_present_when_caught_and_stays_as_enumeration_says(name):
    tiny = STUDIES[name]
    population, occasion = drawn(tiny), torch.arange(5)
    seen, unseen = population.seen, population.unseen
    for cohort in (seen, unseen):
        assert torch.equal(cohort.tally(cohort.arrival, 5).sum(2), cohort.total().expand(DRAWS, 1))
        assert (cohort.arrival <= cohort.departure).all()
    caught = torch.tensor([[code != "0" for code in animal.history] for animal in tiny.animals])
    present = (seen.arrival[..., None] <= occasion) & (occasion <= seen.departure[..., None])
    assert present[:, 0, caught].all()
    assert least_agreement(tiny, seen) > FALSE_ALARM
    if not tiny.process.from_marking:
        stays = stay_table(unseen.arrival, unseen.departure, unseen.count)
        assert agreement(stays, tiny.process.never_seen()) > FALSE_ALARM


def test_held_arrivals_pass_that_comparison_but_not_if_their_proposals_go_unjudged(arrivals_held):
    tiny = STUDIES["open, with survival on age"]
    assert least_agreement(tiny, drawn(tiny).seen) > FALSE_ALARM
    assert least_agreement(tiny, drawn(tiny, moves=0).seen) < FALSE_ALARM


def test_a_population_without_end_is_refused_with_its_cause():
    likelihood, values = STUDIES["closed, with heterogeneity"].likelihood(0)
    values["unseen"] = torch.tensor([[1e6]]).double()
    with pytest.raises(InputError, match=r"N is poorly identified.*max_N"):
        AugmentedPosterior(likelihood.model, 1, []).pools.draw(values, torch.ones(1), torch.Generator())


@pytest.mark.parametrize("known", [(), (0,), (2,), (1, 4), (0, 1, 3)])
def test_a_bridge_is_the_process_given_its_measurements(known):
    likelihood, values = STUDIES["changing covariate, unequal intervals"].likelihood(0)
    mean, rate, variance, initial_mean, initial_variance = OU.values()
    times, known, x = np.array(UNEQUAL), list(known), np.array([0.5, -1.0, 0.2, 1.4, 0.7])
    centre, earlier = mean + (initial_mean - mean) * np.exp(-rate * times), np.minimum.outer(times, times)
    spread = variance / (2 * rate) + (initial_variance - variance / (2 * rate)) * np.exp(-2 * rate * earlier)
    covariance = spread * np.exp(-rate * np.abs(np.subtract.outer(times, times)))
    gain = covariance[:, known] @ np.linalg.inv(covariance[np.ix_(known, known)])

    measured = np.where(np.isin(range(5), known), x, np.nan)[None, None]
    bridge = Bridge(likelihood.model.changing[0], measured + 3)
    start, shift = torch.zeros(1, 1, 1).long(), torch.full((1, 1, 1), 3.0).double()
    paths = bridge.path(values, torch.eye(6, 5).double()[None, None], start, shift)[0, 0].numpy() - 3
    np.testing.assert_allclose(paths[5], centre + gain @ (x - centre)[known], atol=1e-12)
    root = paths[:5] - paths[5]
    np.testing.assert_allclose(root.T @ root, covariance - gain @ covariance[known], atol=1e-12)
    law = stats.multivariate_normal(centre[known], covariance[np.ix_(known, known)]) if known else None
    assert float(bridge.log_density(values, start, shift)) == pytest.approx(law.logpdf(x[known]) if law else 0.0)


@pytest.mark.parametrize(
    ("count", "size"), [(1, 0), (6, 0), (6, 1), (6, 6), (40, 13), (900, 3), (900, 450), (900, 899)]
)
def test_the_mean_over_subsets_is_that_of_the_symmetric_polynomial(count, size):
    chance = np.random.default_rng(1).beta(0.3, 1.0, 900) + 1e-9
    log_sums = np.append(0.0, np.full(size, -np.inf))
    for log_chance in np.log(chance[:count]):
        log_sums[1:] = np.logaddexp(log_sums[1:], log_sums[:-1] + log_chance)
    expected = log_sums[size] - math.log(math.comb(count, size))
    arguments = torch.tensor(chance), torch.tensor(count).double(), torch.tensor(size).double()
    assert float(exact_log_mean(*arguments)) == pytest.approx(expected, abs=1e-9)
    assert float(smooth_log_mean(*arguments)) == pytest.approx(expected, abs=1.5, rel=0.02)
