"""A run that is killed and resumed gives the very draws of an unbroken one."""

import multiprocessing
import signal
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcr as cr
from tests.support.killed_runs import IN_TURNS, SHORT_WARM_UP, fit_until
from torchcr.inference.adaptation import effects, warm_up
from torchcr.run.storage.folder import RunFolder

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
    pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning"),
    pytest.mark.usefixtures("no_report"),
]

SAMPLERS = {
    "collapsed": lambda: (cr.JollySeber(), {}),
    "arrivals": lambda: (cr.JollySeber(), {}),
    "augmented": lambda: (cr.JollySeber(arrival="~ time"), {"collapse": False}),
    "jumps": lambda: (cr.JollySeber(arrival=cr.NormalMixture()), {}),
    "atoms": lambda: (cr.JollySeber(arrival=cr.GammaProcess()), {}),
}


@pytest.fixture(autouse=True)
def short_warm_up(monkeypatch):
    for name, value in SHORT_WARM_UP.items():
        monkeypatch.setattr(warm_up, name, value)


def exit_code(*arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchcr.run.fitting", "torchcr.run.monitor.events", "h5netcdf"])
    process = context.Process(target=fit_until, args=arguments)
    process.start()
    process.join()
    return process.exitcode


def logged(folder, run, tag):
    events = EventAccumulator(str(folder / "tensorboard" / run), size_guidance={"scalars": 0}).Reload()
    return [(event.step, event.value) for event in events.Scalars(tag)]


def assert_same_run(one, other):
    first, second = cr.load(one), cr.load(other)
    xr.testing.assert_identical(first.posterior, second.posterior)
    xr.testing.assert_identical(first.sample_stats, second.sample_stats)
    pd.testing.assert_frame_equal(first.animals(), second.animals(), check_exact=True)
    trace = logged(other, "chain-1", "sampler/lp")
    assert [step for step, _ in trace] == list(range(len(trace)))
    assert trace == logged(one, "chain-1", "sampler/lp")
    tag = "2 convergence/largest_r_hat"
    assert logged(other, "pooled", tag) == logged(one, "pooled", tag)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_sigkill_at_any_moment_changes_no_draw(sampler, study, tmp_path, monkeypatch):
    model, options = SAMPLERS[sampler]()
    options |= {"seed": 3, "chains": 4, "draws": 20}
    in_turns = sampler == "arrivals"
    for name, value in IN_TURNS.items() if in_turns else ():
        monkeypatch.setattr(effects, name, value)
    cr.fit(model, study, out=tmp_path / "whole", progress=False, **options)
    early, late = np.random.default_rng(len(sampler)).integers(7, 12, 2)
    moments = [("run.json", 2), ("warm-up", early), ("checkpoint-next.npz", 2), ("sampling", late), ("summary.csv", 1)]
    for moment in moments:
        code = exit_code(*moment, signal.SIGKILL, tmp_path / "broken", model, study, options, in_turns)
        assert code == -signal.SIGKILL
        with pytest.raises(cr.InputError, match=r"did not finish|stopped before"):
            cr.load(tmp_path / "broken")
    cr.resume(tmp_path / "broken", progress=False)
    assert_same_run(tmp_path / "whole", tmp_path / "broken")
    assert not list((tmp_path / "broken").glob(".partial*"))
    assert (len(RunFolder(tmp_path / "broken").checkpoint("cpu")["sampler"].continuous) == 2) == in_turns


def test_sigterm_and_ctrl_c_lose_no_sweep_of_a_run_to_convergence(study, tmp_path):
    model, options = cr.JollySeber(arrival="~ 1"), {"seed": 3, "chains": 4, "ess": 600}
    whole = cr.fit(model, study, out=tmp_path / "whole", progress=False, **options)
    kept = 0
    for count, sent, code in [(2, signal.SIGTERM, -signal.SIGTERM), (37, signal.SIGINT, 1)]:
        assert exit_code("sampling", count, sent, tmp_path / "broken", model, study, options) == code
        kept += 4 * count  # sweeps are taken four at a time
        assert RunFolder(tmp_path / "broken").checkpoint("cpu")["trace"]["draws"] == kept
    assert whole.posterior.sizes["draw"] > kept > 150  # past the first check of convergence
    cr.resume(tmp_path / "broken", progress=False)
    assert_same_run(tmp_path / "whole", tmp_path / "broken")
