"""torchcr compare."""

import click

from torchcr.cli.output import show
from torchcr.errors import InputError


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@click.option("--csv", "csv_path", metavar="FILE", help="Also write the table to this file.")
def compare(folders: tuple[str, ...], csv_path: str | None) -> None:
    """Rank finished runs of different models on the same data."""
    from torchcr.results import comparison
    from torchcr.run.storage.folder import RunFolder

    if repeated := [folder for folder in folders if folders.count(folder) > 1]:
        raise InputError(f"{repeated[0]} is named twice. Name each run once.")
    table = comparison.compare({folder: RunFolder(folder).load() for folder in folders})
    show(comparison.comparison_text(table))
    if csv_path:
        from pathlib import Path

        from torchcr.data.export import write_csv
        from torchcr.run.storage.atomic import write_atomically

        write_atomically(Path(csv_path), lambda path: write_csv(table.reset_index(), path))
