"""The loop under every fit: it times the steps, writes checkpoints, and stops between two steps when interrupted."""

import time
from collections.abc import Callable, Iterable

from torchcr.inference.sampler import State
from torchcr.run.interrupts import Interrupts
from torchcr.run.monitor.board import Board

CHECKPOINT_SECONDS = 20.0
_SECONDS_PER_SECOND_WRITING = 20  # so a large checkpoint is written more rarely

Save = Callable[[State], None]


def run_steps(
    steps: Iterable[bool], state: State, checkpoint: Callable[[], State], board: Board, save: Save | None
) -> None:
    """Each of `steps` says whether it was the last. Their time is added to the state's "seconds".

    `save` is given a checkpoint at intervals, on an interrupt, and after the last step.
    """
    clock = time.monotonic()
    save_at = clock + CHECKPOINT_SECONDS
    with Interrupts(enabled=save is not None) as interrupts:
        for is_last in steps:
            now = time.monotonic()
            state["seconds"], clock = state["seconds"] + now - clock, now
            if save and (is_last or interrupts.received or now > save_at):
                board.flush()
                save(checkpoint())
                save_at = now + max(CHECKPOINT_SECONDS, _SECONDS_PER_SECOND_WRITING * (time.monotonic() - now))
            if interrupts.received:
                interrupts.pass_on()
