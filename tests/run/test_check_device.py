import pytest
import torch
from click.testing import CliRunner

import torchcr as cr
from tests.support.stand_in import stand_in
from torchcr.cli.main import main
from torchcr.inference.kernels import polya_gamma
from torchcr.likelihood.likelihood import Likelihood
from torchcr.run.device_check import checking, draws, fits, likelihoods
from torchcr.run.device_check.studies import STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
CPU, GPU = torch.device("cpu"), torch.device("cuda")


def only(monkeypatch, *names):
    every = checking._checks
    monkeypatch.setattr(checking, "_checks", lambda device: [each for each in every(device) if each[1] in names])


def test_the_command_passes_on_a_cpu():
    result = CliRunner().invoke(main, ["check-device", "cpu"])
    assert result.exit_code == 0 and "All 21 checks passed" in result.output, result.output


@pytest.mark.long
def test_it_passes_on_the_stand_in():
    with stand_in() as gpu:
        table = cr.check_device("cuda", progress=False)
    assert table["passed"].all() and not table["detail"].str.contains("graph").any() and gpu.replays, table


def test_a_poor_poisson_fails_a_cpu_and_is_not_used_on_a_gpu(monkeypatch):
    poisson = torch.poisson
    monkeypatch.setattr(torch, "poisson", lambda rate, generator: poisson(rate * (1 + 0.002 * (rate == 70)), generator))
    only(monkeypatch, "Poisson", "PyTorch's own Poisson")
    result = CliRunner().invoke(main, ["check-device", "cpu"])
    assert result.exit_code == 1 and result.output.count("wrong at 70:") == 2 and "Do not trust" in result.output
    with stand_in():
        table = cr.check_device("cuda", progress=False)
    assert table["passed"].all() and table["detail"].str.contains("wrong at 70:").tolist() == [False, True]


def test_an_error_fails_its_check_and_the_rest_go_on(monkeypatch):
    only(monkeypatch, "uniform", "normal")
    monkeypatch.setattr(torch, "rand", lambda *_, **__: 1 / 0)
    table = cr.check_device("cpu", progress=False)
    assert table["passed"].tolist() == [False, True] and table["detail"].iloc[0].startswith("ZeroDivisionError")


def test_a_likelihood_that_is_slightly_wrong_on_the_device_fails(monkeypatch):
    likelihood = Likelihood.__call__
    monkeypatch.setattr(Likelihood, "__call__", lambda *given: (x := likelihood(*given)) * (1 + 1e-6 * x.is_cuda))
    with stand_in():
        assert not likelihoods.check_likelihood(STUDIES["robust design"], GPU).passed
        assert not likelihoods.check_exact_likelihood(GPU).passed


def test_a_wrong_sampler_fails_the_draws_and_the_fit(monkeypatch):
    draw = polya_gamma.polya_gamma
    for module, factor in ((draws, 1.01), (polya_gamma, 4)):
        monkeypatch.setattr(module, "polya_gamma", lambda *given, factor=factor: factor * draw(*given))
    assert not draws.check_polya_gamma(CPU).passed and not fits.check_exact_fit(CPU).passed


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_says_so():
    result = CliRunner().invoke(main, ["check-device"])
    assert result.exit_code == 2 and "finds no CUDA GPU" in result.output
