"""torchcr fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from torchcr.cli.data_options import data_options
from torchcr.cli.model_options import model_options, sampling_options
from torchcr.cli.output import show_fit, typed_command
from torchcr.errors import InputError

if TYPE_CHECKING:
    from torchcr.data.captures import Captures
    from torchcr.model.families import Family


@click.command()
@click.option("--out", required=True, metavar="DIR", help="The run folder, for the results.")
@model_options
@click.option("--method", type=click.Choice(["gibbs", "smc"]), default="gibbs", help="smc adds in-season estimates.")
@click.option("--until", metavar="OCCASION", help="For smc: the last occasion sampled so far; later ones are planned.")
@sampling_options
@click.option("--overwrite", is_flag=True, help="Replace the run that DIR holds.")
@data_options
def fit(
    read: Callable[[], "Captures"],
    build: Callable[[], "Family"],
    sampling: dict[str, Any],
    out: str,
    method: str,
    until: str | None,
    overwrite: bool,
) -> None:
    """Fit a model to the captures in FILE."""
    data, model = read(), build()
    if method == "gibbs":
        from torchcr.run.fitting import start_run

        if until is not None:
            raise InputError("--until applies to --method smc. Add that, or leave it out.")
        result = start_run(model, data, sampling, out, overwrite=overwrite, progress=True, command=typed_command())
    else:
        from torchcr.run.sequential.fitting import start_smc

        if not sampling["collapse"] or sampling["float32"] or sampling["ess"] is not None:
            raise InputError("--no-collapse, --float32 and --ess do not apply to --method smc. Leave them out.")
        result = start_smc(
            model,
            data,
            seed=sampling["seed"],
            device=sampling["device"],
            runs=sampling["chains"],
            particles=sampling["draws"],
            until=until,
            out=out,
            overwrite=overwrite,
            command=typed_command(),
        )
    show_fit(result, out)
