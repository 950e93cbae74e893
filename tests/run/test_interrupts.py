import signal
import time

import pytest

from torchcr.run import interrupts
from torchcr.run.loop import run_steps
from torchcr.run.monitor.board import Board


@pytest.fixture(autouse=True)
def ctrl_c_is_heeded():
    """A shell has a job in the background ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupted(step, seconds):
    """The steps that were saved, and those that ended, when Ctrl-C comes during a step that would take so long."""
    saved, ended = [], []

    def steps():
        for number in range(3):
            if number == step:
                signal.raise_signal(signal.SIGINT)
                for _ in range(int(100 * seconds)):
                    time.sleep(0.01)
            ended.append(number)
            yield number == 2

    with pytest.raises(KeyboardInterrupt):
        run_steps(steps(), {"seconds": 0}, lambda: ended[-1], Board(None, None, 1, None), saved.append)
    return saved, ended


def test_a_short_step_ends_and_is_saved():
    assert interrupted(1, 0) == ([1], [0, 1])


@pytest.mark.parametrize("step", [0, 1])
def test_a_long_step_is_not_waited_for(step, monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 0.05)
    assert interrupted(step, 60) == ([], list(range(step)))
