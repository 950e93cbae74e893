"""Runs a C function on a few threads side by side."""

import ctypes
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Threads:
    """PyTorch's OpenMP threads spin for milliseconds after each operation, and would share a core with any others.

    So where cores are scarce, the work goes to those threads themselves. Elsewhere it has a pool of its own.
    """

    def __init__(self, address: int) -> None:
        self._function = _Function(address)
        self._pool: ThreadPoolExecutor | None = None

    def __call__(self, argument: int, least: int) -> None:
        """Call the function on `least` threads or more, and return when all have ended."""
        threads = torch.get_num_threads()
        if least == 1:
            self._function(argument)
        elif 2 * least >= threads and _openmp_parallel():
            _openmp_parallel()(self._function, argument, threads, 0)
        else:
            self._pool = self._pool or ThreadPoolExecutor(threads)
            try:
                others = [self._pool.submit(self._function, argument) for _ in range(1, least)]
                self._function(argument)
                wait(others)
            except BaseException:  # an interrupt must not free memory that they are still writing to
                pool, self._pool = self._pool, None
                pool.shutdown()
                raise


@cache
def _openmp_parallel() -> Any:
    """The entry to a parallel region of GNU OpenMP, where PyTorch has loaded a library that has it."""
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes, parallel.restype = [_Function, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel
