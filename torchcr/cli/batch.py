"""torchcr batch."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchcr.cli.data_options import data_options
from torchcr.cli.model_options import model_options, sampling_options
from torchcr.cli.output import show

if TYPE_CHECKING:
    from torchcr.data.captures import Captures
    from torchcr.model.families import Family


@click.command()
@click.option("--out", required=True, metavar="DIR", help="Gets a run folder for each job, and results.csv.")
@click.option("--by", required=True, multiple=True, metavar="COL", help="A job for each value. May be repeated.")
@click.option("--workers", type=int, help="Local processes. By default one for each core, or for each GPU.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on, such as tcp://node1:8786.")
@click.option("--wait", default=120.0, show_default=True, help="Seconds to wait while it has no workers.")
@model_options
@sampling_options
@click.option("--overwrite", is_flag=True, help="Fit again the jobs that DIR already holds.")
@data_options
def batch(
    read: Callable[[], "Captures"],
    build: Callable[[], "Family"],
    sampling: dict[str, Any],
    out: str,
    by: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    wait: float,
    overwrite: bool,
) -> None:
    """Fit a model to each species, site or season in FILE."""
    from torchcr.run.batch.fit_many import fit_many

    where: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "wait": wait}
    try:
        table = fit_many(build(), read(), out=out, by=by, overwrite=overwrite, **where, **sampling)
    except KeyboardInterrupt:
        click.echo("Stopped. The same command, without --overwrite, goes on from here.", err=True)
        raise SystemExit(130) from None
    jobs = table.drop_duplicates("job")
    show(jobs[["job", "status"]].to_string(index=False))
    show(f"Results are in {Path(out, 'results.csv')}, and each job's report is in its own folder.")
    if (jobs["status"] == "failed").any():
        raise SystemExit(1)
