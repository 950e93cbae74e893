"""Where a batch's jobs run. Each function yields (run folder, why it failed or None) as the jobs end."""

import os
import queue
import threading
import time
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import torch

from torchcr.errors import InputError
from torchcr.run.batch.job_process import run_job

Outcomes = Generator[tuple[str, str | None], None, None]

_SECONDS_TO_ANSWER = 20
_RUN_AGAIN = "Then run the batch again: it goes on from where it stopped."


def on_this_machine(folders: list[str], workers: int | None, device: str) -> Outcomes:
    places: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    for gpu in worker_gpus(workers, device):
        places.put(gpu)
    stop = threading.Event()

    def run(folder: str) -> tuple[str, str | None]:
        gpu = places.get()
        try:
            return folder, run_job(folder, gpu, stop)
        except OSError as error:
            return folder, f"Its process could not be started: {error}."
        finally:
            places.put(gpu)

    pool = ThreadPoolExecutor(places.qsize())
    try:
        for future in as_completed([pool.submit(run, folder) for folder in folders]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


def worker_gpus(workers: int | None, device: str) -> list[str | None]:
    """For each local worker, the one GPU that it may see; None leaves that as it is."""
    if device == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return [None] * (workers or cores or 1)
    if device != "cuda":
        return [None] * (workers or 1)
    count, visible = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else list(map(str, range(count)))
    return [names[worker % count] for worker in range(workers or count)]


def on_scheduler(folders: list[str], address: str, wait: float) -> Outcomes:
    """A job whose worker dies is given to another, which resumes it from its checkpoint."""
    with _connect(address) as client:
        futures = client.map(run_job, folders, pure=False)
        pending, staffed_at = dict(zip(folders, futures, strict=True)), time.monotonic()
        while pending:
            ended = [folder for folder, future in pending.items() if future.done()]
            if _has_workers(client, address):
                staffed_at = time.monotonic()
            elif not ended and time.monotonic() - staffed_at > wait:
                raise InputError(
                    f"The Dask scheduler at {address} has had no workers for {wait:g} seconds. Start some, or wait "
                    f"longer (--wait, wait=). {_RUN_AGAIN}"
                )
            for folder in ended:
                try:
                    failure = pending.pop(folder).result(_SECONDS_TO_ANSWER)
                except Exception as error:  # whatever a worker raised, or Dask's account of losing it
                    failure = f"{type(error).__name__}: {error}"
                yield folder, failure
            time.sleep(0.5)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A Dask scheduler needs the cluster extra: pip install "torchcr[cluster]".') from None
    try:
        return Client(address, timeout=_SECONDS_TO_ANSWER, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that `dask scheduler` prints."
        ) from None


def _has_workers(client: Any, address: str) -> bool:
    try:
        return bool(client.sync(client.scheduler.ncores, callback_timeout=_SECONDS_TO_ANSWER))
    except (OSError, AttributeError, RuntimeError):  # a client that has lost its scheduler sets it to None
        raise InputError(f"The Dask scheduler at {address} stopped answering. Start it again. {_RUN_AGAIN}") from None
