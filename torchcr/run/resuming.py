"""Continue the run in a folder, whichever method began it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torchcr.data.captures import Captures
from torchcr.errors import InputError
from torchcr.model.families import Family
from torchcr.run.fit import Fit
from torchcr.run.fitting import build_model, run_chains, saved_model
from torchcr.run.sequential.fitting import resume_smc
from torchcr.run.settings import Settings, require_device_of_run, usable_device
from torchcr.run.storage.folder import RunFolder
from torchcr.run.storage.lock import run_lock


def resume(
    folder: str | Path,
    *,
    draws: int | None = None,
    ess: float | None = None,
    device: str | torch.device | None = None,
    model: Family | None = None,
    data: Captures | None = None,
    writer: Any = None,
    progress: bool = True,
) -> Fit:
    """Continue a stopped run, or extend a finished one to `draws` draws of each chain or to an ESS of `ess`.

    The folder holds the model and the data. Given here as well, they are checked against it; the model is needed
    only if it has a prior of your own making. `device` moves the run to another device, where it goes on with
    the same chains and other random numbers.
    """
    run = RunFolder(folder)
    run.record()
    with run_lock(run.path):
        record = run.record()
        if data is not None and data.fingerprint != record["data"]:
            raise InputError(f"These data differ from those that the run in {run.path} began with. Fit them afresh.")
        spec = saved_model(run, model)
        began, asked = record["settings"], dict(record["settings"])
        if device is not None:
            asked["device"] = str(usable_device(device))
        else:
            require_device_of_run(began["device"], run.path)
        if record.get("method") == "smc":
            if draws is not None or ess is not None:
                raise InputError(f"The run in {run.path} has a fixed number of particles. Leave out draws and ess.")
            if asked != began:
                run.write_record(record | {"settings": asked})
            return resume_smc(run, spec, writer, progress)
        asked |= {"draws": draws, "ess": ess} if draws is not None or ess is not None else {}
        settings = Settings.checked(**asked)
        built = build_model(spec, run.data(), settings.device)
        saved = run.checkpoint(built.device)
        if saved is None and record["fit"] is not None:
            raise InputError(f"The checkpoint of the finished run in {run.path} is gone, so it cannot be extended.")
        if saved and draws is not None and draws < (kept := saved["trace"]["draws"]):
            raise InputError(f"The run in {run.path} has {kept} draws of each chain already. Ask for as many or more.")
        if asdict(settings) != began:
            run.write_record(record | {"settings": asdict(settings)})
        return run_chains(built, settings, run, saved, writer, progress)
