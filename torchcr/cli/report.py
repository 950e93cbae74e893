"""torchcr report."""

import click

from torchcr.cli.output import show


@click.command()
@click.argument("folder", metavar="DIR")
def report(folder: str) -> None:
    """Write report.html again for the finished run in DIR."""
    from torchcr.run.publishing import write_report
    from torchcr.run.storage.folder import RunFolder

    run = RunFolder(folder)
    write_report(run.load(), run)
    show(f"The report is {run.path / 'report.html'}.")
