import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchcr.ops.random import binomial, categorical, gamma, multinomial_counts, normal_like, poisson, uniform_like

DRAWS = 100_000
SMALLEST_P_VALUE = 1e-4


@pytest.fixture(autouse=True)
def meta_default_device():
    with torch.device("meta"):
        yield


@pytest.fixture
def generator():
    return torch.Generator("cpu").manual_seed(1)


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device="cpu")


def repeated(value):
    return tensor(value).expand(DRAWS)


def assert_follows(draws, distribution):
    """A chi-squared test on bins a quarter of a standard deviation wide."""
    edges = np.unique(np.floor(distribution.mean() + distribution.std() * np.linspace(-3, 3, 25)))
    below = distribution.cdf(edges)
    edges = edges[(below > 1e-4) & (below < 1 - 1e-4)]
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws.numpy()), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > SMALLEST_P_VALUE


def assert_standard_normal(draws):
    assert stats.kstest(draws.numpy(), "norm").pvalue > SMALLEST_P_VALUE
    assert abs(draws.var() - 1) < 4.5 * math.sqrt(2 / len(draws))


SAMPLERS = {
    "uniform": uniform_like,
    "normal": normal_like,
    "gamma": gamma,
    "poisson": poisson,
    "large poisson": lambda x, generator: poisson(x * 1e9, generator),
    "binomial": lambda x, generator: binomial(x, x / 100, generator),
    "large binomial": lambda x, generator: binomial(x * 1e15, x / 100, generator),
    "multinomial": lambda x, generator: multinomial_counts(x[:, 0], x, generator),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
def test_draws_follow_the_input_and_the_given_generator_only(sampler, dtype):
    x = tensor(30.0, dtype).expand(4, 5)
    global_state = torch.get_rng_state()
    first, again, other = (sampler(x, torch.Generator("cpu").manual_seed(seed)) for seed in (1, 1, 2))
    assert (first.shape, first.dtype, first.device) == (x.shape, dtype, x.device)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(global_state, torch.get_rng_state())


def test_uniform_and_normal(generator):
    assert stats.kstest(uniform_like(repeated(0.0), generator).numpy(), "uniform").pvalue > SMALLEST_P_VALUE
    assert_standard_normal(normal_like(repeated(0.0), generator))


@pytest.mark.parametrize("shape", [0.05, 1.0, 7.5, 1e6, 1e12])
def test_gamma(shape, generator):
    assert stats.kstest(gamma(repeated(shape), generator).numpy(), stats.gamma(shape).cdf).pvalue > SMALLEST_P_VALUE


@pytest.mark.parametrize("rate", [0.01, 3.0, 40.0, 1e5, 0.99e8, 1.01e8])
def test_poisson(rate, generator):
    assert_follows(poisson(repeated(rate), generator), stats.poisson(rate))


@pytest.mark.parametrize("rate", [1e12, 1e16, 1e20])
def test_poisson_at_huge_rates(rate, generator):
    assert_standard_normal((poisson(repeated(rate), generator) - rate) / math.sqrt(rate))


def test_poisson_at_the_ends_of_its_range(generator):
    assert poisson(tensor([0.0, 1e-300, 1e300, math.inf]), generator).tolist() == [0, 0, 1e300, math.inf]


@pytest.mark.parametrize(
    ("count", "probability"), [(1, 0.3), (12, 0.9), (500, 0.4), (1e9, 3e-9), (9e10, 1e-9), (9e10, 0.3), (2e11, 1e-6)]
)
def test_binomial(count, probability, generator):
    assert_follows(binomial(repeated(count), tensor(probability), generator), stats.binom(int(count), probability))


@pytest.mark.parametrize(("count", "mean"), [(1e15, 0.5), (1e15, 30), (1e18, 5e4), (1e18, 2e5), (1e300, 30)])
def test_binomial_of_rare_events_in_huge_counts(count, mean, generator):
    assert_follows(binomial(repeated(count), tensor(mean / count), generator), stats.poisson(mean))


@pytest.mark.parametrize(("count", "probability"), [(1e13, 0.5), (1e15, 0.2), (1e17, 0.9), (1e20, 1e-3)])
def test_binomial_of_huge_counts(count, probability, generator):
    draws = binomial(repeated(count), tensor(probability), generator)
    assert_standard_normal((draws - count * probability) / math.sqrt(count * probability * (1 - probability)))


def test_binomial_of_certain_events(generator):
    draws = binomial(tensor([[0.0], [7.0], [1e20]]), tensor([0.0, 1.0]), generator)
    assert draws.tolist() == [[0, 0], [0, 7], [0, 1e20]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_categorical(dtype, generator):
    probabilities = tensor([0, 0.2, 0, 0.5, 0.3, 0], dtype)
    draws = categorical((probabilities.log() - 1000).expand(100, DRAWS // 100, -1), generator)
    assert draws.shape == (100, DRAWS // 100)
    counts = np.bincount(draws.flatten().numpy(), minlength=6)
    assert counts[[0, 2, 5]].sum() == 0
    assert stats.chisquare(counts[[1, 3, 4]], np.array([0.2, 0.5, 0.3]) * DRAWS).pvalue > SMALLEST_P_VALUE


def test_categorical_gives_a_valid_index_when_nothing_is_possible(generator):
    assert categorical(tensor([-math.inf] * 3), generator).item() in range(3)


def test_multinomial_has_binomial_cells_and_sums_of_cells(generator):
    counts = multinomial_counts(repeated(40.0), tensor([2, 0, 5, 1, 2]), generator)
    assert (counts.sum(-1) == 40).all()
    assert (counts[:, 1] == 0).all()
    for cells, probability in [([0], 0.2), ([2], 0.5), ([3], 0.1), ([4], 0.2), ([0, 3], 0.3), ([2, 4], 0.7)]:
        assert_follows(counts[:, cells].sum(-1), stats.binom(40, probability))


@pytest.mark.parametrize("cells", [1, 2, 37, 100_000])
def test_multinomial_keeps_every_total_exactly(cells, generator):
    totals = tensor([0, 1, 12_345, 1e15 + 1])
    weights = uniform_like(tensor(0.0).expand(4, cells), generator) ** 8
    weights[:, 1::3] = 0
    counts = multinomial_counts(totals, weights, generator)
    assert torch.equal(counts.sum(-1), totals)
    assert torch.equal(counts, counts.round().abs())
    assert (counts[weights == 0] == 0).all()
    expected = totals[-1] * weights[-1] / weights[-1].sum()
    assert ((counts[-1] - expected).abs() <= 6 * expected.sqrt() + 6).all()


def test_multinomial_sees_a_weight_too_small_to_change_the_sum(generator):
    counts = multinomial_counts(repeated(1e20), tensor([1.0, 3e-20]), generator)
    assert_follows(counts[:, 1], stats.poisson(3))


def test_multinomial_without_any_weight(generator):
    assert multinomial_counts(tensor([0, 4]), tensor([0, 0, 0]), generator).tolist() == [[0, 0, 0], [4, 0, 0]]
