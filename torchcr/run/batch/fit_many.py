"""Many independent fits, and one table of their results."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, replace
from numbers import Real
from pathlib import Path

import pandas as pd
import torch

from torchcr.data.captures import Captures
from torchcr.data.export import write_csv
from torchcr.errors import FitWarning, InputError, whole_number
from torchcr.model.families import Family
from torchcr.run.batch.executors import on_scheduler, on_this_machine
from torchcr.run.batch.jobs import Job, Several, folder_names, list_jobs
from torchcr.run.settings import Settings
from torchcr.run.storage import model_file
from torchcr.run.storage.atomic import write_atomically
from torchcr.run.storage.folder import RunFolder
from torchcr.run.storage.lock import run_lock

_RESULTS = ("parameter", "mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "ess_tail", "r_hat")


def fit_many(
    model: Several[Family],
    data: Several[Captures],
    *,
    out: str | Path,
    by: str | Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = 120,
    seed: int | None = None,
    device: str | torch.device = "cpu",
    chains: int | None = None,
    draws: int | None = None,
    ess: float | None = None,
    collapse: bool = True,
    float32: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit every model to every part of the data. The result has a row for each job and headline parameter.

    Finished jobs are skipped and stopped ones resumed. A job that fails has one row, whose `message` says why.

    Args:
        model: One model, or a list or dictionary of them.
        data: One study, or a list or dictionary of them.
        out: The folder that gets a run folder for each job, and results.csv.
        by: Columns of the captures, or "season": the data are split into a job for each value.
        workers: Local processes. By default one for each core or, with device="cuda", for each GPU.
        scheduler: The address of a Dask scheduler to run on, whose workers can write to `out`.
        wait: Seconds to wait while that scheduler has no workers.
        seed: Each job's seed comes from this and the job's name. The other arguments are those of `fit`,
            except that on a CPU `chains` is 8 by default whatever the model, since a job has one core.
    """
    if scheduler is not None and (workers is not None or not isinstance(scheduler, str)):
        raise InputError("Give either the number of local workers, or a scheduler's address such as tcp://node1:8786.")
    if not (isinstance(wait, Real) and wait >= 0):
        raise InputError(f"wait must be a number of seconds, not {wait!r}.")
    workers = None if workers is None else whole_number("workers", workers, 1)
    settings = Settings.checked(seed, chains, draws, ess, collapse, device, float32, here=scheduler is None)
    jobs = list_jobs(model, data, [by] if isinstance(by, str) else by or ())
    root = Path(out).expanduser().absolute()
    by_folder = {str(root / name): job for name, job in zip(folder_names(jobs), jobs, strict=True)}
    outcomes: dict[str, tuple[str, str]] = {}

    def ended(folder: str, status: str, message: str = "") -> None:
        outcomes[folder] = status, message
        if progress:
            print(f"Job {len(outcomes)} of {len(jobs)}, {by_folder[folder].name}: {status}", file=sys.stderr)

    with run_lock(root):
        for folder, job in by_folder.items():
            try:
                own = replace(settings, seed=job.seed(settings.seed))
                if _prepare(RunFolder(folder), job, own, any_seed=seed is None, overwrite=overwrite):
                    ended(folder, "skipped")
            except InputError as error:
                ended(folder, "failed", str(error))
        if due := [folder for folder in by_folder if folder not in outcomes]:
            place = on_scheduler(due, scheduler, wait) if scheduler else on_this_machine(due, workers, settings.device)
            with closing(place):
                for folder, failure in place:
                    ended(folder, "failed" if failure else "finished", failure or "")
        table = pd.concat([_rows(job, key, *outcomes[key]) for key, job in by_folder.items()], ignore_index=True)
        write_atomically(root / "results.csv", lambda path: write_csv(table, path))
    for row in table.drop_duplicates("job").itertuples():
        if row.message:
            said = " failed" if row.status == "failed" else ""
            warnings.warn(f"Job {row.job}{said}: {row.message}", FitWarning, stacklevel=2)
    return table


def _prepare(folder: RunFolder, job: Job, settings: Settings, any_seed: bool, overwrite: bool) -> bool:
    """Leave in the folder a run that any process can resume. True if that is finished already."""
    encoded = model_file.encode(job.model)
    if not model_file.is_whole(encoded):
        raise InputError("A prior of your own making cannot be sent to another process. Use torchcr.fit for it.")
    with run_lock(folder.path):
        is_blank = folder.has_begun() and not folder.has_draws()
        if overwrite or is_blank or not folder.has_begun():
            folder.begin(job.model, job.data, settings, overwrite or is_blank, None)
            return False
    record = folder.record()
    asked = asdict(settings) | ({"seed": record["settings"].get("seed")} if any_seed else {})
    encoded = record["model"] if model_file.as_saved(job.model, record["model"]) else encoded
    for name, value in (("data", job.data.fingerprint), ("model", encoded), ("settings", asked)):
        if record[name] != value:
            raise InputError(
                f"{folder.path} holds a run that differs in its {name}. Choose another folder, remove that one, or "
                "overwrite the batch (--overwrite, overwrite=True)."
            )
    return record["fit"] is not None and (folder.path / "report.html").exists()


def _rows(job: Job, folder: str, status: str, message: str) -> pd.DataFrame:
    results = pd.DataFrame({"parameter": [""]})
    if status != "failed":
        try:
            fit = RunFolder(folder).load()
            results, message = fit.headline.reset_index(), " ".join(fit.warnings)
        except InputError as error:
            status, message = "failed", str(error)
    columns = dict(results.reindex(columns=_RESULTS)) | {"status": status, "message": message}
    columns |= {"folder": Path(folder).name}
    keys = {key: value for key, value in job.keys.items() if key != "job" and key not in columns}
    return pd.DataFrame({"job": job.name} | keys | columns)
