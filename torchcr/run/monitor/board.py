"""A fit's traces and diagnostics in TensorBoard."""

import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Concatenate, ParamSpec

import numpy as np

from torchcr.errors import FitWarning
from torchcr.run.monitor.event_file import EventFile
from torchcr.run.monitor.tags import pooled_tag, trace_tag

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_Arguments = ParamSpec("_Arguments")
_POOLED_RUN, _BAND_RUNS = "pooled", ("rest-lowest", "rest-highest")
_TRACED_CHAINS = 3


def _while_logging(
    method: Callable[Concatenate["Board", _Arguments], None],
) -> Callable[Concatenate["Board", _Arguments], None]:
    """Skip the method when nothing is logged, and let its failure end the logging rather than the fit."""

    @wraps(method)
    def guarded(board: "Board", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        if not board._is_logging:
            return
        try:
            method(board, *args, **kwargs)
        except Exception as error:
            board._is_logging = False
            message = f"TensorBoard logging stopped: {error}. The fit and its results are not affected."
            warnings.warn(message, FitWarning, stacklevel=2)

    return guarded


class Board:
    """Logs to the user's `writer` if there is one, otherwise under `folder`, and with neither does nothing.

    Under `folder/tensorboard` the first few chains are runs (`chain-1`, ...), so that their traces overlay, and two
    more runs bound the rest (`rest-lowest`, `rest-highest`). The run `pooled` has what is of all chains. A writer is a
    single run: there traces are tagged `tag/chain-1`, ... and overlay in the Custom Scalars tab. What an earlier
    process logged from `resume_step` on is replaced.
    """

    def __init__(
        self, folder: Path | None, writer: "SummaryWriter | None", chains: int, resume_step: int | None = None
    ) -> None:
        self._writer = writer
        # The band takes two lines, so it would save nothing on fewer than three chains.
        self._traced = chains if chains <= _TRACED_CHAINS + 2 else _TRACED_CHAINS
        self._chain_runs = [f"chain-{chain + 1}" for chain in range(self._traced)]
        self._chain_runs += _BAND_RUNS if self._traced < chains else ()
        self._files: dict[str, EventFile] = {}
        self._overlaid_names: list[str] = []
        self._latest_step = resume_step or 0
        self._has_skipped_histogram = False
        self._is_logging = folder is not None or writer is not None
        self._start(folder, resume_step)

    @_while_logging
    def traces(self, first_step: int, names: Sequence[str], values: np.ndarray) -> None:
        """Log `values` (step, chain, name) at consecutive steps."""
        from torchcr.run.monitor import events

        names, lines = [trace_tag(name) for name in names], list(values[:, : self._traced].swapaxes(0, 1))
        if (rest := values[:, self._traced :]).shape[1]:
            lines += [np.fmin.reduce(rest, 1), np.fmax.reduce(rest, 1)]
        for run, trace in zip(self._chain_runs, lines, strict=True):
            tags = names if self._writer is None else [f"{name}/{run}" for name in names]
            self._write(events.scalars(first_step, tags, trace), run)
        self._latest_step = max(self._latest_step, first_step + len(values) - 1)
        if self._writer is not None and (new := [name for name in names if name not in self._overlaid_names]):
            self._overlaid_names += new
            self._write([events.overlay_layout(self._latest_step, self._overlaid_names)])

    @_while_logging
    def diagnostics(self, step: int, values: Mapping[str, float]) -> None:
        """Log figures that describe all chains together, by name."""
        from torchcr.run.monitor import events

        numbers = np.array([[float(value) for value in values.values()]])
        self._write(events.scalars(step, [pooled_tag(name) for name in values], numbers))

    @_while_logging
    def text(self, tag: str, text: str) -> None:
        """Log text, which shows as it is written, with long lines wrapped."""
        from torchcr.run.monitor import events

        lines = [
            textwrap.fill(line, 110, subsequent_indent="    ", break_on_hyphens=False) for line in text.split("\n")
        ]
        self._write([events.text(self._latest_step, tag, "\n".join(lines))])

    def describe(self, model: object, data: object, settings: object) -> None:
        """Log what is being fitted to what, and how."""
        for tag, each in (("model", model), ("data", data), ("settings", settings)) if self._is_logging else ():
            self.text(f"run/{tag}", repr(each))

    @_while_logging
    def histograms(self, step: int, names: Sequence[str], values: np.ndarray) -> None:
        """Log the finite draws among `values` (draw, name), tagged `posterior/name`."""
        from torchcr.run.monitor import events

        finite = {name: draws[np.isfinite(draws)] for name, draws in zip(names, values.T.astype(float), strict=True)}
        self._write([events.histograms(step, {f"posterior/{name}": x for name, x in finite.items() if len(x)})])
        skipped = [name for name, draws in finite.items() if not len(draws)]
        if skipped and not self._has_skipped_histogram:
            self._has_skipped_histogram = True
            message = f"TensorBoard has no histogram of {', '.join(skipped)} at step {step}: no draw is finite."
            warnings.warn(message, FitWarning, stacklevel=3)

    @_while_logging
    def image(self, tag: str, png_bytes: bytes) -> None:
        """Log a PNG, at the latest step traced."""
        from torchcr.run.monitor import events

        self._write([events.image(self._latest_step, tag, png_bytes)])

    @_while_logging
    def flush(self) -> None:
        """Flush the user's writer. Files under a folder are never behind."""
        if self._writer is not None:
            self._writer.flush()

    def close(self) -> None:
        """Flush and stop logging. The user's writer stays open."""
        self.flush()
        self._is_logging = False

    @_while_logging
    def _start(self, folder: Path | None, resume_step: int | None) -> None:
        from torchcr.run.monitor import events

        if self._writer is None and folder is not None:
            for run in [*self._chain_runs, _POOLED_RUN]:
                self._files[run] = EventFile(folder / "tensorboard" / run)
                self._write([events.file_version(), *events.restart(resume_step or 0)], run)
        elif resume_step is not None:
            self._write(events.restart(resume_step))

    def _write(self, serialised: Sequence[bytes], run: str = _POOLED_RUN) -> None:
        from torchcr.run.monitor import events

        if self._writer is None:
            self._files[run].append(serialised)
        elif self._writer.file_writer is None:
            raise ValueError("the SummaryWriter is closed")
        else:
            for event in serialised:
                self._writer.file_writer.add_event(events.parse(event))
