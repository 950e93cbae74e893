"""torchcr compare."""

from pathlib import Path

import click

from torchcr.cli.output import show
from torchcr.errors import InputError


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@click.option("--csv", "csv_path", metavar="FILE", help="Also write the table to this file.")
@click.option("--average", "average_path", metavar="FILE", help="Write the model-averaged estimates to this file.")
def compare(folders: tuple[str, ...], csv_path: str | None, average_path: str | None) -> None:
    """Rank finished runs of different models on the same data."""
    from torchcr.data.export import write_csv
    from torchcr.results.model_sets.comparison import comparison_text
    from torchcr.run import comparing
    from torchcr.run.fitting import load
    from torchcr.run.storage.atomic import write_atomically

    if repeated := [folder for folder in folders if folders.count(folder) > 1]:
        raise InputError(f"{repeated[0]} is named twice. Name each run once.")
    fits = {folder: load(folder) for folder in folders}
    table = comparing.compare(fits)
    show(comparison_text(table))
    if csv_path:
        write_atomically(Path(csv_path), lambda path: write_csv(table.reset_index(), path))
    if average_path:
        averaged = comparing.average(fits, weights=table["weight"])
        write_atomically(Path(average_path), lambda path: write_csv(averaged.reset_index(), path))
