"""The report and figures of a finished run."""

import gc
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from torchcr.errors import FitWarning
from torchcr.results.record import FitData
from torchcr.results.text.answers import answers
from torchcr.run.monitor.board import Board
from torchcr.run.monitor.tags import FIGURES
from torchcr.run.storage.atomic import write_atomically
from torchcr.run.storage.folder import RunFolder

if TYPE_CHECKING:
    from torchcr.results.report.page import Report


def publish(fit: FitData, folder: RunFolder | None, board: Board | None) -> None:
    """Whatever goes wrong here is only a warning, since the fit is already safe."""
    try:
        report = write_report(fit, folder) if folder else _report(fit, "", {})
    except Exception as error:
        retry = f" `torchcr report {shlex.quote(str(folder.path))}` tries again." if folder else ""
        message = f"The report could not be written: {error!r}. The fit and its results are not affected.{retry}"
        warnings.warn(message, FitWarning, stacklevel=2)
        return
    if board:
        board.text("run/answers", "\n".join([*answers(fit), *(f"Warning: {each}" for each in fit.warnings)]))
        for place, figure in enumerate(report.figures, 1):  # in the page's order
            board.image(f"{FIGURES}/{place:02} {'check: ' * (figure.section == 'checks')}{figure.name}", figure.png)


def write_report(fit: FitData, folder: RunFolder) -> "Report":
    report = _report(fit, folder.path.resolve().name, _ways_to_repeat(fit, folder))
    write_atomically(folder.path / "report.html", lambda path: _write(path, report.html))
    return report


def _report(fit: FitData, name: str, repeat: dict[str, str]) -> "Report":
    with _without_collecting():
        from torchcr.results.report.page import build_report  # matplotlib is slow to import

        report = build_report(fit, name, repeat)
    for failure in report.failures:
        warnings.warn(f"{failure} The fit and its results are not affected.", FitWarning, stacklevel=2)
    return report


@contextmanager
def _without_collecting() -> Iterator[None]:
    """matplotlib's many small objects would set off collections that walk all of torch's, and find nothing."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _ways_to_repeat(fit: FitData, folder: RunFolder) -> dict[str, str]:
    record, ways = folder.record(), {}
    settings, command = record["settings"], record["command"]
    if command:
        seeded = any(word.partition("=")[0] == "--seed" for word in shlex.split(command))
        sentence = "The command that began the run. Give it another --out, or add --overwrite."
        ways[sentence] = command if seeded else f"{command} --seed {settings['seed']}"
    usual = {"collapse": True, "device": "cpu", "float32": False}
    options = "".join(f", {name}={value!r}" for name, value in settings.items() if value != usual.get(name))
    function = "smc" if fit.is_sequential else "fit"
    ways["In Python, from the model and the data that the run folder keeps:"] = (
        f"import torchcr as cr\n\nrun = cr.load({str(folder.path)!r})\n"
        f"fit = cr.{function}(run.model, run.data{options})"
    )
    return ways


def _write(path: Path, html: str) -> None:
    # A folder's name need not be valid Unicode.
    path.write_text(html, encoding="utf-8", errors="replace")
