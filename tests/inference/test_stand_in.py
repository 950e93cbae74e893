"""Every sampler on a stand-in for CUDA: it keeps the device's rules, and launches and waits within a budget."""

import shutil
from functools import cache

import pytest
import torch
import xarray as xr

import torchcr as cr
from tests.support import stand_in as support
from tests.support.device_costs import costs_of_sweeps, warmed_up
from tests.support.stand_in import DeviceError, stand_in
from torchcr.cli.example import MODEL, simulated_mallards
from torchcr.inference.choose import choose_chains
from torchcr.inference.memory import budget
from torchcr.inference.target import Target
from torchcr.likelihood.likelihood import Likelihood
from torchcr.ops.random import normal_like
from torchcr.ops.replay import Replayed, collected_notes
from torchcr.run.device_check.studies import STUDIES
from torchcr.run.fitting import build_model

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
GPU = torch.device("cuda")
QUICK = {"seed": 1, "chains": 4, "draws": 10, "progress": False}

# For one sweep: the study, whether it is collapsed, and the most launches and waits.
BUDGETS = {
    "closed": ("closed, with a covariate", True, 300, 1),
    "recaptures": ("Cormack-Jolly-Seber", True, 350, 3),
    "open": ("Jolly-Seber", True, 1000, 4),
    "changing covariate": ("a changing covariate", True, 900, 5),
    "multistate": ("multistate", True, 1900, 80),
    "robust design": ("robust design", True, 700, 2),
    "jumps": ("flocks", True, 1800, 4),
    "gamma process": ("gamma process", True, 1500, 4),
    "augmented": ("closed, with a covariate", False, 4500, 14),
}


@cache
def data_of(study):
    return STUDIES[study].data()


@cache
def checkpoint_of(study, collapse):
    return warmed_up(STUDIES[study].model, data_of(study), collapse=collapse)


def costs(sampler, **options):
    study, collapse, *_ = BUDGETS[sampler]
    checkpoint = checkpoint_of(study, collapse)
    return costs_of_sweeps(STUDIES[study].model, data_of(study), checkpoint, 8, collapse=collapse, **options)


@pytest.mark.parametrize("sampler", BUDGETS)
def test_a_sweep_keeps_to_its_budget(sampler):
    found, (*_, launches, waits) = costs(sampler), BUDGETS[sampler]
    assert found.launches <= launches and found.waits <= waits, found
    assert not found.in_gradients and not found.notes


def test_a_sweep_of_the_demo_keeps_to_its_budget():
    data = simulated_mallards(1)[0]
    found = costs_of_sweeps(MODEL, data, warmed_up(MODEL, data), 24)
    assert found.launches <= 1100 and found.waits <= 5 and not found.in_gradients and not found.notes, found


def test_smc_keeps_to_its_budget_and_moves_to_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcr.run.fitting.publish", lambda *_: None)
    study = STUDIES["closed"]
    with stand_in() as gpu:
        fit = cr.smc(study.model, data_of("closed"), device="cuda", out=tmp_path, **QUICK | {"draws": 32})
    assert not gpu.errors and not any("CUDA graph" in note for note in fit.notes)
    assert gpu.replays and gpu.launches <= 17_000 and gpu.waits.total() + gpu.uploads.total() <= 600  # in all
    if not torch.cuda.is_available():
        with pytest.raises(cr.InputError, match="Resume it with another device"):
            cr.update(tmp_path, data_of("closed"))
    moved = cr.resume(tmp_path, device="cpu", progress=False)
    assert moved.log_evidence[0] == pytest.approx(fit.log_evidence[0], abs=4 * fit.log_evidence[1])


def plant(monkeypatch, extra):
    """Add a term of zero to every likelihood."""
    likelihood = Likelihood.__call__
    monkeypatch.setattr(Likelihood, "__call__", lambda *arguments: (x := likelihood(*arguments)) + 0 * extra(x))


def test_a_tensor_left_on_the_cpu_is_caught(monkeypatch):
    checkpoint_of(*BUDGETS["recaptures"][:2])
    plant(monkeypatch, lambda x: torch.zeros(len(x)))
    with pytest.raises(DeviceError, match="tensors on two devices"):
        costs("recaptures")


@pytest.mark.parametrize(
    "extra", [lambda x: float(x.detach().sum()), lambda x: x.new_tensor([1.0])], ids=["wait", "upload"]
)
def test_a_gradient_that_waits_or_uploads_is_caught_and_the_fit_goes_on_without_a_graph(extra, monkeypatch):
    checkpoint_of(*BUDGETS["recaptures"][:2])
    plant(monkeypatch, extra)
    found = costs("recaptures")
    assert found.in_gradients and found.launches > BUDGETS["recaptures"][2]
    assert "A log density ran without a CUDA graph" in found.notes[0] and "could not be captured" in found.notes[0]


def test_a_replay_that_differs_is_not_trusted():
    shift = [0.0]
    target = Target(lambda x: (x + shift[0]).square().sum(1))
    with stand_in() as gpu, collected_notes() as notes:
        for step in range(8):
            shift[0], x = float(step), torch.full((2, 1), 1.0, dtype=torch.float64, device=GPU)
            assert target.value_and_grad(x)[1].tolist() == [[2 * (1 + step)]] * 2
    assert gpu.replays == 2 and "its replay gave other numbers" in notes[0]


def test_replays_draw_what_the_function_would():
    def noisy(x, generator):
        return x + normal_like(x, generator)

    with stand_in() as gpu:
        replayed, (one, other) = Replayed(noisy, "Noise"), (torch.Generator(GPU).manual_seed(1) for _ in range(2))
        for x in torch.arange(24.0, device=GPU).view(8, 3):
            assert replayed(x, generator=one).equal(noisy(x, other))
    assert gpu.replays == 6


def test_a_gpu_gets_many_chains_and_a_budget_from_its_free_memory():
    with stand_in(free=2**30):
        model = build_model(cr.Closed(), data_of("closed"), "cuda")
        assert choose_chains(model, None) == 64 and budget(GPU) == 0.8 * 2**30
    with stand_in(free=1000), pytest.raises(cr.InputError, match="GB"):
        cr.fit(cr.Closed(), data_of("closed"), device="cuda", **QUICK)


def test_chunks_halve_when_memory_runs_out():
    study = STUDIES["a changing covariate"]
    checkpoint = checkpoint_of("a changing covariate", True)
    found = costs_of_sweeps(
        study.model, data_of("a changing covariate"), checkpoint, 1, 1, tool=lambda: stand_in(largest=10_000)
    )
    assert "memory ran out, so fewer chains were taken at a time" in found.notes[0]
    with (
        stand_in(largest=100),
        pytest.raises(cr.InputError, match=r"memory ran out.*resume the run with the device cpu"),
    ):
        cr.fit(cr.Closed(), data_of("closed"), device="cuda", **QUICK | {"chains": 200})


def test_a_run_moves_between_devices_and_keeps_its_draws(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcr.run.fitting.publish", lambda *_: None)
    with stand_in() as gpu:
        first = cr.fit(cr.Closed(), data_of("closed"), device="cuda", out=tmp_path, **QUICK)
        assert support.is_on_gpu(first.population(4).present) and gpu.replays and not gpu.errors
    if not torch.cuda.is_available():
        assert cr.load(tmp_path).population(4).present.is_cpu
        with pytest.raises(cr.InputError, match="was on cuda, which this machine lacks"):
            cr.resume(tmp_path, draws=20)
    second = cr.resume(tmp_path, draws=20, device="cpu", progress=False)
    with stand_in() as gpu:
        third = cr.resume(tmp_path, draws=30, device="cuda", progress=False)
    assert gpu.launches and not gpu.errors
    assert third.posterior.isel(draw=slice(20)).equals(second.posterior)
    assert second.posterior.isel(draw=slice(10)).equals(first.posterior)


@pytest.mark.long
@pytest.mark.parametrize("sampler", BUDGETS)
def test_a_whole_fit_keeps_the_rules_and_graphs_change_no_draw(sampler, tmp_path, monkeypatch):
    """From the search for the mode to the report and the population; then it goes on, with graphs and without."""
    study, collapse, *_ = BUDGETS[sampler]
    folders, longer = (tmp_path / "1", tmp_path / "0"), []
    with stand_in() as gpu:
        fit = cr.fit(STUDIES[study].model, data_of(study), device="cuda", collapse=collapse, out=folders[0], **QUICK)
        assert fit.population(4).present.is_cuda
        shutil.copytree(*folders)
        monkeypatch.setattr("torchcr.run.fitting.publish", lambda *_: None)
        for folder in folders:
            monkeypatch.setenv("TORCHCR_COMPILE", folder.name)
            longer.append(cr.resume(folder, draws=18, progress=False))
    assert not gpu.errors and not any("CUDA graph" in note for note in fit.notes + longer[0].notes)
    xr.testing.assert_allclose(longer[0].posterior, longer[1].posterior)
