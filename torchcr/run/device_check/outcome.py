"""The result of one check, and how its work is timed."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch

CPU = torch.device("cpu")
Result = TypeVar("Result")


class Outcome(NamedTuple):
    passed: bool
    detail: str
    seconds: float = math.nan
    cpu_seconds: float = math.nan  # for the same work


def timed(work: Callable[[], Result], device: torch.device) -> tuple[Result, float]:
    """With its seconds, which end when the device has finished and not when it has been told what to do."""
    _finish(device)
    start, result = time.perf_counter(), work()
    _finish(device)
    return result, time.perf_counter() - start


def _finish(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
