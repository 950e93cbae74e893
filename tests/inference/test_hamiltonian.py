import pytest
import torch
from scipy import stats

from torchcr.inference.kernels import hamiltonian
from torchcr.inference.kernels.hamiltonian import Point, hamiltonian_step

CHAINS = 20_000
SHAPE = 1.5


def log_gamma_density(z):
    return (SHAPE * z - z.exp()).sum(1)


def moved_from_the_target():
    """A valid kernel leaves exact draws of a skewed target exact."""
    z = torch.tensor(stats.loggamma(SHAPE).rvs((CHAINS, 1), random_state=1))
    point, generator = Point.at(log_gamma_density, z), torch.Generator().manual_seed(1)
    for _ in range(10):
        point, _ = hamiltonian_step(log_gamma_density, point, 1.0, 2, generator)
    assert abs(torch.corrcoef(torch.cat([z, point.z], 1).T)[0, 1]) < 0.2
    return stats.kstest(point.z[:, 0], stats.loggamma(SHAPE).cdf).pvalue


def one_step(log_density, z, step_size, steps):
    return hamiltonian_step(log_density, Point.at(log_density, z), step_size, steps, torch.Generator().manual_seed(2))


def test_the_target_is_left_invariant():
    assert moved_from_the_target() > 0.001


def test_accepting_every_path_is_caught(monkeypatch):
    monkeypatch.setattr(hamiltonian, "accepts", lambda log_ratio, _: log_ratio.isfinite())
    assert moved_from_the_target() < 1e-6


def test_a_standard_normal_is_turned_without_error():
    z = torch.randn(50, 300, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    _, path = one_step(lambda z: -0.5 * z.square().sum(1), z, 0.8, 2)
    assert path.statistics["acceptance_rate"].numpy() == pytest.approx(1)


def test_a_path_into_nan_is_a_divergence_and_is_refused():
    z = torch.zeros(200, 1, dtype=torch.float64)
    moved, path = one_step(lambda z: (0.01 - z.square()).log().sum(1), z, 1.0, 1)
    diverged = path.statistics["diverging"] > 0
    assert diverged.sum() > 100
    assert (moved.z[diverged] == 0).all()
