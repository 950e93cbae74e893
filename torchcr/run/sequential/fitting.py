"""Fit a model one occasion at a time, and add new occasions to a saved run."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchcr.data.captures import Captures
from torchcr.errors import InputError, whole_number
from torchcr.inference.smc.schedule import moments
from torchcr.likelihood.resolution import CannotCollapse, resolution_at
from torchcr.model.families import Family, RobustDesign
from torchcr.model.model import Model
from torchcr.run.fit import Fit
from torchcr.run.fitting import build_model, sample_and_publish, saved_model
from torchcr.run.sequential.as_of import as_of
from torchcr.run.sequential.driver import SequentialDriver, cannot_filter
from torchcr.run.sequential.edits import refuse_edits
from torchcr.run.settings import Settings, require_device_of_run, usable_device
from torchcr.run.storage.folder import RunFolder
from torchcr.run.storage.lock import run_lock
from torchcr.run.storage.packed_study import unpacked

_RUNS, _PARTICLES_ON_CPU, _PARTICLES_ON_GPU = 8, 128, 1024


def smc(
    model: Family,
    data: Captures,
    *,
    until: object = None,
    seed: int | None = None,
    device: str | torch.device = "cpu",
    out: str | Path | None = None,
    chains: int | None = None,
    draws: int | None = None,
    overwrite: bool = False,
    writer: Any = None,
    progress: bool = True,
) -> Fit:
    """The posterior after each occasion, in `fit.in_season`, and the evidence, by sequential Monte Carlo.

    `until` names the last occasion sampled so far; later ones in the occasions table are planned. `chains` is the
    number of independent runs, and `draws` the number of particles in each. A run with an `out` folder can be updated.
    """
    return start_smc(
        model, data, seed=seed, device=device, runs=chains, particles=draws, until=until, out=out,
        overwrite=overwrite, writer=writer, progress=progress,
    )  # fmt: skip


def start_smc(
    spec: Family,
    data: Captures,
    *,
    seed: int | None,
    device: str | torch.device,
    runs: int | None,
    particles: int | None,
    until: object,
    out: str | Path | None,
    overwrite: bool,
    command: str | None = None,
    writer: Any = None,
    progress: bool = True,
) -> Fit:
    usual = _PARTICLES_ON_CPU if usable_device(device).type == "cpu" else _PARTICLES_ON_GPU
    runs = _RUNS if runs is None else whole_number("chains", runs, 2)  # the evidence's error needs two
    settings = Settings.checked(seed, runs, usual if particles is None else particles, None, True, device)
    model, cautions = _model_so_far(spec, data, until, settings)
    folder = None if out is None else RunFolder(out)
    with ExitStack() as stack:
        driver = SequentialDriver(model, settings, cautions)
        if folder:
            stack.enter_context(run_lock(folder.path))
            folder.begin(spec, model.data, settings, overwrite, command, method="smc")
            folder.save_checkpoint(driver.checkpoint())
        return _drive(driver, folder, writer, progress)


def update(
    folder: str | Path,
    data: Captures,
    *,
    until: object = None,
    model: Family | None = None,
    writer: Any = None,
    progress: bool = True,
) -> Fit:
    """Take the new occasions of `data`, which holds all the captures so far, into the `smc` run in `folder`.

    `until` names the last occasion sampled so far, by default the last with a record. The occasions still to come may
    have been changed, but no earlier one. `model` is needed only if it has a prior of your own making.
    """
    run = RunFolder(folder)
    run.record()
    with run_lock(run.path):
        record = run.record()
        require_device_of_run(record["settings"]["device"], run.path)
        settings = Settings.checked(**record["settings"])
        saved = run.checkpoint(usable_device(settings.device)) if record.get("method") == "smc" else None
        if saved is None:
            raise InputError(f"{run.path} has no particles to update. Start a run there with smc, or --method smc.")
        built, cautions = _model_so_far(saved_model(run, model), data, until, settings, under_way=True)
        old = unpacked(saved["study"])
        if edited := refuse_edits(old, data, {name.strip("`") for name in built.individuals.variables}):
            cautions.append(edited)
        if moments(built.data)[-1] < moments(old)[-1]:
            if until is not None:
                raise InputError(f"The run in {run.path} is already past occasion {until}. Name a later one.")
            built, _ = _model_so_far(built.spec, data, _label(old), settings)
        driver = SequentialDriver(built, settings, cautions, saved)
        run.save_checkpoint(driver.checkpoint())
        run.replace_data(built.data)
        return _drive(driver, run, writer, progress)


def resume_smc(run: RunFolder, spec: Family, writer: Any, progress: bool) -> Fit:
    """For a caller that holds the folder's lock."""
    record = run.record()
    settings = Settings.checked(**record["settings"])
    saved = run.checkpoint(usable_device(settings.device))
    data = unpacked(saved["study"]) if saved else run.data()
    if data.fingerprint != record["data"]:  # an update was stopped as it began
        run.replace_data(data)
    model = build_model(spec, data, settings.device)
    return _drive(SequentialDriver(model, settings, saved["cautions"] if saved else [], saved), run, writer, progress)


def _model_so_far(
    spec: Family, data: Captures, until: object, settings: Settings, under_way: bool = False
) -> tuple[Model, list[str]]:
    if isinstance(spec, RobustDesign):
        raise InputError("Sequential Monte Carlo takes the seasons one by one, so it cannot link them. Use fit.")
    data, cautions = as_of(data, until, under_way) if isinstance(data, Captures) else (data, [])
    model = build_model(spec, data, settings.device)
    try:
        resolution_at(model, model.space.constrain(model.space.start[None]), 0)
    except CannotCollapse as cause:
        raise cannot_filter(cause) from None
    return model, cautions


def _label(data: Captures) -> str:
    season = data.seasons[-1]
    return f"{season.label},{season.occasions[moments(data)[-1][1]]}".lstrip(",")


def _drive(driver: SequentialDriver, folder: RunFolder | None, writer: Any, progress: bool) -> Fit:
    sample = partial(driver.run, save=folder.save_checkpoint if folder else None)
    return sample_and_publish(sample, driver.settings.chains, driver.state["logged"] or None, folder, writer, progress)
