"""Runs a few jobs that release the GIL side by side."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Job = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Threads:
    """PyTorch's OpenMP threads spin for milliseconds after each operation, and would share a core with any others.

    So where cores are scarce, the jobs go to those threads themselves. Elsewhere they have a pool of their own.
    """

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None

    def __call__(self, run: Callable[[int], None], jobs: int) -> None:
        threads = torch.get_num_threads()
        if jobs == 1:
            run(0)
        elif 2 * jobs >= threads and _openmp_parallel():
            _on_openmp(run, jobs, threads)
        else:
            self._pool = self._pool or ThreadPoolExecutor(threads)
            others = [self._pool.submit(run, job) for job in range(1, jobs)]
            run(0)
            for other in others:
                other.result()


def _on_openmp(run: Callable[[int], None], jobs: int, threads: int) -> None:
    waiting, errors = iter(range(jobs)), []

    def work(_: object) -> None:
        try:
            for job in waiting:
                run(job)
        except BaseException as error:  # which ctypes would print and drop
            errors.append(error)

    _openmp_parallel()(_Job(work), None, threads, 0)
    for error in errors:
        raise error


@cache
def _openmp_parallel() -> Any:
    """The entry to a parallel region of GNU OpenMP, where PyTorch has loaded a library that has it."""
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes, parallel.restype = [_Job, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel
