"""The whole sweep against exact rejection sampling, on a tiny study with a resighting and a count."""

from functools import partialmethod

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest

import torchcr as cr
from tests.inference.reversible_jump import rejection
from tests.support.monte_carlo import assert_same_posterior
from torchcr.inference.reversible_jump.proposals import Birth, PartialBirth, Split

pytestmark = [pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning"), pytest.mark.usefixtures("brief_sweeps")]


@pytest.fixture(scope="module")
def exact():
    draws = rejection.posterior(4_000_000, np.random.default_rng(1))
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "ess_bulk": len(draws), "ess_tail": len(draws)})


def fitted(chains, draws):
    counts = [rejection.COUNT if kind == "resight" else None for kind in rejection.KINDS]
    occasions = pd.DataFrame({"time": [1, 2, 3, 4], "kind": rejection.KINDS, "unmarked": counts})
    model = cr.JollySeber(
        arrival=cr.NormalMixture(),
        survival="~ mixture() + age",
        max_N=rejection.MOST_ANIMALS,
        priors={
            "arrival_groups": dist.Uniform(0.5, rejection.MOST_FLOCKS + 0.5),
            "arrival_group_sd": dist.Uniform(0.0, 0.75),
            "survival_groups": dist.Uniform(0.5, rejection.MOST_GROUPS + 0.5),
            "survival[group]": dist.Normal(0.0, rejection.INTERCEPT_SD),
            "survival[age]": dist.Normal(0.0, rejection.AGE_SD),
            "capture[Intercept]": dist.Normal(rejection.CAPTURE_MEAN, rejection.CAPTURE_SD),
        },
    )
    data = cr.read_captures(pd.DataFrame({"ch": rejection.HISTORIES}), occasions=occasions)
    return cr.fit(model, data, seed=1, chains=chains, draws=draws, progress=False).summary()


def test_the_posterior_is_that_of_rejection_sampling(exact):
    assert exact.loc["arrival_groups", "mean"] > 2.7, "the data should move the number of flocks from its prior's 2.5"
    assert_same_posterior(fitted(100, 40), exact, exact.index)


def test_a_wrong_ratio_is_caught(exact, monkeypatch):
    """Every jump of the groups is made short of the factor G + 1."""
    for kind in (Birth, PartialBirth, Split):
        wrong = partialmethod(lambda *given, right: right(*given) + (given[-1] + 1).log(), right=kind.log_density)
        monkeypatch.setattr(kind, "log_density", wrong)
    with pytest.raises(AssertionError, match="means differ"):
        assert_same_posterior(fitted(24, 16), exact, ["survival_groups"])
