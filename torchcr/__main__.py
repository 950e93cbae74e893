"""The `torchcr` process, and `python -m torchcr`."""

import gc
import sys

from torchcr.cli.main import main


def run() -> None:
    """Savings of a second or so in every command, which a library could not make on its caller's behalf."""
    gc.set_threshold(200_000)  # the collector would otherwise walk PyTorch's many objects as they are imported
    if "batch" not in sys.argv:
        sys.modules["dask"] = sys.modules["distributed"] = None  # type: ignore[assignment]  # or xarray imports them
    try:
        main(prog_name="torchcr")
    finally:
        gc.freeze()  # and walk them again at exit


if __name__ == "__main__":
    run()
