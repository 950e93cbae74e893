"""A run folder. Nothing in it is a pickle, and reading it executes nothing."""

import json
import shutil
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from torchcr import __version__
from torchcr.data.captures import Captures
from torchcr.data.export import write_csv
from torchcr.data.store import load_captures, save_captures
from torchcr.errors import InputError
from torchcr.inference.sampler import State
from torchcr.model.families import Family
from torchcr.results.animals import animal_table
from torchcr.results.export.inference_data import saved_inference_data
from torchcr.results.record import FitData
from torchcr.results.states.animals import state_table
from torchcr.run.settings import Settings
from torchcr.run.storage import model_file
from torchcr.run.storage.atomic import PARTIAL, cannot_write, rename, write_atomically
from torchcr.run.storage.migrations import migrated_arrays, migrated_checkpoint
from torchcr.run.storage.tensor_file import load_state, save_state

FORMAT_VERSION = 2
_RECORD, _CHECKPOINT, _ARRAYS, _POSTERIOR = "run.json", "checkpoint.npz", "parameters.npz", "posterior.nc"
_NEXT, _PREVIOUS = "checkpoint-next.npz", "checkpoint-previous.npz"
_FOR_READING = ("summary.csv", "animals.csv", "states.csv", "in_season.csv", "report.html")
_FILES = (_RECORD, _CHECKPOINT, _NEXT, _PREVIOUS, _ARRAYS, _POSTERIOR, *_FOR_READING)
_FOLDERS = ("study", "tensorboard")
_ENTRIES: dict[str, Any] = {"model": dict, "settings": dict, "data": str | None, "fit": dict | None}


class RunFolder:
    """`run.json` says what was asked for.

    It gains the data's fingerprint once the study is saved, which marks the run begun, and the fit's details last of
    all, which marks it finished. So a kill at any moment leaves no mixture of two runs.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()

    def begin(
        self,
        spec: Family,
        data: Captures,
        settings: Settings,
        overwrite: bool,
        command: str | None,
        method: str = "gibbs",
    ) -> None:
        taken = [name for name in (*_FILES, *_FOLDERS) if (self.path / name).exists()]
        is_run = _RECORD in taken
        if taken and not (is_run and (overwrite or not self.has_begun())):
            remedy = "Resume it, choose another folder, or overwrite it (--overwrite, overwrite=True)."
            held = f"a run. {remedy}" if is_run else f"{taken[0]}, which a run would replace. Choose another folder."
            raise InputError(f"{self.path} already holds {held}")
        record = {
            "format_version": FORMAT_VERSION,
            "versions": {"torchcr": __version__, "torch": torch.__version__},
            "command": command,
            "method": method,
            "model": model_file.encode(spec),
            "settings": asdict(settings),
            "data": None,
            "fit": None,
        }
        self.write_record(record)
        try:
            for name in set(taken) - {_RECORD}:
                shutil.rmtree(self.path / name) if name in _FOLDERS else (self.path / name).unlink()
        except OSError as error:
            raise cannot_write(self.path, error) from None
        self._save_study(record, data)

    def replace_data(self, data: Captures) -> None:
        """The run is unfinished again, and its fingerprint changes last."""
        record = self.record() | {"fit": None}
        self.write_record(record)
        self._save_study(record, data)

    def _save_study(self, record: dict[str, Any], data: Captures) -> None:
        try:
            save_captures(data, self.path / "study")
        except OSError as error:
            raise cannot_write(self.path, error) from None
        self.write_record(record | {"data": data.fingerprint})

    def has_begun(self) -> bool:
        return (self.path / _RECORD).exists() and self._read_record()["data"] is not None

    def has_draws(self) -> bool:
        return any((self.path / name).exists() for name in (_CHECKPOINT, _PREVIOUS, _POSTERIOR))

    def record(self) -> dict[str, Any]:
        record = self._read_record()
        if record["data"] is None:
            raise InputError(f"The run in {self.path} was stopped before it had saved its data. Start it again.")
        return record

    def _read_record(self) -> dict[str, Any]:
        path = self.path / _RECORD
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            version = int(record["format_version"])
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{self.path} is not a run folder: it has no {_RECORD}.") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged and cannot be read: {error}.") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this torchcr ({__version__}) reads up to version "
                f"{FORMAT_VERSION}. Upgrade torchcr to open it."
            )
        for name, kind in _ENTRIES.items():
            if name not in record or not isinstance(record[name], kind):
                raise InputError(f"{path} is damaged: its entry '{name}' is missing or wrong. Restore it from a copy.")
        return record

    def write_record(self, record: dict[str, Any]) -> None:
        text = json.dumps(record | {"format_version": FORMAT_VERSION}, indent=1, ensure_ascii=False)
        write_atomically(self.path / _RECORD, lambda path: _write_text(path, text))

    def data(self) -> Captures:
        data = load_captures(self.path / "study")
        if data.fingerprint != self.record()["data"]:
            raise InputError(f"The data in {self.path / 'study'} have changed since the run began. Fit them afresh.")
        return data

    def save_checkpoint(self, state: State) -> None:
        """The one before is kept until the run finishes, in case this one is damaged."""
        if (record := self.record())["format_version"] < FORMAT_VERSION:
            self.write_record(record)
        for leftover in self.path.glob(f"{PARTIAL}*"):
            leftover.unlink(missing_ok=True)
        save_state(self.path / _NEXT, state)
        try:
            with suppress(FileNotFoundError):
                rename(self.path / _CHECKPOINT, self.path / _PREVIOUS)
            rename(self.path / _NEXT, self.path / _CHECKPOINT)
        except OSError as error:
            raise cannot_write(self.path / _CHECKPOINT, error) from None

    def checkpoint(self, device: torch.device) -> State | None:
        found = [self.path / name for name in (_CHECKPOINT, _PREVIOUS) if (self.path / name).exists()]
        try:
            return migrated_checkpoint(load_state(found[0], device)) if found else None
        except InputError as error:
            if len(found) == 1:
                raise
            raise InputError(f"{error} Or delete it and resume, to go on from the checkpoint before it.") from None

    def finish(self, fit: FitData) -> None:
        self.write_record(self.record() | {"fit": None})
        tree = saved_inference_data(fit)
        write_atomically(self.path / _POSTERIOR, lambda path: _write_netcdf(path, tree))
        write_atomically(self.path / "summary.csv", lambda path: write_csv(fit.summary.reset_index(), path))
        write_atomically(self.path / "animals.csv", lambda path: write_csv(animal_table(fit), path))
        if fit.built.chain and len(fit.built.chain.levels) > 1:
            write_atomically(self.path / "states.csv", lambda path: write_csv(state_table(fit), path))
        if (in_season := fit.in_season) is not None:
            write_atomically(self.path / "in_season.csv", lambda path: write_csv(in_season, path))
        save_state(self.path / _ARRAYS, dict(fit.arrays))
        self.write_record(self.record() | {"fit": fit.details})
        (self.path / _PREVIOUS).unlink(missing_ok=True)

    def load(self) -> FitData:
        record = self.record()
        if record["fit"] is None:
            raise InputError(f"The run in {self.path} did not finish. Resume it first.")
        try:
            posterior, sample_stats = (
                xr.load_dataset(self.path / _POSTERIOR, group=group, engine="h5netcdf").drop_attrs(deep=False)
                for group in ("posterior", "sample_stats")
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.path / _POSTERIOR} cannot be read: {error}. Resume the run to rewrite it."
            ) from None
        spec, arrays = model_file.decode(record["model"]), migrated_arrays(load_state(self.path / _ARRAYS, "cpu"))
        return FitData(spec, self.data(), posterior, sample_stats, record["fit"], arrays)


def _write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8")


def _write_netcdf(path: Path, tree: xr.DataTree) -> None:
    # Through memory, since HDF5 reports a full disk with errors of its own.
    path.write_bytes(tree.to_netcdf(engine="h5netcdf"))
