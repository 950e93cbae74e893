"""One job of a batch, in a process of its own.

The process is a fresh interpreter that resumes a run folder. It never imports the caller's script, which therefore
needs no main guard, and its crash takes nothing else with it.
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress

import psutil

from torchcr.errors import InputError

_SECONDS_TO_CHECKPOINT = 30


def run_job(folder: str, gpu: str | None = None, stop: threading.Event | None = None) -> str | None:
    """Finish the run in `folder`. The result is None, or else why it failed."""
    if not os.path.isdir(folder):
        return f"The worker cannot see {folder}. Choose a folder on a disk that all the machines share."
    # One thread each, so that the draws do not depend on how many jobs share the machine.
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    environment |= {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "PYTHONIOENCODING": "utf-8"}
    environment |= {} if gpu is None else {"CUDA_VISIBLE_DEVICES": gpu}
    command = [sys.executable, "-P", "-W", "ignore", "-m", __name__, folder, str(os.getpid())]
    with tempfile.TemporaryFile() as log:
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment) as process:
            _wait(process, stop or threading.Event())
        log.seek(0)
        last_line = log.read().decode(errors="replace").strip().rpartition("\n")[2]
    if process.returncode < 0:
        return f"Its process was ended by signal {-process.returncode}. If memory ran out, use fewer workers."
    return (last_line or f"Its process ended with status {process.returncode}.") if process.returncode else None


def _wait(process: subprocess.Popen, stop: threading.Event) -> None:
    while process.poll() is None:
        if stop.wait(0.1):
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_CHECKPOINT)
            process.kill()
            return


def _end_with(parent: int) -> None:
    """An orphan would keep the folder locked against the next worker.

    It polls, because on Windows a thread that blocks on a pipe can stall the imports of the others.
    """
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    os._exit(1)


def _main(folder: str, parent: str) -> None:
    threading.Thread(target=_end_with, args=(int(parent),), daemon=True).start()
    from torchcr.run.resuming import resume

    try:
        resume(folder, progress=False)
    except InputError as error:
        sys.exit(" ".join(str(error).splitlines()))


if __name__ == "__main__":
    _main(*sys.argv[1:])
