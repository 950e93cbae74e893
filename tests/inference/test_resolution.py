"""A grid that is too coarse never passes silently."""

import torch

from tests.support.tiny_studies import STUDIES
from torchcr.inference.collapsed import Collapsed
from torchcr.likelihood.resolution import resolution_at


def test_a_coarse_grid_is_refined_and_a_fine_one_is_kept():
    likelihood, values = STUDIES["changing covariate, unequal intervals"].likelihood(0)
    model = likelihood.model
    nudges = 0.3 * torch.randn(24, model.space.size, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    draws = model.complete(model.space.constrain(model.space.start + nudges))
    exact = Collapsed(model, resolution_at(model, values, 5))
    assert exact.refined(draws) is None

    coarse = Collapsed(model, (0, (-7.0, 2.0, 8)))
    assert (coarse.log_likelihood(draws) - exact.log_likelihood(draws)).std() > 0.2
    assert (coarse.refined(draws).log_likelihood(draws) - exact.log_likelihood(draws)).std() < 0.05
