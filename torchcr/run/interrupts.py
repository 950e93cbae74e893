"""Stopping between sweeps, where the state is whole."""

import signal
import threading
from types import FrameType
from typing import Any, Self

GRACE_SECONDS = 2.0


class Interrupts:
    """While entered, Ctrl-C and SIGTERM wait a moment for the step to end. A second one does not wait."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._handlers: dict[int, Any] = {}
        self._timer: threading.Timer | None = None
        self.received: int | None = None

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM) if self._enabled else ():
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                self._handlers[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *exception: object) -> None:
        self._restore()

    def wait(self) -> None:
        """The step has ended in time, so its checkpoint may be written at leisure."""
        if self._timer:
            self._timer.cancel()

    def pass_on(self) -> None:
        """Do what the signal would have done."""
        number, self.received = self.received, None
        self._restore()
        if number is not None:
            signal.raise_signal(number)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        impatient, self.received = self.received is not None, number
        if impatient:
            self.pass_on()
        else:
            self._timer = threading.Timer(GRACE_SECONDS, signal.raise_signal, [number])
            self._timer.start()

    def _restore(self) -> None:
        self.wait()
        while self._handlers:
            signal.signal(*self._handlers.popitem())
