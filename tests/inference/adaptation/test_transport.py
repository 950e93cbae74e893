"""The block-structured mode and transport, on a normal posterior whose dense form is known."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from torchcr.design.sites import ParameterSpace, Site
from torchcr.inference.adaptation.hessian_blocks import blocks_of
from torchcr.inference.adaptation.mode import find_laplace
from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.target import gradient

CPU = torch.device("cpu")


def zeros(size):
    return torch.zeros(size, dtype=torch.float64)


def normal_study(lengths, shared=2, penalised=False):
    """A regression in which each season has coefficients of its own, and perhaps a random effect."""
    generator = torch.Generator().manual_seed(1)
    seasons, unit = np.arange(len(lengths)), dist.Normal(zeros(()), zeros(()) + 1)
    sites = [Site("own", (), zeros(2 * len(lengths)), unit, seasons=tuple(np.tile(seasons, 2)))]
    sites += [Site("shared", (), zeros(shared), unit)] * (shared > 0)
    prior = {"scale_site": "scale"} if penalised else {"prior": unit}
    sites += [Site("scale", (), zeros(1) + 1, dist.LogNormal(zeros(()), zeros(()) + 1))] * penalised
    sites.append(Site("effects", (), zeros(sum(lengths)), seasons=tuple(seasons.repeat(lengths)), **prior))
    space = ParameterSpace(sites, CPU)
    season = np.concatenate([site.seasons or [-1 - (site.name == "scale")] * len(site.start) for site in sites])
    row_season = seasons.repeat(30)[:, None]
    design = torch.randn(len(row_season), space.size, generator=generator, dtype=torch.float64)
    design *= torch.tensor((season == row_season) | (season == -1))
    response = 3 * torch.randn(len(design), generator=generator, dtype=torch.float64)

    def log_density(position):
        return space.log_prior(position)[0] - (position @ design.T - response).square().sum(1) / 2

    return space, log_density


def transported(space, log_density):
    return Transport.from_laplace(space, find_laplace(log_density, space, space.start, 100))


@pytest.mark.parametrize(("lengths", "shared"), [([5], 2), ([3, 7, 1, 4], 2), ([3, 7, 1, 4], 0)])
def test_a_normal_posterior_becomes_standard_normal(lengths, shared):
    space, log_density = normal_study(lengths, shared)
    transport = transported(space, log_density)
    z = torch.randn(6, space.size, generator=torch.Generator().manual_seed(2), dtype=torch.float64)
    torch.testing.assert_close(gradient(lambda z: log_density(transport(z)[0]), z)[1], -z, atol=1e-4, rtol=0)


@pytest.mark.parametrize("lengths", [[9], [4, 6], [12, 20, 3, 9]])
def test_the_inverse_and_the_jacobian_hold_after_adapting(lengths):
    space, log_density = normal_study(lengths, penalised=True)
    generator = torch.Generator().manual_seed(2)
    z, slopes = torch.randn(2, 8, space.size, generator=generator, dtype=torch.float64)
    transport = transported(space, log_density).adapted(2 * z, slopes)
    position, log_jacobian = transport(z[:3])
    torch.testing.assert_close(transport.inverse(position), z[:3])
    exact = [torch.func.jacrev(lambda point: transport(point[None])[0][0])(point).slogdet()[1] for point in z[:3]]
    assert log_jacobian.std() > 0.01
    assert (torch.stack(exact) - log_jacobian).std() < 1e-9


def test_the_seasons_effects_are_standard_normal_at_any_scale():
    space, log_density = normal_study([12, 20, 3, 9], penalised=True)
    transport = transported(space, log_density)
    z = 2 * torch.randn(6, space.size, generator=torch.Generator().manual_seed(2), dtype=torch.float64)
    slopes = gradient(lambda z: log_density(transport(z)[0]), z)[1]
    off_centre = blocks_of(space).each[1].take(slopes + z)
    assert off_centre.std(1).max() < 1e-6
    assert off_centre.abs().max() < 0.05


def test_probes_do_not_grow_with_the_seasons_and_storage_grows_linearly():
    def cost(seasons):
        space, log_density = normal_study([20] * seasons, penalised=True)
        batches = []
        transport = transported(space, lambda position: batches.append(len(position)) or log_density(position))
        return max(batches), sum(tensor.numel() for block in transport.tensors["layers"] for tensor in block.values())

    (few_probes, few_numbers), (many_probes, many_numbers) = cost(2), cost(20)
    assert many_probes == few_probes
    assert many_numbers <= 10 * few_numbers


def test_a_skew_learnt_from_draws_straightens_them_and_leaves_the_other_coordinates():
    space, log_density = normal_study([5])
    transport = transported(space, log_density).learning_skew(torch.arange(space.size) == 0)
    generator = torch.Generator().manual_seed(2)
    position = transport(torch.randn(2000, space.size, generator=generator, dtype=torch.float64))[0]
    position[:, 0] = torch.randn(2000, generator=generator, dtype=torch.float64).abs().log()
    z = transport.inverse(position)
    adapted = transport.adapted(z, -z)
    before, after = (each.straight(each.inverse(position)) for each in (transport, adapted))
    assert stats.skew(before[:, 0]) < -1.2 and abs(stats.skew(after[:, 0])) < 0.4
    torch.testing.assert_close(after[:, 1:], before[:, 1:])
    torch.testing.assert_close(adapted(adapted.inverse(position))[0], position)
