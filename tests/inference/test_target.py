"""The compiled form of a log density equals its tensor form, and what cannot be compiled still runs."""

import logging

import pytest
import torch

import torchcr as cr
from tests.support.tiny_studies import STUDIES
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.subspace import Subspace
from torchcr.inference.target import COMPILE_VARIABLE, Target
from torchcr.model.model import Model
from torchcr.ops.compiled import rules


def scattered(start, chains=7, seed=1):
    noise = torch.randn(chains, len(start), dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return start + 0.4 * noise


def as_tensors(target):
    return Target(target.function, 3, target.shared, target.by_chain, may_compile=False)


def assert_equal_forms(target, position):
    for compiled, reference in zip(
        target.value_and_grad(position), as_tensors(target).value_and_grad(position), strict=True
    ):
        torch.testing.assert_close(compiled, reference, rtol=1e-9, atol=1e-9)


@pytest.fixture
def fallbacks(caplog):
    caplog.set_level(logging.INFO, "torchcr")
    return lambda: caplog.messages


@pytest.fixture(scope="module")
def changing():
    return Target(STUDIES["changing covariate, unequal intervals"].likelihood(0)[0].log_posterior)


@pytest.mark.parametrize("name", STUDIES)
def test_every_kind_of_model_compiles_and_equals_its_tensor_form(name, fallbacks):
    likelihood, _ = STUDIES[name].likelihood(0)
    assert_equal_forms(Target(likelihood.log_posterior), scattered(likelihood.model.space.start))
    assert not fallbacks()


@pytest.mark.parametrize("arrival", [cr.NormalMixture(), cr.GammaProcess(atoms=6)], ids=["flocks", "gamma process"])
def test_mixtures_compile(arrival, fallbacks):
    data = STUDIES["recaptures only"].likelihood(0)[0].model.data
    model = Model(cr.JollySeber(arrival=arrival, survival="~ mixture()"), data, torch.device("cpu"))
    assert_equal_forms(Collapsed.near(model, model.space.start).log_posterior, scattered(model.space.start))
    assert not fallbacks()


def test_a_conditional_follows_the_values_that_it_is_given(changing):
    space = changing.function.__self__.model.space
    some = Subspace(space, space.mask(name for name in space.sites if name.startswith("arrival")))
    for seed, chains in ((1, 7), (2, 7), (3, 13), (4, 1)):
        position = scattered(space.start, chains, seed)
        conditional = some.conditional(changing, position)
        for own in (some.take(position), some.take(position) / 2):
            value, gradient = changing.value_and_grad(some.put(position, own))
            torch.testing.assert_close(conditional.value_and_grad(own), (value, some.take(gradient)))


def test_threads_and_the_size_of_the_batch_change_no_digit(changing, monkeypatch):
    position = scattered(changing.function.__self__.model.space.start, 23)
    alone = [changing.value_and_grad(row[None]) for row in position]
    monkeypatch.setattr("torchcr.ops.compiled.function._WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    for together, apart in zip(changing.value_and_grad(position), zip(*alone, strict=True), strict=True):
        assert torch.equal(together, torch.cat(apart))


def test_a_prior_of_the_users_own_making_runs_as_tensors(fallbacks):
    class Wavy(torch.distributions.Distribution):
        arg_constraints, support = {}, torch.distributions.constraints.real

        def log_prob(self, value):
            return value.cos() - value.square()

    data = STUDIES["recaptures only"].likelihood(0)[0].model.data
    model = Model(cr.Closed(priors={"capture[Intercept]": Wavy(validate_args=False)}), data, torch.device("cpu"))
    assert_equal_forms(Collapsed.near(model, model.space.start).log_posterior, scattered(model.space.start))
    assert fallbacks() == ["A log density runs as tensor operations, because it uses the operation cos."]


def test_a_wrong_translation_is_not_trusted(monkeypatch, fallbacks):
    monkeypatch.setattr(rules.Rules, "expm1", rules.Rules.exp)
    assert_equal_forms(Target(lambda x: x.expm1().sum(1)), scattered(torch.zeros(3)))
    assert "differs" in fallbacks()[0]


def test_compiling_can_be_switched_off(monkeypatch):
    monkeypatch.setenv(COMPILE_VARIABLE, "0")
    monkeypatch.setattr("torchcr.ops.compiled.function.CompiledFunction", None)
    assert Target(lambda x: x.square().sum(1))(torch.ones(2, 3)).tolist() == [3, 3]
