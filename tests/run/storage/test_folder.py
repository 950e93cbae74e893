"""Extending a run, and what a run folder refuses."""

import errno
import io
import json
import pickle
import shutil
import zipfile

import numpy as np
import pyro.distributions as dist
import pytest
import xarray as xr
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcr as cr
from torchcr.cli.main import main
from torchcr.data.store import save_captures
from torchcr.run import fitting
from torchcr.run.storage import atomic
from torchcr.run.storage.folder import RunFolder
from torchcr.run.storage.lock import run_lock

pytestmark = [pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning"), pytest.mark.usefixtures("no_report")]

MODEL = cr.JollySeber(arrival="~ 1", priors={"capture[Intercept]": dist.Normal(0.0, 2.0)})
OPTIONS = {"seed": 5, "chains": 4, "progress": False}


@pytest.fixture(scope="module")
def finished(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "publish", lambda *_: None)
        cr.fit(MODEL, study, out=folder, draws=8, **OPTIONS)
    return folder


@pytest.fixture(scope="module")
def longer(study):
    return cr.fit(MODEL, study, draws=20, **OPTIONS).posterior


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def edit_record(run, change):
    record = json.loads((run / "run.json").read_text())
    change(record)
    (run / "run.json").write_text(json.dumps(record))


def fill_disk_at(monkeypatch, name):
    sync = atomic._sync

    def full(path, flags):
        if path.name.endswith(name):
            raise OSError(errno.ENOSPC, "full")
        sync(path, flags)

    monkeypatch.setattr(atomic, "_sync", full)


def test_an_extended_run_is_the_longer_run(run, longer):
    result = CliRunner().invoke(main, ["resume", str(run), "--draws", "20"])
    assert result.exit_code == 0, result.output
    xr.testing.assert_identical(cr.load(run).posterior, longer)
    with pytest.raises(cr.InputError, match="has 20 draws of each chain already"):
        cr.resume(run, draws=10)


def test_resuming_a_finished_run_repeats_no_step(run, finished):
    xr.testing.assert_identical(cr.resume(run, progress=False).posterior, cr.load(finished).posterior)
    events = EventAccumulator(str(run / "tensorboard" / "pooled")).Reload()
    assert len(events.Scalars("2 convergence/largest_r_hat")) == 1


@pytest.mark.parametrize("name", ["checkpoint-next.npz", "posterior.nc"])
def test_a_full_disk_is_named_and_the_run_goes_on_afterwards(run, longer, monkeypatch, name):
    good = (run / "checkpoint.npz").read_bytes()
    with monkeypatch.context() as patch:
        fill_disk_at(patch, name)
        with pytest.raises(cr.InputError, match=r"No space left.*Free some space"):
            cr.resume(run, draws=20, progress=False)
    assert good in [path.read_bytes() for path in run.glob("checkpoint*")]
    xr.testing.assert_identical(cr.resume(run, progress=False).posterior, longer)


def test_a_damaged_checkpoint_is_named_and_the_one_before_serves(run, longer, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(cr.InputError):
        fill_disk_at(patch, "posterior.nc")
        cr.resume(run, draws=20, progress=False)
    content = bytearray((run / "checkpoint.npz").read_bytes())
    content[100] ^= 1
    (run / "checkpoint.npz").write_bytes(content)
    with pytest.raises(cr.InputError, match=r"checkpoint\.npz is damaged.*delete it and resume"):
        cr.resume(run)
    (run / "checkpoint.npz").unlink()
    assert RunFolder(run).checkpoint("cpu")["trace"]["draws"] == 8
    xr.testing.assert_identical(cr.resume(run, progress=False).posterior, longer)


def test_a_folder_in_use_takes_no_second_writer(run, study):
    with run_lock(run):
        with pytest.raises(cr.InputError, match="Another fit is writing"):
            cr.resume(run)
        with pytest.raises(cr.InputError, match="Another fit is writing"):
            cr.fit(MODEL, study, out=run, overwrite=True)
    assert cr.load(run).posterior.sizes["draw"] == 8


def test_a_run_is_replaced_only_when_asked(run, study):
    with pytest.raises(cr.InputError, match="already holds a run"):
        cr.fit(MODEL, study, out=run)
    cr.fit(cr.Closed(), study, out=run, overwrite=True, draws=4, **OPTIONS)
    assert isinstance(cr.load(run).model, cr.Closed)


def test_changed_data_or_model_are_refused(run, study):
    other = cr.read_captures(study.to_frame().iloc[1:], occasions=study.occasions_frame())
    with pytest.raises(cr.InputError, match="These data differ"):
        cr.resume(run, data=other)
    with pytest.raises(cr.InputError, match="This model differs"):
        cr.resume(run, model=cr.JollySeber(arrival="~ 1"))
    cr.resume(run, data=study, model=MODEL, progress=False)
    save_captures(other, run / "study")
    with pytest.raises(cr.InputError, match="have changed since the run began"):
        cr.resume(run)


@pytest.mark.parametrize("opening", [cr.load, cr.resume])
def test_a_newer_format_is_refused_by_name(run, opening):
    edit_record(run, lambda record: record.update(format_version=7, model="of a kind not yet invented"))
    with pytest.raises(cr.InputError, match=r"format version 7.*Upgrade torchcr"):
        opening(run)


class Touches:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize("name", ["checkpoint.npz", "parameters.npz", "study/captures.npz"])
def test_a_pickle_in_the_folder_is_not_executed(run, tmp_path, name):
    marker, payload = tmp_path / "executed", io.BytesIO()
    pickle.loads(pickle.dumps(Touches(marker))).close()
    marker.unlink()  # so the payload works
    np.save(payload, np.array([Touches(marker)], dtype=object))
    with zipfile.ZipFile(run / name) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(run / name, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, payload.getvalue() if member.endswith(".npy") else content)
    with pytest.raises(cr.InputError):
        (cr.resume if name == "checkpoint.npz" else cr.load)(run)
    assert not marker.exists()


def test_code_in_the_saved_model_is_not_executed(run, tmp_path):
    marker, model = tmp_path / "executed", json.loads((run / "run.json").read_text())["model"]
    for planted in (
        model | {"with": model["with"] | {"survival": f"~ I(open('{marker}', 'w'))"}},
        {"class": "open", "with": {"file": str(marker), "mode": "w"}},
        {"class": "fit_many", "with": {"model": 1, "data": 1, "out": str(marker)}},
        {"distribution": "open", "with": {"file": str(marker), "mode": "w"}},
        model | {"with": {"no such option": 1}},
    ):
        edit_record(run, lambda record, planted=planted: record.update(model=planted))
        with pytest.raises(cr.InputError):
            cr.load(run)
    assert not marker.exists()
