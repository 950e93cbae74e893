"""The `torchcr` process, and `python -m torchcr`."""

import atexit
import ctypes
import gc
import os
import sys

from torchcr.cli.main import main

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # the settings of the GNU C library's allocator


def run() -> None:
    """Savings of a second or so in every command, which a library could not make on its caller's behalf."""
    gc.set_threshold(1_000_000)  # the collector would otherwise walk PyTorch's many objects as they are imported
    if "batch" not in sys.argv:
        sys.modules["dask"] = sys.modules["distributed"] = None  # type: ignore[assignment]  # or xarray imports them
    _keep_freed_memory()
    status: list[int] = []
    atexit.register(_leave, status)  # first, so that it comes after the libraries' own
    try:
        main(prog_name="torchcr")
    except SystemExit as stop:
        status += [stop.code] if isinstance(stop.code, int) else []
        raise


def _leave(status: list[int]) -> None:
    """Every file is closed by now, and taking the modules apart would only keep the user waiting."""
    if status:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        os._exit(status[0])


def _keep_freed_memory() -> None:
    """Each sweep's tensors would otherwise go back to the system, and be faulted in again by the next."""
    if sys.platform == "linux" and (setting := getattr(ctypes.CDLL(None), "mallopt", None)):
        setting(_M_MMAP_THRESHOLD, 32 << 20)
        setting(_M_TRIM_THRESHOLD, 256 << 20)


if __name__ == "__main__":
    run()
