import math

import numpy as np
import pytest
import torch

from torchcr.ops.polya_gamma import _decompose, polya_gamma
from torchcr.ops.random import gamma, normal_like

DRAWS = 100_000
LARGEST_Z = 4.5
B_VALUES = [1, 3, 20, 1e3, 1e6]
C_VALUES = [0, 1e-3, 1.1, -5, 13.9, 14.1, -60, 700]


@pytest.fixture(autouse=True)
def meta_default_device():
    with torch.device("meta"):
        yield


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device="cpu")


def seeded(seed=1):
    return torch.Generator("cpu").manual_seed(seed)


def exact_cumulants(b, c):
    """The first four, from the defining series and so independent of the sampler's closed forms."""
    weights = 1 / (2 * np.pi**2 * np.arange(0.5, 50_000) ** 2 + c**2 / 2)
    mean = np.tanh(c / 2) / (2 * c) if c else 0.25
    return b * np.array([mean, (weights**2).sum(), 2 * (weights**3).sum(), 6 * (weights**4).sum()])


def exact_log_laplace(b, c, t):
    """log E exp(−tX) = b log(cosh(c/2) / cosh √(c²/4 + t/2)), for real or complex t."""
    half, root = abs(c) / 2, np.sqrt(c**2 / 4 + t / 2)
    return b * (half - root + np.log1p(np.exp(-2 * half)) - np.log1p(np.exp(-2 * root)))


def largest_z(sampler, b, c):
    """The worst error in four moments and three values of the Laplace transform, in Monte Carlo standard errors."""
    draws = sampler(tensor(b).expand(DRAWS), tensor(c), seeded(int(b + 1000 * abs(c)))).numpy()
    mean, variance, third, fourth = exact_cumulants(b, c)
    sd = math.sqrt(variance)
    z = (draws - mean) / sd
    square = z * z
    errors = [z, square - 1, square * z - third / sd**3, square * square - 3 - fourth / sd**4]
    errors += [np.exp(-t * draws - exact_log_laplace(b, c, t)) - 1 for t in np.array([0.3, 1, 1.5]) / sd]
    return max(abs(error.mean()) / error.std() for error in errors) * math.sqrt(DRAWS)


@pytest.mark.parametrize("b", B_VALUES)
@pytest.mark.parametrize("c", C_VALUES)
def test_draws_have_the_exact_cumulants_and_laplace_transform(b, c):
    assert largest_z(polya_gamma, b, c) < LARGEST_Z


def truncated_series(b, c, generator):
    weights = 1 / (2 * math.pi**2 * tensor(np.arange(0.5, 20))[:, None] ** 2 + c**2 / 2)
    return (gamma(b.expand(20, -1), generator) * weights).sum(0)


def gamma_of_two_moments(b, c, generator):
    mean, variance, _, _ = exact_cumulants(1, c.item())
    return gamma(b * mean**2 / variance, generator) * variance / mean


def normal_of_two_moments(b, c, generator):
    mean, variance, _, _ = exact_cumulants(1, c.item())
    return b * mean + (b * variance).sqrt() * normal_like(b, generator)


def variance_three_percent_high(b, c, generator):
    mean = b * exact_cumulants(1, c.item())[0]
    return mean + math.sqrt(1.03) * (polya_gamma(b, c, generator) - mean)


@pytest.mark.parametrize(
    ("broken", "b", "c"),
    [
        (truncated_series, 20, 1.1),
        (gamma_of_two_moments, 1, 0),
        (normal_of_two_moments, 20, -5),
        (variance_three_percent_high, 3, 1.1),
    ],
)
def test_broken_samplers_fail_the_same_test(broken, b, c):
    assert largest_z(broken, b, c) > LARGEST_Z


@pytest.mark.parametrize("c", [0, 0.03, 0.05, 0.3, 1, 3, 6, 10, 13.999, 14, 20, 50, 700])
def test_the_approximation_keeps_its_stated_bounds(c):
    weights, shift, mean, variance = (part.numpy() for part in _decompose(tensor(c)))
    remainder = [shift + mean, variance, 3 * variance**2 / mean, 15 * variance**3 / mean**2]
    cumulants = np.array([math.factorial(r) * (weights ** (r + 1)).sum() + remainder[r] for r in range(4)])
    exact = exact_cumulants(1, c)
    np.testing.assert_allclose(cumulants[:3], exact[:3], rtol=1e-6)
    np.testing.assert_allclose(cumulants[3], exact[3], rtol=5e-4)

    for b in B_VALUES:
        t = 2j * np.pi * np.arange(4097) / (60 * math.sqrt(b * exact[1]))
        inverse_gaussian = 2 * mean * t / (1 + np.sqrt(1 + 2 * t * variance / mean))
        log_laplace = -b * (np.log1p(weights[:, None] * t).sum(0) + shift * t + inverse_gaussian)
        mass_difference = np.fft.irfft(np.exp(log_laplace) - np.exp(exact_log_laplace(b, c, t)))
        assert np.abs(mass_difference).sum() / 2 < 3e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_mixed_arguments_broadcast_and_b_zero_gives_zero(dtype):
    b, c = tensor([0, 1, 1e6], dtype)[:, None], tensor([*C_VALUES, 1e6], dtype)
    draws = polya_gamma(b, c, seeded())
    assert (draws.shape, draws.dtype) == ((3, len(c)), dtype)
    assert (draws[0] == 0).all()
    assert (draws[1] > 0).all()
    np.testing.assert_allclose(draws[2], [exact_cumulants(1e6, value)[0] for value in c.tolist()], rtol=5e-3)


def test_the_given_generator_alone_decides_the_draws():
    global_state = torch.get_rng_state()
    first, again, other = (polya_gamma(tensor(2.0), tensor(C_VALUES), seeded(seed)) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(global_state, torch.get_rng_state())
