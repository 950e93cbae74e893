"""Fit a model, and load its run."""

import inspect
import traceback
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch

from torchcr.data.captures import Captures
from torchcr.errors import FitWarning, InputError
from torchcr.inference.choose import choose_chains
from torchcr.inference.memory import BUDGET_VARIABLE, measure_again
from torchcr.inference.sampler import State
from torchcr.model.families import Family
from torchcr.model.model import Model
from torchcr.ops.replay import collected_notes
from torchcr.results.record import FitData
from torchcr.run.driver import Driver
from torchcr.run.fit import Fit
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.progress import Progress
from torchcr.run.publishing import publish
from torchcr.run.settings import Settings, require_family, usable_device
from torchcr.run.storage import model_file
from torchcr.run.storage.folder import RunFolder
from torchcr.run.storage.lock import run_lock


def fit(
    model: Family,
    data: Captures,
    *,
    seed: int | None = None,
    device: str | torch.device = "cpu",
    out: str | Path | None = None,
    chains: int | None = None,
    draws: int | None = None,
    ess: float | None = None,
    collapse: bool = True,
    float32: bool = False,
    overwrite: bool = False,
    writer: Any = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior until every quantity has converged, or for exactly `draws` draws of each chain.

    `out` is the run folder. `ess` raises or lowers the effective sample size to reach. `collapse=False` uses the
    papers' augmented sampler. `float32` runs the dense recursions in single precision. `writer` is a TensorBoard
    SummaryWriter to log to, in place of the run folder.
    """
    sampling: dict[str, Any] = {"seed": seed, "chains": chains, "draws": draws, "ess": ess}
    sampling |= {"collapse": collapse, "device": device, "float32": float32}
    return start_run(model, data, sampling, out, overwrite=overwrite, writer=writer, progress=progress)


def start_run(
    spec: Family,
    data: Captures,
    sampling: dict[str, Any],
    out: str | Path | None,
    *,
    overwrite: bool,
    progress: bool,
    writer: Any = None,
    command: str | None = None,
) -> Fit:
    settings = Settings.checked(**sampling)
    model = build_model(spec, data, settings.device)
    if sampling["chains"] is None and settings.draws is None and settings.collapse:
        settings = replace(settings, chains=choose_chains(model, settings.ess))
    folder = None if out is None else RunFolder(out)
    with ExitStack() as stack:
        if folder:
            stack.enter_context(run_lock(folder.path))
            folder.begin(spec, data, settings, overwrite, command)
        return run_chains(model, settings, folder, None, writer, progress)


def load(folder: str | Path) -> Fit:
    """The Fit of a finished run."""
    return Fit.of(RunFolder(folder).load())


def saved_model(run: RunFolder, model: Family | None) -> Family:
    """The run's model, which must be `model` if that is given."""
    record = run.record()
    if model is not None and (model := model_file.as_saved(model, record["model"])) is None:
        raise InputError(f"This model differs from the one that the run in {run.path} began with. Fit it afresh.")
    if model is None and not model_file.is_whole(record["model"]):
        raise InputError(f"A prior of the run in {run.path} could not be saved. Pass the same model as model=.")
    return model or model_file.decode(record["model"])


def build_model(spec: Family, data: Captures, device: str) -> Model:
    require_family(spec)
    if not isinstance(data, Captures):
        raise InputError(f"The data must come from read_captures, and these are a {type(data).__name__}.")
    measure_again()
    model = Model(spec, data, usable_device(device))
    for caution in model.warnings:  # now, while stopping to correct the data costs nothing
        warnings.warn(caution, FitWarning, stacklevel=_level_of_caller())
    return model


def run_chains(
    model: Model, settings: Settings, folder: RunFolder | None, saved: State | None, writer: Any, progress: bool
) -> Fit:
    path = folder.path if folder else None
    resume_step = saved["logged"] if saved else 0 if path and (path / "tensorboard").exists() else None

    def sample(board: Board, shown: Progress) -> FitData:
        board.describe(model.spec, model.data, settings)
        return Driver(model, settings, board, shown, saved).run(folder.save_checkpoint if folder else None)

    return sample_and_publish(sample, settings.chains, resume_step, folder, writer, progress)


def sample_and_publish(
    sample: Callable[[Board, Progress], FitData],
    chains: int,
    resume_step: int | None,
    folder: RunFolder | None,
    writer: Any,
    progress: bool,
) -> Fit:
    """Sample by any method, save and publish the result, and issue its warnings."""
    with (
        closing(Board(folder.path if folder else None, writer, chains, resume_step)) as board,
        Progress(progress) as shown,
        collected_notes() as notes,
    ):
        try:
            result = sample(board, shown)
        except torch.OutOfMemoryError:
            raise InputError(
                f"The GPU's memory ran out. Stop other programs on it, ask for fewer chains, set {BUDGET_VARIABLE} "
                "lower, or resume the run with the device cpu."
            ) from None
        result.details["notes"].extend(notes)
        if folder:
            folder.finish(result)
        if folder or writer is not None:
            publish(result, folder, board)
    for caution in result.warnings:
        if caution not in result.built.warnings:
            warnings.warn(caution, FitWarning, stacklevel=_level_of_caller())
    return Fit.of(result)


def _level_of_caller() -> int:
    """The stack level, for the function that asks, of the nearest code outside this package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return sum(1 for _ in takewhile(lambda module: module.startswith("torchcr."), modules))
