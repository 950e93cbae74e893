import pyro.distributions as dist
import torch

from torchcr.design.sites import ParameterSpace, Site
from torchcr.inference.adaptation.path_length import Jumps, adapted_length
from torchcr.inference.adaptation.transport import Scaling
from torchcr.inference.adaptation.warm_up import Tuning
from torchcr.inference.kernels.continuous import Continuous, continuous_step
from torchcr.inference.kernels.hamiltonian import Point, hamiltonian_step

CHAINS = 64


def normal(widths):
    widths = torch.tensor(widths, dtype=torch.float64)
    z = widths * torch.randn(CHAINS, len(widths), dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return lambda z: -0.5 * (z / widths).square().sum(1), z


def test_the_length_grows_to_suit_the_one_wide_coordinate():
    log_density, z = normal([4.0] + [1.0] * 9)
    point, jumps, length, generator = (
        Point.at(log_density, z),
        Jumps.before_any(z),
        1.0,
        torch.Generator().manual_seed(1),
    )
    lengths = []
    for _ in range(120):
        steps = max(1, round(length * (0.5 + float(torch.rand((), generator=generator))) / 0.7))
        moved, path = hamiltonian_step(log_density, point, 0.7, steps, generator)
        length, jumps = adapted_length(
            length, length / 0.7, jumps, point.z, *path[:2], path.statistics["acceptance_rate"]
        )
        point = moved
        lengths.append(length)
    assert torch.pi < torch.tensor(lengths[40:]).mean() < 2 * torch.pi  # an eighth to a quarter turn of the wide one


def test_paths_of_half_a_period_do_not_resonate():
    """Of fixed length, they would only change each coordinate's sign, and never its size."""
    log_density, z = normal([1.0] * 5)
    space = ParameterSpace([Site("x", (), z[0], dist.Normal(0.0, 1.0))], z.device)
    metric = Scaling({"centre": 0 * z[0], "scale": torch.ones_like(z[0])})
    state, generator, draws = Continuous(z, metric.tensors, Tuning(0.8, torch.pi), None), torch.Generator(), []
    for _ in range(40):
        state, _ = continuous_step(log_density, space, state, generator)
        draws.append(state.position.square())
    squares = torch.stack(draws)
    assert torch.corrcoef(torch.stack([squares[1:].flatten(), squares[:-1].flatten()]))[0, 1] < 0.65
