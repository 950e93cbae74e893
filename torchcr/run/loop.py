"""The loop under every fit: it times the steps, writes checkpoints, and stops between two steps when interrupted."""

import time
from collections.abc import Callable, Iterable
from itertools import chain, islice

import torch

from torchcr.inference.sampler import State
from torchcr.inference.target import compiles
from torchcr.run.interrupts import Interrupts
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.progress import Progress

CHECKPOINT_SECONDS = 20.0
_SECONDS_PER_SECOND_WRITING = 20  # so a large checkpoint is written more rarely

Save = Callable[[State], None]


def load_kernel(device: torch.device, progress: Progress) -> None:
    """Before the first gradient, so that a run which has to compile it can say so."""
    if compiles(device):
        from torchcr.ops.compiled import kernel  # Numba is slow to import

        kernel.prepare(lambda: progress.stage("Compiling for this computer, which only the first run has to do", None))


def run_steps(
    steps: Iterable[bool], state: State, checkpoint: Callable[[], State], board: Board, save: Save | None
) -> None:
    """Each of `steps` says whether it was the last. Their time is added to the state's "seconds".

    `save` is given a checkpoint at intervals, on an interrupt, and after the last step. An interrupt does not wait for
    the first step, before which there is nothing to lose, nor long for any other.
    """
    clock = time.monotonic()
    save_at = clock + CHECKPOINT_SECONDS
    steps = iter(steps)
    first = list(islice(steps, 1))
    with Interrupts(enabled=save is not None) as interrupts:
        for is_last in chain(first, steps):
            now = time.monotonic()
            state["seconds"], clock = state["seconds"] + now - clock, now
            interrupts.wait()
            if save and (is_last or interrupts.received or now > save_at):
                board.flush()
                save(checkpoint())
                save_at = now + max(CHECKPOINT_SECONDS, _SECONDS_PER_SECOND_WRITING * (time.monotonic() - now))
            if interrupts.received:
                interrupts.pass_on()
