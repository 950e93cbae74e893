"""torchcr describe."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from torchcr.cli.data_options import data_options
from torchcr.cli.output import show

if TYPE_CHECKING:
    from torchcr.data.captures import Captures


@click.command()
@data_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
def describe(read: Callable[[], "Captures"], as_json: bool) -> None:
    """Show how FILE is read and what it holds.

    Prints every choice made in reading, the counts per occasion, the m-array and each covariate's coverage.
    """
    from torchcr.data import description
    from torchcr.data.description_text import description_text

    facts = description.describe(read())
    show(json.dumps(facts) if as_json else description_text(facts))
