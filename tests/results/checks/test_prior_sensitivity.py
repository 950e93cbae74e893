import numpy as np
import pytest
from arviz_stats.base import array_stats

from torchcr.results.checks.prior_sensitivity import sensitive


@pytest.mark.parametrize("law", ["normal", "lognormal", "poisson"])
def test_the_sensitivity_is_arvizs(law):
    random = np.random.default_rng(0)
    draws = getattr(random, law)(size=2000) * 1.0
    log_prior = -((draws / draws.std() + 1) ** 2) / 4 + random.normal(size=len(draws))
    weights = [np.exp((power - 1) * log_prior)[None] for power in (0.99, 1.01)]
    ((_, _, size, lowered),) = sensitive({"prior": log_prior}, {"N": draws}, len(draws))
    assert lowered and size == pytest.approx(float(array_stats.power_scale_sense(draws[None], *weights, 0.99, 1.01)))
