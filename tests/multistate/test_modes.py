"""A posterior with two modes, against its values on a grid.

The states of a simulated study are recorded after an even number of intervals, which cannot tell ψ from the matrix
with the same square. A few records after one interval tip the balance.
"""

from collections import Counter

import numpy as np
import pytest
import torch

import torchcr as cr
from tests.support.moving_animals import as_captures, marked_animals
from torchcr.inference.modes.modes import highest_peaks
from torchcr.inference.target import Target

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")


@pytest.fixture(scope="module")
def codes():
    codes = marked_animals([[0.85, 0.15], [0.2, 0.8]], 600, 7, seed=1)
    is_odd = (np.arange(7) - (codes > 0).argmax(1)[:, None]) % 2 == 1
    codes[is_odd & (codes > 0)] = -1
    return np.vstack(
        [codes, [0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 2, 2], [0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 1, 2]]
    )


@pytest.fixture(scope="module")
def exact_share(codes):
    """Of the mode in which animals mostly stay. Survival and capture ignore the state, so the moves stand alone."""
    pairs = Counter()
    for history in codes:
        known = np.flatnonzero(history > 0)
        pairs.update(zip(np.diff(known), history[known[:-1]] - 1, history[known[1:]] - 1, strict=True))
    away, back = np.meshgrid(*[(np.arange(300) + 0.5) / 300] * 2)
    moves = np.stack([1 - away, away, back, 1 - back], -1).reshape(300, 300, 2, 2)
    height = sum(n * np.log(np.linalg.matrix_power(moves, gap)[..., i, j]) for (gap, i, j), n in pairs.items())
    density = np.exp(height - height.max())
    return density[away + back < 1].sum() / density.sum()


def fitted(codes):
    fit = cr.fit(cr.CormackJollySeber(), as_captures(codes), seed=1, chains=16, draws=80, progress=False)
    moves = fit.posterior["state_transition"].to_numpy()
    return (moves[..., 0, 1] + moves[..., 1, 0] < 1).mean(1), " ".join(fit.warnings)


def test_two_modes_get_their_shares_and_are_named(codes, exact_share):
    by_chain, warnings = fitted(codes)
    error = by_chain.std(ddof=1) / 4
    assert 0.7 < exact_share < 0.9 and error < 0.025
    assert abs(by_chain.mean() - exact_share) < 3.5 * error
    assert "The posterior has 2 modes" in warnings and "The chains move between them" in warnings


def test_without_jumps_the_shares_are_wrong_and_warned_of(codes, exact_share, monkeypatch):
    monkeypatch.setattr("torchcr.inference.modes.sweep.jump", lambda target, modes, z, generator: z)
    by_chain, warnings = fitted(codes)
    assert abs(by_chain.mean() - exact_share) > 0.15
    assert "their shares are not known" in warnings


@pytest.mark.parametrize(("dip", "expected"), [(0.5, 1), (4.0, 2)])
def test_a_curved_ridge_is_one_mode_unless_it_dips(dip, expected):
    def log_density(x):
        return -200 * (x[:, 1] - x[:, 0] ** 2) ** 2 - dip * (x[:, 0] ** 2 - 1) ** 2

    starts = torch.tensor([[-1.2, 1.0], [0.9, 1.0]], dtype=torch.float64)
    assert len(highest_peaks(Target.of(log_density), starts)[0]) == expected
