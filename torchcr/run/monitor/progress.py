"""A fit's progress on standard error: a bar on a terminal, and a few plain lines anywhere else."""

import os
import sys
from contextlib import suppress
from time import monotonic
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress

_FIRST_LINE_AFTER_SECONDS = 15.0
_MOST_SECONDS_BETWEEN_LINES = 3600.0


class Progress:
    """A context manager showing one stage at a time. When not `enabled` it shows nothing."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._bar: rich.progress.Progress | None = None
        self._description = ""
        self._total: float | None = None
        self._first: tuple[float, float] | None = None  # the time and the amount of the stage's first update
        self._last_line_at = monotonic()
        self._seconds_between_lines = _FIRST_LINE_AFTER_SECONDS

    def __enter__(self) -> Self:
        if self._enabled and _is_terminal():
            self._bar = _make_bar()
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            with suppress(OSError):  # the terminal may have gone during a long fit
                self._bar.stop()
            self._bar = None

    def stage(self, description: str, total: float | None) -> None:
        """Begin a stage that is done at `total`, or None if its length is unknown."""
        is_new = description != self._description
        self._description, self._total, self._first = description, total, None
        if self._bar is not None:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            with suppress(OSError):
                self._bar.add_task(description, total=total, detail="")
        elif is_new:
            self._print(description)

    def update(self, completed: float, detail: str = "", total: float | None = None) -> None:
        """Say how much of the stage is done, and its `total` if that has changed, as an estimate can."""
        self._total = total or self._total
        self._first = self._first or (monotonic(), completed)
        detail = "; ".join(filter(None, [self._time_left(completed), detail]))
        if self._bar is not None:
            for task in self._bar.task_ids:
                self._bar.update(task, completed=completed, total=self._total, detail=detail)
        elif monotonic() - self._last_line_at >= self._seconds_between_lines:
            # Doubling the wait keeps the log of a long job short, yet shows that the job is alive.
            self._seconds_between_lines = min(2 * self._seconds_between_lines, _MOST_SECONDS_BETWEEN_LINES)
            # A detail has the count in its own words.
            amount = f"{min(completed / self._total, 1):.0%}" if self._total else "" if detail else f"{completed:g}"
            self._print(f"{self._description}: {', '.join(filter(None, [amount, detail]))}")

    def _time_left(self, completed: float) -> str:
        """At the pace since the stage's first update, which in a resumed run is not its beginning."""
        if not (self._total and self._first and self._first[1] < completed < self._total):
            return ""
        seconds = (monotonic() - self._first[0]) * (self._total - completed) / (completed - self._first[1])
        return f"about {seconds:.0f} s left" if seconds < 100 else f"about {seconds / 60:.0f} min left"

    def _print(self, line: str) -> None:
        self._last_line_at = monotonic()
        if self._enabled and sys.stderr is not None:
            with suppress(OSError, ValueError):  # a closed stream must not end the fit
                print(line, file=sys.stderr, flush=True)


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):  # standard error is absent or closed
        return False


def _make_bar() -> "rich.progress.Progress":
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False),
        console=Console(file=sys.stderr, markup=False, emoji=False, highlight=False),
        refresh_per_second=4,
        transient=True,
        redirect_stdout=False,  # rich would send the caller's output to standard error
    )
