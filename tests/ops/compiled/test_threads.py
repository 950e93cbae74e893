import ctypes
import threading

import pytest
import torch

from torchcr.ops.compiled import threads


@pytest.fixture(params=["OpenMP", "a pool"])
def two_threads(request, monkeypatch):
    if request.param == "a pool":
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_the_threads_run_side_by_side_and_have_ended_on_return(two_threads):
    both, ended = threading.Barrier(2, timeout=30), []

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def meet(argument):
        both.wait()
        ended.append((argument, threading.get_ident()))

    threads.Threads(ctypes.cast(meet, ctypes.c_void_p).value)(7, 2)
    assert [argument for argument, _ in ended] == [7, 7] and len(set(ended)) == 2
