"""torchcr gof."""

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
@click.option("--by", metavar="COL", help="Test each level of this column apart. By default the site, or `group`.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
def gof(read: Callable[[], "Captures"], by: str | None, as_json: bool) -> None:
    """Test the fit of the Cormack-Jolly-Seber model to FILE.

    Prints U-CARE's Tests 3.SR, 3.SM, 2.CT and 2.CL, by group and overall, with c-hat. No model is fitted.
    """
    tests = read().goodness_of_fit(by)
    show(json.dumps(tests) if as_json else repr(tests))
