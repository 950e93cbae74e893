"""The memory that a fit may use, and work in batches that fit in it."""

import os
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil
import torch

from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.ops.replay import note, release_graphs

BUDGET_VARIABLE = "TORCHCR_MEMORY_GB"
_BYTES_EACH = 8
_USABLE_SHARE = 0.8
_WORKING_SHARE = 0.25  # of the budget, for one batch
# On a CPU a larger batch is no faster, unless it holds so few chains that the scans' steps are small.
_ENOUGH_ON_CPU, _MOST_ON_CPU, _ENOUGH_CHAINS = 30_000_000, 120_000_000, 8
_CPU = torch.device("cpu")

Result = TypeVar("Result")


def budget(device: torch.device) -> float:
    """Bytes. On a CPU it rests on what there is and not on what is free, so that a seed repeats its draws."""
    written = os.environ.get(BUDGET_VARIABLE)
    if not written:
        return _USABLE_SHARE * _capacity(device)
    try:
        if 0 < float(written) < float("inf"):
            return 1e9 * float(written)
    except ValueError:
        pass
    raise InputError(f"{BUDGET_VARIABLE} is '{written}'. Set it to a number of gigabytes, such as 8.")


def numbers_allowed(device: torch.device) -> int:
    return int(budget(device) / _BYTES_EACH)


def require_room(numbers: float, device: torch.device, what: str, remedy: str = "") -> None:
    """Refuse work that needs more double-precision numbers at once than the budget holds."""
    if numbers > numbers_allowed(device):
        remedy = remedy or "Fit fewer seasons at once, pool the occasions, or use fewer individual covariates"
        raise InputError(
            f"{what} needs about {numbers * _BYTES_EACH / 1e9:,.2f} GB of memory, and the budget on {device} is "
            f"{budget(device) / 1e9:,.2f} GB. {remedy}; or set {BUDGET_VARIABLE} if there is more."
        )


def working_numbers(device: torch.device) -> int:
    """What one piece of work may take."""
    return int(_WORKING_SHARE * numbers_allowed(device))


def batch_size(numbers_each: int, device: torch.device = _CPU) -> int:
    at_once = working_numbers(device)
    if device.type == "cpu":
        at_once = min(at_once, max(_ENOUGH_ON_CPU, min(_ENOUGH_CHAINS * numbers_each, _MOST_ON_CPU)))
    return max(1, at_once // numbers_each)


def in_batches(values: Values, size: int) -> Iterator[Values]:
    for start in range(0, len(next(iter(values.values()))), size):
        yield {name: value[start : start + size] for name, value in values.items()}


class Chunks:
    """Does some work on so many rows at a time, and from then on on half as many if the device's memory runs out."""

    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, work: Callable[[slice], Result], rows: int) -> list[Result]:
        results: list[Result] = []
        start = 0
        while start < rows:
            size = min(self.size, rows - start)
            try:
                results.append(work(slice(start, start + size)))
                start += size
            except torch.OutOfMemoryError:
                if size == 1:
                    raise
                self.size = (size + 1) // 2
                release_graphs()
                note("The GPU's memory ran out, so fewer chains were taken at a time.")
        return results

    def of_values(self, work: Callable[[Values], Result], values: Values) -> list[Result]:
        return self(lambda rows: work({name: x[rows] for name, x in values.items()}), len(next(iter(values.values()))))


def measure_again() -> None:
    """Before a fit, since other programs take and free a GPU's memory. During one the budget stays as it was."""
    _capacity.cache_clear()


@cache
def _capacity(device: torch.device) -> int:
    if device.type == "cuda":
        try:  # what PyTorch holds in reserve is ours to use too
            unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            return torch.cuda.mem_get_info(device)[0] + unused
        except (AssertionError, RuntimeError):  # a build or a driver that cannot say
            return torch.cuda.get_device_properties(device).total_memory
    return min([psutil.virtual_memory().total, *_control_group_limits()])


def _control_group_limits() -> Iterator[int]:
    """What a container or a SLURM job is held to, under either version of Linux's control groups."""
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controller, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents) if controller in ("", "memory") else ():
            path = Path(f"/sys/fs/cgroup/{controller}{folder}", "memory.limit_in_bytes" if controller else "memory.max")
            if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
                yield int(limit)
