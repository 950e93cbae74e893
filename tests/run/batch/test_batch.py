"""Batches on local processes, and on a real Dask scheduler with two workers on loopback."""

import json
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from click.testing import CliRunner

import torchcr as cr
from torchcr.cli.main import main
from torchcr.run.batch import executors

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

MODEL, OPTIONS = cr.Closed(), {"by": "species", "seed": 4, "chains": 2, "draws": 60}
SCRIPT = f"""
import torchcr as cr

print("the script ran")
data = cr.read_captures("captures.csv")
cr.fit_many({{"good": cr.Closed(), "bad": cr.Closed(capture="~ wing")}}, data, out="batch", **{OPTIONS})
"""


@pytest.fixture(scope="module")
def local(study, tmp_path_factory):
    """A batch run by a script without a main guard."""
    folder = tmp_path_factory.mktemp("local")
    captures = study.to_frame()
    captures.assign(species="wren").to_csv(folder / "captures.csv", index=False)
    (folder / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=900)
    assert (done.returncode, done.stdout) == (0, "the script ran\n"), done.stderr
    assert "Job species=wren,model=bad failed: 'wing' is not a column" in done.stderr
    return folder


def until(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@contextmanager
def dask(program, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.dask_{program}", "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def scheduler(tmp_path):
    pytest.importorskip("distributed")
    file = tmp_path / "scheduler.json"
    with dask("scheduler", "--port", 0, "--scheduler-file", file) as process:
        until(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"))
        yield json.loads(file.read_text())["address"], process


def test_a_failing_job_is_reported_and_the_rest_go_on(local):
    table = pd.read_csv(local / "batch" / "results.csv").set_index(["model", "parameter"])
    assert table.loc["bad", "status"].tolist() == ["failed"]
    good = table.loc[("good", "N")]
    assert (good["status"], good["species"]) == ("finished", "wren")
    assert good["mean"] == pytest.approx(cr.load(local / "batch" / good["folder"]).summary().loc["N", "mean"])
    assert (local / "batch" / good["folder"] / "report.html").exists()


def test_a_finished_job_is_skipped_unless_it_differs(local, tmp_path):
    data, out = cr.read_captures(local / "captures.csv"), tmp_path / "batch"
    shutil.copytree(local / "batch", out)
    for changed, status in [({}, "skipped"), ({"seed": None}, "skipped"), ({"seed": 5}, "failed")]:
        table = cr.fit_many({"good": MODEL}, data, out=out, **OPTIONS | changed)
        assert set(table["status"]) == {status}
    assert "differs in its settings" in table["message"][0]


def test_the_command_lists_its_jobs_and_fails_if_one_did(local, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "run_job", lambda *_: "It broke.")
    result = CliRunner().invoke(main, ["batch", str(local / "captures.csv"), "--by", "species", "--out", tmp_path])
    assert result.exit_code == 1
    assert "species=wren failed" in result.stdout
    assert "It broke." in result.stderr


def test_a_worker_killed_in_mid_job_changes_no_result(local, scheduler, tmp_path):
    data, out = cr.read_captures(local / "captures.csv"), tmp_path / "batch"
    worker = ("worker", scheduler[0], "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path)
    with ThreadPoolExecutor() as pool, dask(*worker) as one, dask(*worker) as other:
        batch = pool.submit(cr.fit_many, {"good": MODEL}, data, out=out, scheduler=scheduler[0], **OPTIONS)
        until(lambda: list(out.glob("*/tensorboard/pooled/*")))
        (busy,) = (process for process in (one, other) if psutil.Process(process.pid).children())
        busy.kill()
        table = batch.result(300)
    assert len(list(out.glob("*/tensorboard/pooled/*"))) == 2  # a second process took the run over
    assert set(table["status"]) == {"finished"}
    summary = f"{table['folder'][0]}/summary.csv"
    assert (out / summary).read_text() == (local / "batch" / summary).read_text()


def test_a_scheduler_that_is_idle_lost_or_absent_never_hangs(study, scheduler, tmp_path, monkeypatch):
    address, process = scheduler
    with pytest.raises(cr.InputError, match="no workers for 0 seconds"):
        cr.fit_many(MODEL, study, out=tmp_path / "batch", scheduler=address, wait=0)

    def lose_scheduler(_):
        monkeypatch.setattr(executors, "_SECONDS_TO_ANSWER", 1)
        process.kill()

    monkeypatch.setattr(executors, "time", SimpleNamespace(monotonic=time.monotonic, sleep=lose_scheduler))
    with pytest.raises(cr.InputError, match="stopped answering"):
        cr.fit_many(MODEL, study, out=tmp_path / "batch", scheduler=address)
    with pytest.raises(cr.InputError, match="No Dask scheduler answers"):
        cr.fit_many(MODEL, study, out=tmp_path / "batch", scheduler=address)
