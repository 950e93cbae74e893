import math

import numpy as np
import pytest
import torch
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from torchcr.ops import diagnostics
from torchcr.ops.diagnostics import convergence, ess_tail


def ess_bulk(draws):
    return convergence(draws)[0]


def r_hat(draws):
    return convergence(draws)[1]


@pytest.fixture(autouse=True)
def meta_default_device():
    with torch.device("meta"):
        yield


def varied_draws(chains, length):
    """Antithetic to sticky chains; then the same with ties, heavy tails, and chains apart in place or in spread."""
    noise = np.random.default_rng(length).normal(size=(5, chains, length))
    smooth = np.stack([lfilter([1], [1, -r], z) for r, z in zip([-0.8, 0, 0.5, 0.9, 0.99], noise, strict=True)], -1)
    chain = np.arange(chains)[:, None, None]
    above_median = smooth > np.quantile(smooth, 0.6, axis=(0, 1))
    variants = [smooth, (2 * smooth).round(), above_median, smooth**5, smooth + chain, smooth * (1 + chain)]
    return torch.from_numpy(np.concatenate(variants, -1))


@pytest.mark.parametrize(("chains", "length"), [(8, 200), (4, 101), (2, 1000), (3, 14), (4, 9), (8, 4), (1, 300)])
def test_equal_to_arviz(chains, length):
    draws = varied_draws(chains, length)
    axes = {"chain_axis": 0, "draw_axis": 1}
    np.testing.assert_allclose(ess_bulk(draws), array_stats.ess(draws.numpy(), method="bulk", **axes), rtol=1e-9)
    expected_tail = array_stats.ess(draws.numpy(), method="tail", prob=(0.05, 0.95), **axes)
    np.testing.assert_allclose(ess_tail(draws), expected_tail, rtol=1e-9)
    if chains > 1:  # ArviZ declines to give R-hat for one chain
        np.testing.assert_allclose(r_hat(draws), array_stats.rhat(draws.numpy(), method="rank", **axes), rtol=1e-9)


def test_convergence_is_the_same_however_it_is_chunked(monkeypatch):
    draws = varied_draws(4, 50)
    expected = ess_bulk(draws), r_hat(draws)
    monkeypatch.setattr(diagnostics, "_ELEMENTS_PER_CHUNK", 7 * 4 * 50)
    np.testing.assert_allclose(torch.stack(convergence(draws)), torch.stack(expected), rtol=1e-12)


def test_one_drifting_chain_has_a_high_r_hat():
    assert r_hat(torch.arange(100.0, device="cpu").view(1, -1, 1)) > 1.5


def test_chains_stuck_at_different_values_have_not_converged():
    size, ratio = convergence(torch.arange(4.0, device="cpu").view(4, 1, 1).expand(4, 100, 1))
    assert size < 10
    assert ratio > 100


@pytest.mark.parametrize("statistic", [ess_bulk, ess_tail, r_hat])
class TestEveryStatistic:
    def test_constant_or_missing_quantities_alone_give_nan(self, statistic):
        draws = varied_draws(4, 50)[..., :3]
        draws[..., 0] = 0.1
        draws[2, 7, 1] = math.nan
        assert statistic(draws).isnan().tolist() == [True, True, False]

    def test_too_few_draws_give_nan(self, statistic):
        assert statistic(varied_draws(4, 3)).isnan().all()

    def test_no_quantities(self, statistic):
        assert statistic(varied_draws(4, 50)[..., :0]).shape == (0,)

    @pytest.mark.parametrize("dtype", [torch.int64, torch.float32])
    def test_other_dtypes(self, statistic, dtype):
        draws = (3 * varied_draws(4, 50)[..., :5]).round()
        np.testing.assert_allclose(statistic(draws.to(dtype)), statistic(draws), rtol=1e-6)
