"""torchcr update."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from torchcr.cli.data_options import data_options
from torchcr.cli.output import show_fit

if TYPE_CHECKING:
    from torchcr.data.captures import Captures


@click.command()
@click.argument("folder", metavar="DIR")
@click.option("--until", metavar="OCCASION", help="The last occasion sampled so far; later ones are planned.")
@data_options
def update(folder: str, read: Callable[[], "Captures"], until: str | None) -> None:
    """Add new occasions to the --method smc run in DIR. FILE holds all the captures so far."""
    from torchcr.run.sequential import fitting as sequential

    show_fit(sequential.update(folder, read(), until=until), folder)
