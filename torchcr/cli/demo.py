"""torchcr demo."""

from pathlib import Path
from typing import Any

import click

from torchcr.cli.model_options import sampling_options
from torchcr.cli.output import show, show_results_folder, typed_command
from torchcr.cli.simulate import write_study
from torchcr.errors import InputError

_SEED = 1
_COMPARED = {
    "N": "birds that came",
    "stay[seen]": "mean stay of those caught, days",
    "stay[all]": "mean stay of all, days",
    "survival[condition]": "effect of condition on staying",
}


@click.command()
@click.option("--out", default=str(Path("runs", "demo")), show_default=True, metavar="DIR", help="The run folder.")
@sampling_options
@click.option("--overwrite", is_flag=True, help="Replace the run that DIR holds. An earlier demo is always replaced.")
def demo(out: str, sampling: dict[str, Any], overwrite: bool) -> None:
    """Simulate a season of mallards, fit it, and show the estimates beside the truth."""
    from torchcr.cli.example import MODEL, simulated_mallards
    from torchcr.run.fitting import start_run
    from torchcr.run.settings import usable_seed

    sampling["seed"] = usable_seed(_SEED if sampling["seed"] is None else sampling["seed"])
    data, truth = simulated_mallards(sampling["seed"])
    totals = data.totals()
    show("Simulated mallards: {animals} birds, caught {captures:,} times in {occasions} days.".format(**totals))
    overwrite = overwrite or _holds_demo(out)
    fit = start_run(MODEL, data, sampling, out, overwrite=overwrite, progress=True, command=typed_command())
    write_study(data, truth, Path(out, "simulated"))
    table = fit.summary().loc[list(_COMPARED), ["mean", "q2.5", "q97.5"]]
    table.insert(0, "truth", truth)
    table = table.set_axis([f"{name}: {meaning}" for name, meaning in _COMPARED.items()])
    show(f"\n{table.rename(columns={'mean': 'estimate'}).to_string(float_format='{:.4g}'.format)}\n")
    show("The 95% intervals should hold the truth 19 times in 20; --seed simulates another season.")
    show_results_folder(out)


def _holds_demo(out: str) -> bool:
    from torchcr.run.storage.folder import RunFolder

    try:
        return str(RunFolder(out).record()["command"]).startswith("torchcr demo")
    except InputError:
        return False
