"""torchcr resume."""

import click

from torchcr.cli.output import show_fit


@click.command()
@click.argument("folder", metavar="DIR")
@click.option("--draws", type=int, help="Go on to this many draws of each chain.")
@click.option("--ess", type=float, help="Go on to this effective sample size.")
@click.option("--device", help="Move the run to cpu, cuda, cuda:1, ...")
def resume(folder: str, draws: int | None, ess: float | None, device: str | None) -> None:
    """Continue the stopped run in DIR, or extend a finished one."""
    from torchcr.run import resuming

    show_fit(resuming.resume(folder, draws=draws, ess=ess, device=device), folder)
