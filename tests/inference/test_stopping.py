"""When a fit stops, and what it says of chains that have not converged."""

import pytest
import torch

import torchcr as cr
from tests.support.tiny_studies import STUDIES
from torchcr.design.quantities import Axis, Quantity
from torchcr.inference.sampler import Draw
from torchcr.inference.stopping import Standards
from torchcr.inference.sweep import CollapsedSweep
from torchcr.results.cautions.sampling import on_sampling
from torchcr.results.summary import summarise


def noise(rows=1, draws=400):
    return torch.randn(8, draws, rows, dtype=torch.float64, generator=torch.Generator().manual_seed(rows))


def series(name, draws):
    return Quantity(name, draws, (Axis("occasion", tuple(map(str, range(draws.shape[2])))),), headline=False)


def warnings_of(*quantities, acceptance=0.8):
    quantities = list(quantities)
    statistics = {"acceptance_rate": torch.ones(8, 400) * acceptance}
    return list(on_sampling(summarise(quantities), Standards.of(quantities, 1000, 1.01), quantities, statistics))


def test_single_effects_are_held_to_less_than_numbers_present():
    slow = noise(100, 200).repeat_interleave(3, 1)[:, :400]  # an ESS of about 1,000, which many rows fall short of
    total = Quantity("N", noise())
    assert not warnings_of(total, series("arrival_effect", slow))
    (warning,) = warnings_of(total, series("present", slow))
    assert "present[" in warning and "(wanted 1000)" in warning and "N has" not in warning


def test_the_allowance_for_single_effects_grows_with_their_number():
    limits = [Standards.of([series("arrivals", noise(rows))], 1000, 1.01).r_hat[0] for rows in (1, 10, 1000)]
    assert limits == [1.01, 1.02, 1.04]


def test_a_tail_that_is_seldom_entered_is_named():
    draws = noise(draws=4000)
    draws[:, 1000:1110] = 5 + draws[:, 1000:1110].abs()
    draws[:, 3000:3110] = 5 + draws[:, 3000:3110].abs()
    assert "N has a tail effective sample size of" in warnings_of(Quantity("N", draws))[0]


@pytest.mark.parametrize(
    ("draws", "acceptance", "cause"),
    [
        (noise() + 6 * (torch.arange(8) % 2)[:, None, None], 0.8, "several modes"),
        (noise().cumsum(1), 0.8, "cannot tell apart"),
        (noise().cumsum(1), torch.tensor([0.0] * 2 + [0.8] * 6)[:, None], "2 of them are stuck"),
    ],
)
def test_chains_far_apart_get_their_likely_cause(draws, acceptance, cause):
    assert cause in warnings_of(Quantity("N", draws), acceptance=acceptance)[0]


def test_chains_that_are_nowhere_near_agreeing_end_the_fit_early(monkeypatch):
    honest = CollapsedSweep.sweep

    def in_two_modes(self, *given):
        state, draw = honest(self, *given)
        apart = draw.values["capture"] + 9 * (torch.arange(self.chains * draw.sweeps) % 2)[:, None]
        return state, Draw(draw.values | {"capture": apart}, *draw[1:])

    monkeypatch.setattr(CollapsedSweep, "sweep", in_two_modes)
    with pytest.warns(cr.FitWarning) as caught:
        fit = cr.fit(cr.Closed(), STUDIES["recaptures only"].likelihood(0)[0].model.data, seed=1, progress=False)
    assert any("several modes" in str(warning.message) for warning in caught)
    assert fit.posterior.sizes["draw"] < 1000
