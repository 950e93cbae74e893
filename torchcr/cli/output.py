"""What the commands print."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from torchcr.run.fit import Fit


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a legacy code page cannot show every name in the data
    click.echo(text.encode(encoding, errors="backslashreplace").decode(encoding))


def show_fit(fit: "Fit", out: str | Path) -> None:
    show("\n".join([*(f"- {note}" for note in fit.notes), "", repr(fit), ""]))
    show_results_folder(out)


def show_results_folder(out: str | Path) -> None:
    show(f"Results are in {out}: open {Path(out, 'report.html')}, or read summary.csv.")
    show(f"To see the chains: tensorboard --logdir {shlex.quote(str(out))}")


def typed_command() -> str:
    """The command as the user typed it, for the run's record."""
    return shlex.join(["torchcr", *click.get_current_context().meta["arguments"]])
