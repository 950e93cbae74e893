"""What a sampler's sweeps would cost a GPU, counted on the stand-in."""

import os
from collections import Counter
from typing import NamedTuple
from unittest import mock

import torch

from tests.support.stand_in import stand_in
from torchcr.inference.target import Target
from torchcr.model.model import Model
from torchcr.ops.replay import collected_notes
from torchcr.ops.trees import map_tensors
from torchcr.run.driver import Driver
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.progress import Progress
from torchcr.run.settings import Settings


class Costs(NamedTuple):
    """For one sweep, with its population and its share of the recording."""

    launches: float
    kernels: float
    waits: float  # uploads included, since the host waits for those too
    by_line: Counter
    in_gradients: int  # waits and uploads, over all the sweeps
    notes: list[str]


def driver_on(device, spec, data, collapse=True, chains=8, saved=None):
    settings = Settings.checked(1, chains, 10_000, None, collapse, device)
    model = Model(spec, data, torch.device(device))
    return Driver(model, settings, Board(None, None, chains, None), Progress(False), saved)


@torch.no_grad()
def warmed_up(spec, data, **options):
    """A checkpoint from the CPU, where warm-up is many times quicker than on the stand-in."""
    driver = driver_on("cpu", spec, data, **options)
    while not driver.trace.draws:
        driver._advance()
    driver._log()
    return driver.checkpoint()


@torch.no_grad()
def costs_of_sweeps(spec, data, checkpoint, sweeps, settling=5, graphs=True, tool=stand_in, **options):
    """After some sweeps in which the graphs are captured. The record is flushed once in those that are counted."""
    evaluate, in_gradients = Target._as_tensors, []
    environment = mock.patch.dict(os.environ, TORCHCR_COMPILE=str(int(graphs)))
    with environment, tool() as gpu, collected_notes() as notes:

        def watched(*arguments):
            before = gpu.waits.total() + gpu.uploads.total()
            result = evaluate(*arguments)
            in_gradients.append(gpu.waits.total() + gpu.uploads.total() - before)
            return result

        driver = driver_on("cuda", spec, data, saved=map_tensors(lambda x: x.to("cuda"), checkpoint), **options)
        for _ in range(settling):
            driver._advance()
        driver._log()
        gpu.reset()
        with mock.patch.object(Target, "_as_tensors", watched):
            for _ in range(sweeps):
                driver._advance()
        driver._log()
    assert in_gradients and not gpu.errors, gpu.errors
    by_line = gpu.waits + gpu.uploads
    each = (total / sweeps for total in (gpu.launches, gpu.kernels, by_line.total()))
    return Costs(*each, by_line, sum(in_gradients), notes)
