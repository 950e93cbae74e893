"""The coordinates of the random effects leave the posterior as it is."""

import pandas as pd
import pytest
import torch

import torchcr as cr
from tests.support.monte_carlo import assert_same_posterior
from torchcr.inference import sweep
from torchcr.inference.adaptation import effects
from torchcr.inference.adaptation.effect_maps import SquareRootShares
from torchcr.inference.adaptation.effects import EffectCoordinates
from torchcr.inference.choose import choose_sampler
from torchcr.inference.collapsed import Collapsed
from torchcr.model.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

MODEL = cr.JollySeber(capture="~ (1|occasion)")
ROWS = ["N[1]", "N[2]", "arrival[first]", "arrival_sd[1|occasion]", "capture_sd[1|occasion]", "arrival_day[2,50%]"]


@pytest.fixture(scope="module")
def data():
    occasions = pd.DataFrame({"year": [1] * 5 + [2] * 7, "time": [*range(5), 0, 1, 3, 6, 8, 9, 12]})
    parameters = {"N": 150, "survival[Intercept]": 1.5, "capture[Intercept]": 0.3, "capture_sd[1|occasion]": 0.4}
    parameters |= {"arrival[first]": 0.5, "arrival_sd[1|occasion]": 1.2}
    return cr.simulate(MODEL, occasions, parameters, season="year", seed=2)[0]


def summary(data, draws=100):
    return cr.fit(MODEL, data, seed=1, chains=32, draws=draws, progress=False).summary()


@pytest.fixture(scope="module")
def in_the_models_own_coordinates(data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(effects, "ARRIVAL_EFFECTS", "")
        return summary(data)


@pytest.mark.parametrize("separate", [False, True], ids=["shared scale", "separate seasons"])
def test_the_log_jacobian_is_that_of_the_map(data, separate, monkeypatch):
    monkeypatch.setattr(effects, "_MOST_DENSE", 1)
    spec = cr.JollySeber(arrival="~ first + time + (1|occasion)", capture=MODEL.capture, separate_seasons=separate)
    model = Model(spec, data, torch.device("cpu"))
    coordinates = EffectCoordinates(model)
    constants = coordinates.fitted(Collapsed.near(model, model.space.start).log_posterior, model.space.start)
    noise = torch.randn(3, model.space.size, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    for point in coordinates.space.start + noise:
        jacobian = torch.autograd.functional.jacobian(lambda x: coordinates(x[None], constants)[0][0], point)
        torch.testing.assert_close(coordinates(point[None], constants)[1][0], jacobian.slogdet().logabsdet)


def test_a_term_of_one_occasion_widens_with_the_effects_and_a_trend_hardly_does(data):
    model = Model(cr.JollySeber(arrival="~ first + time + (1|occasion)"), data, torch.device("cpu"))
    coordinates, space = EffectCoordinates(model), model.space
    constants = coordinates.fitted(Collapsed.near(model, space.start).log_posterior, space.start)
    # `first` is 1 on one occasion of five and on one of seven, so its centred squares sum to 4/5 + 6/7.
    first, trend = constants[-1]["growth"][0].tolist()
    assert first == pytest.approx(1 / (4 / 5 + 6 / 7), rel=1e-4)
    assert trend < first / 4
    point = space.start[None] + space.mask(["arrival slopes"]) + 2 * space.mask(["arrival_sd[1|occasion]"])
    moved = (coordinates(point, constants)[0] - space.start)[0, space.slices["arrival slopes"]]
    assert (moved > 1).all()
    torch.testing.assert_close(coordinates(point, coordinates.uninformed())[0], point)


@pytest.mark.parametrize("most_dense", [200, 1], ids=["one block", "in turns"])
def test_the_posterior_is_unchanged(data, in_the_models_own_coordinates, most_dense, monkeypatch):
    monkeypatch.setattr(effects, "_MOST_DENSE", most_dense)
    assert_same_posterior(summary(data), in_the_models_own_coordinates, ROWS)


def test_a_run_saved_with_the_arrivals_terms_apart_and_unscaled_goes_on_so(
    data, in_the_models_own_coordinates, tmp_path, monkeypatch
):
    monkeypatch.setattr(effects, "_MOST_DENSE", 1)
    honest = EffectCoordinates.__init__

    def as_it_was(self, model):
        honest(self, model)
        self.beside_arrivals, self._given_scale = self.beside_arrivals & False, []

    with monkeypatch.context() as patch:
        patch.setattr(EffectCoordinates, "__init__", as_it_was)
        cr.fit(MODEL, data, seed=1, chains=32, draws=4, out=tmp_path, progress=False)
    assert_same_posterior(cr.resume(tmp_path, draws=100, progress=False).summary(), in_the_models_own_coordinates, ROWS)


def test_no_chain_of_a_very_long_season_is_thrown_to_a_scale_of_zero():
    parameters = {"N": 30_000, "survival[Intercept]": 2.2, "capture[Intercept]": -1.4, "arrival[first]": 2}
    data = cr.simulate(cr.JollySeber(), 3000, parameters | {"arrival_sd[1|occasion]": 1}, seed=1)[0]
    sampler = choose_sampler(Model(cr.JollySeber(), data, torch.device("cpu")), 32, True)
    with torch.no_grad():
        state = sampler.start(generator := torch.Generator().manual_seed(1))
        for _ in range(6):
            state, draw = sampler.sweep(state, generator)
    assert (draw.values["arrival_sd[1|occasion]"] - 1).abs().max() < 0.2


def test_a_costly_gradient_takes_turns_with_the_arrivals_unless_capture_varies(monkeypatch):
    spec, rows = cr.JollySeber(survival="~ x"), ["N", "survival[x]", "arrival_sd[1|occasion]", "present[2]"]
    parameters = {"N": 150, "survival[Intercept]": 1.5, "capture[Intercept]": 0.3, "survival[x]": 0.5, "x[mean]": 0}
    parameters |= {"x[rate]": 0.4, "x[variance]": 1, "x[initial_mean]": 0, "x[initial_variance]": 1}
    data = cr.simulate(spec, 6, parameters | {"arrival[first]": 0.5, "arrival_sd[1|occasion]": 1}, seed=2)[0]
    together = cr.fit(spec, data, seed=1, draws=150, progress=False).summary()
    monkeypatch.setattr(sweep, "_COSTLY", 0)
    for capture, blocks in (("~ 1", 2), ("~ time", 1), ("~ x", 1)):
        model = Model(cr.JollySeber(survival="~ x", capture=capture), data, torch.device("cpu"))
        assert len(choose_sampler(model, 4, True).start(torch.Generator().manual_seed(1)).continuous) == blocks
    assert_same_posterior(cr.fit(spec, data, seed=2, draws=150, progress=False).summary(), together, rows)


def test_a_wrong_term_in_the_jacobian_is_caught(data, in_the_models_own_coordinates, monkeypatch):
    honest = SquareRootShares.__call__

    def with_a_wrong_factor(self, y, values, constants):
        shares, log_jacobian = honest(self, y, values, constants)
        return shares, log_jacobian + 2 * values["arrival_sd[1|occasion]"][:, 0].log()

    monkeypatch.setattr(SquareRootShares, "__call__", with_a_wrong_factor)
    with pytest.raises(AssertionError):
        assert_same_posterior(summary(data, 60), in_the_models_own_coordinates, ROWS)


@pytest.mark.parametrize("law", [cr.OrnsteinUhlenbeck(), cr.OrnsteinUhlenbeck("arrival", by_season=True)])
def test_a_changing_covariates_map_has_its_jacobian_and_leaves_its_own_point(law):
    parameters = {"N": 80, "survival[Intercept]": 1.5, "capture[Intercept]": 0.3, "x[mean]": 9, "x[rate]": 0.2}
    parameters |= {"x[variance]": 1, "x[initial_mean]": 7, "x[initial_variance]": 2}
    spec = cr.JollySeber(arrival="~ 1", covariates={"x": law})
    design = pd.DataFrame({"year": [1] * 4 + [2] * 5, "time": [0, 1, 2, 7, 0, 1, 3, 6, 8]})
    model = Model(spec, cr.simulate(spec, design, parameters, season="year", seed=2)[0], torch.device("cpu"))
    coordinates, start = EffectCoordinates(model), model.space.start
    constants = coordinates.fitted(None, start)
    point = start + torch.randn(len(start), dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    torch.testing.assert_close(coordinates(start[None], constants)[0][0], start)
    torch.testing.assert_close(coordinates(point[None], coordinates.uninformed())[0][0], point)
    jacobian = torch.autograd.functional.jacobian(lambda x: coordinates(x[None], constants)[0][0], point)
    log_jacobian = coordinates(point[None], constants)[1][0]
    torch.testing.assert_close(log_jacobian, jacobian.slogdet().logabsdet)
    assert log_jacobian.abs() > 1e-3
