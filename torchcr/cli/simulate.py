"""torchcr simulate."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchcr.cli.model_options import assignments, model_options
from torchcr.cli.output import show
from torchcr.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from torchcr.data.captures import Captures
    from torchcr.model.families import Family

_FILES = ("captures.csv", "occasions.csv", "scans.csv", "truth.csv")


@click.command()
@click.option("--out", required=True, metavar="DIR", help="The folder for captures.csv, occasions.csv and truth.csv.")
@click.option("--occasions", metavar="N|FILE", help="A number of occasions, or an occasions table.")
@click.option("--season", metavar="COL", help="The column of seasons in that table.")
@model_options
@click.option("--set", "settings", metavar="NAME=VALUE", multiple=True, help="A parameter, named as in a summary.")
@click.option("--parameters", metavar="FILE", help="Parameters from a run's summary.csv, or from a truth.csv.")
@click.option("--seed", type=int, help="The same seed gives the same data.")
@click.option("--overwrite", is_flag=True, help="Replace the files that DIR holds.")
def simulate(
    out: str,
    occasions: str | None,
    season: str | None,
    build: Callable[[], "Family"],
    settings: tuple[str, ...],
    parameters: str | None,
    seed: int | None,
    overwrite: bool,
) -> None:
    """Simulate a study from a model. With only --out, simulate the mallards of the demo.

    \b
    torchcr simulate --out sim --model closed --occasions 5 --set N=200 --set "capture[Intercept]=-1"
    """
    import torchcr
    from torchcr.cli.example import simulated_mallards
    from torchcr.run.settings import usable_seed

    if not overwrite and (taken := [name for name in _FILES if Path(out, name).exists()]):
        raise InputError(f"{Path(out, taken[0])} exists. Choose another folder, or replace it with --overwrite.")
    model, named = build(), assignments("--set", settings, "N=500")
    if occasions is not None:
        design = int(occasions) if occasions.isdecimal() else occasions
        values = named if parameters is None else _from_file(parameters, named)
        data, truth = torchcr.simulate(model, design, values, season=season, seed=seed)
    elif named or parameters or season or model != torchcr.JollySeber():
        raise InputError("Give the study's occasions with --occasions, as a number or a table.")
    else:
        data, truth = simulated_mallards(usable_seed(seed))
    write_study(data, truth, Path(out))
    totals = data.totals()
    show(f"Simulated {totals['captures']:,} captures of {totals['animals']:,} animals. The files are in {out}.")


def write_study(data: "Captures", truth: "pd.Series", folder: Path) -> None:
    from torchcr.data.export import write_csv

    frames = (data.to_frame(), data.occasions_frame(), data.scans_frame(), truth.reset_index())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, frame in zip(_FILES, frames, strict=True):
            if len(frame) or name != "scans.csv":
                write_csv(frame, folder / name)
            else:  # an overwritten study's scans would otherwise pass for this one's
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None


def _from_file(path: str, changed: dict[str, Any]) -> "pd.Series":
    import pandas as pd

    from torchcr.errors import suggest

    try:
        table = pd.read_csv(path, index_col="parameter", dtype=str)
        values = table["truth" if "truth" in table else "mean"]
    except (OSError, ValueError, KeyError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it needs the columns parameter and mean"
        raise InputError(f"Cannot read parameters from {path}: {cause}. Give a run's summary.csv.") from None
    for name in changed.keys() - set(values.index):
        raise InputError(f"--set names '{name}', which {path} lacks. {suggest(name, values.index)}")
    return pd.Series(dict(values) | changed)
