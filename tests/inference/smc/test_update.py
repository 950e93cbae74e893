"""Updates and stopped runs repeat an unbroken run, and edits to the past are named."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcr as cr
from torchcr.cli.main import main
from torchcr.inference.smc.filter import Filter
from torchcr.run.sequential.edits import edits
from torchcr.run.storage.folder import RunFolder

pytestmark = [pytest.mark.filterwarnings("ignore::torchcr.FitWarning"), pytest.mark.usefixtures("no_report")]

MODEL = cr.JollySeber(capture="~ wind")
SMALL = {"seed": 5, "chains": 2, "draws": 16, "progress": False}


def read(station, day=8):
    captures, occasions = station
    return cr.read_captures(captures[captures["date"].dt.day <= day], occasions=occasions)


@pytest.fixture(scope="module")
def unbroken(station):
    return cr.smc(MODEL, read(station), **SMALL)


@pytest.fixture
def begun(station, tmp_path):
    cr.smc(MODEL, read(station, 5), out=tmp_path / "run", **SMALL)
    return tmp_path / "run"


def assert_identical(fit, other):
    pd.testing.assert_frame_equal(fit.in_season, other.in_season, check_exact=True)
    assert fit.posterior.equals(other.posterior)
    assert fit.log_evidence == other.log_evidence


def logged_steps(folder, run, tag):
    events = EventAccumulator(str(folder / "tensorboard" / run)).Reload()
    return [event.step for event in (events.Scalars if tag in events.Tags()["scalars"] else events.Tensors)(tag)]


def test_an_update_in_a_new_process_takes_in_only_the_new_occasions(station, unbroken, begun, tmp_path, monkeypatch):
    taken, advance = [], Filter.advance
    monkeypatch.setattr(Filter, "advance", lambda *arguments: taken.append(arguments[2]) or advance(*arguments))
    assert len(cr.update(begun, read(station, 6), progress=False).in_season) == 18
    assert taken == [(0, 5)]
    for name, table in zip(("captures.csv", "occasions.csv"), station, strict=True):
        table.to_csv(tmp_path / name, index=False)
    command = [sys.executable, "-m", "torchcr", "update", "run", "captures.csv", "--occasions", "occasions.csv"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    assert_identical(cr.load(begun), unbroken)
    assert len(pd.read_csv(begun / "in_season.csv")) == 24
    assert "Sequential Monte Carlo" in (begun / "report.html").read_text(encoding="utf-8")
    tags = (("pooled", "2 convergence/particle_ess"), ("pooled", "1 answers/N/q50"), ("chain-2", "1 answers/N"))
    for run, tag in tags:
        assert logged_steps(begun, run, tag) == list(range(8))


class Killed(BaseException):
    pass


def kill(monkeypatch, owner, name, when=lambda *_: True):
    original = getattr(owner, name)

    def killed(*arguments):
        if when(*arguments):
            raise Killed
        return original(*arguments)

    monkeypatch.setattr(owner, name, killed)


@pytest.mark.parametrize("seconds", [-1.0, 1e9])
def test_a_killed_run_resumes_to_the_same_draws(station, unbroken, tmp_path, monkeypatch, seconds):
    monkeypatch.setattr("torchcr.run.loop.CHECKPOINT_SECONDS", seconds)
    monkeypatch.setattr("torchcr.run.loop._SECONDS_PER_SECOND_WRITING", 0)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill(patch, Filter, "advance", lambda _, __, moment: moment == (0, 4))
        cr.smc(MODEL, read(station), out=tmp_path, **SMALL)
    assert_identical(cr.resume(tmp_path, progress=False), unbroken)
    assert logged_steps(tmp_path, "pooled", "2 convergence/particle_ess") == list(range(8))


@pytest.mark.parametrize(("owner", "name"), [(RunFolder, "replace_data"), (Filter, "advance"), (RunFolder, "finish")])
def test_a_killed_update_resumes_to_the_same_draws(station, unbroken, begun, monkeypatch, owner, name):
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill(patch, owner, name)
        cr.update(begun, read(station), progress=False)
    cr.resume(begun, progress=False)
    assert_identical(cr.load(begun), unbroken)


def test_the_plan_may_change(station, begun):
    captures, occasions = station
    more = pd.DataFrame({"date": [pd.Timestamp("2024-09-12")], "wind": [None]})
    fit = cr.update(begun, read((captures, pd.concat([occasions.drop(6), more])), 5), progress=False)
    assert "present[2024-09-12]" in fit.summary().index
    assert "present[2024-09-07]" not in fit.summary().index
    assert len(fit.in_season) == 15


def test_edits_are_named(station):
    captures, occasions = station
    old = read(station).until([5])
    row = captures.index[captures["date"] == "2024-09-03"][0]
    place = f"animal '{captures.at[row, 'id']}' on occasion 2024-09-03"
    late = captures.loc[[row]].assign(id="late")
    cases = {
        f"the record of {place} is gone": (captures.drop(row), occasions),
        "the record of animal 'late' on occasion 2024-09-03 is new": (pd.concat([captures, late]), occasions),
        f"'mass' of {place} was": (captures.assign(mass=captures["mass"].mask(captures.index == row, 21.5)), occasions),
        "'wind' of occasion 2024-09-02 was '-1.2' and is now '1.2'": (captures, occasions.replace(-1.2, 1.2)),
        "occasion 2024-09-02 is gone": (captures[captures["date"] != "2024-09-02"], occasions.drop(1)),
    }
    for wanted, tables in cases.items():
        (found,) = edits(old, read(tables))
        assert found.startswith(wanted)
    assert not edits(old, read((captures[::-1], occasions.replace(0.6, 9.0))))


def test_histories_without_ids_may_be_renumbered():
    old, new = (cr.read_captures(pd.DataFrame({"ch": ch})) for ch in (["110", "010"], ["001", "011", "110"]))
    assert not edits(old.until([2]), new)


def test_an_edit_that_matters_is_refused_and_leaves_the_run_whole(station, begun):
    captures, occasions = station
    before = cr.load(begun)
    with pytest.raises(cr.InputError, match="'wind' of occasion 2024-09-02"):
        cr.update(begun, read((captures, occasions.replace(-1.2, 1.2))))
    with pytest.raises(cr.InputError, match="already past"):
        cr.update(begun, read(station), until="2024-09-02")
    assert_identical(cr.resume(begun, progress=False), before)
    fit = cr.update(begun, read((captures.assign(mass=1 + captures["mass"]), occasions), 6), progress=False)
    assert any("does not use" in warning and "'mass'" in warning for warning in fit.warnings)


def test_a_run_without_particles_cannot_be_updated(station, begun, tmp_path):
    shutil.copytree(begun, tmp_path / "copy", ignore=shutil.ignore_patterns("checkpoint*"))
    station[0].to_csv(tmp_path / "captures.csv", index=False)
    result = CliRunner().invoke(main, ["update", str(tmp_path / "copy"), str(tmp_path / "captures.csv")])
    assert result.exit_code == 2
    assert "no particles" in result.output
