import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchcr as cr
from tests.support.brute_force import Animal, as_table
from tests.support.tiny_studies import STUDIES, WIND
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.model import Model

FINE = 5
CPU = torch.device("cpu")


def enumerated(tiny):
    """Each animal's log probability given that it was seen."""
    each = np.log([tiny.process.stays(animal).sum() for animal in tiny.animals])
    return each if tiny.process.from_marking else each - np.log1p(-tiny.process.never_seen().sum())


@pytest.mark.parametrize("name", STUDIES)
def test_likelihood_equals_enumeration(name):
    tiny = STUDIES[name]
    likelihood, values = tiny.likelihood(FINE)
    expected = enumerated(tiny)
    # Interpolation between the nodes is the one approximation that is not exact to rounding.
    tolerance = 2e-5 if tiny.process.ou else 1e-6
    np.testing.assert_allclose(likelihood.by_animal(values)[0], expected, atol=tolerance)
    summed_over_n = 0.0 if tiny.process.from_marking else math.lgamma(len(expected))
    assert float(likelihood(values)) == pytest.approx(expected.sum() + summed_over_n, abs=5 * tolerance)


@pytest.mark.parametrize("name", STUDIES)
def test_occasions_still_to_come_can_be_left_out(name):
    whole, _ = STUDIES[name].likelihood(0)
    if np.isfinite(whole.model.calendar.unmarked).any():
        pytest.skip("tables are never cut where there are counts")
    spec, data, occasions = whole.model.spec, whole.model.data, whole.model.calendar.occasions - 1
    model = Model(spec, data.until([occasions]), CPU)
    noise = torch.randn(3, model.space.size, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    full, cut = (Likelihood(model, whole.resolution, size).log_posterior for size in (None, occasions))
    torch.testing.assert_close(cut(model.space.start + noise / 3), full(model.space.start + noise / 3))


def test_summing_over_n_gives_the_factor_that_stands_for_it():
    tiny = STUDIES["open, with an unsampled occasion"]
    likelihood, values = tiny.likelihood(0)
    n, missed = len(tiny.animals), tiny.process.never_seen().sum()
    histories = np.prod([tiny.process.stays(animal).sum() for animal in tiny.animals])
    total = sum(math.perm(size, n) * missed ** (size - n) / size for size in range(n, 400))
    assert float(likelihood(values)) == pytest.approx(math.log(total * histories), abs=1e-9)


def test_a_bound_on_n_gives_the_flat_prior_cut_there():
    tiny = STUDIES["open, with an unsampled occasion"]
    likelihood, values = replace(tiny, spec=replace(tiny.spec, max_N=30)).likelihood(0)
    n, missed = len(tiny.animals), tiny.process.never_seen().sum()
    histories = np.prod([tiny.process.stays(animal).sum() for animal in tiny.animals])
    for unseen in (0, 7, 21):
        found = likelihood(values | {"unseen": torch.tensor([[unseen + 0.6]], dtype=torch.float64)})
        assert float(found) == pytest.approx(math.log(math.perm(n + unseen, n) * missed**unseen * histories))


@pytest.mark.parametrize("name", ["changing covariate, equal intervals", "changing covariate, unequal intervals"])
def test_reduced_tables_equal_a_pass_over_each_of_many_animals(name):
    """So many stretches start together that they are interpolated from shared rows."""
    random, animals = np.random.default_rng(3), []
    for _ in range(260):
        history = "1" + "".join(random.choice(["0", "1"], 4))
        measured = {t: random.normal(0, 0.8) for t, code in enumerate(history) if code == "1" and random.random() < 0.9}
        animals.append(Animal(history, measured, lost=random.random() < 0.1))
    tiny = replace(STUDIES[name], recorded=animals)
    likelihood, values = tiny.likelihood(3)
    assert likelihood.resolution.grid.size < 100
    np.testing.assert_allclose(likelihood.by_animal(values)[0], enumerated(tiny), atol=3e-4)


@pytest.mark.parametrize("name", ["changing covariate in capture too", "open, with fixed covariates"])
def test_seasons_of_different_lengths_add_their_likelihoods(name):
    tiny = STUDIES[name]
    times = tiny.process.times
    shorter = [replace(a, history=a.history[:4]) for a in tiny.animals if "1" in a.history[:4]]
    captures = [as_table(animals, times).assign(year=year) for year, animals in enumerate((tiny.animals, shorter))]
    occasions = [pd.DataFrame({"time": times, "wind": WIND, "year": year})[: 5 - year] for year in (0, 1)]

    def log_likelihood(years):
        tables = (pd.concat([each[year] for year in years]) for each in (captures, occasions))
        model = Model(tiny.spec, cr.read_captures(next(tables), occasions=next(tables), season="year"), CPU)
        values = model.given(tiny.parameters, torch.Generator())
        return float(Likelihood(model, resolution_at(model, values, FINE))(values))

    assert log_likelihood([0, 1]) == pytest.approx(log_likelihood([0]) + log_likelihood([1]), abs=1e-4)


@pytest.mark.parametrize("name", STUDIES)
def test_gradient_equals_finite_differences(name):
    likelihood, _ = STUDIES[name].likelihood(0)
    start = likelihood.model.space.start
    noise = torch.randn(2, len(start), dtype=start.dtype, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(likelihood.log_posterior, (start + 0.3 * noise).requires_grad_(), fast_mode=True)
