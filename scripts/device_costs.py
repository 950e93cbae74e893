"""What one sweep of each sampler would cost a GPU, counted on the tests' stand-in. It prints the manual's table.

python scripts/device_costs.py [--lines] [NAME ...]
"""

import argparse
import runpy
import sys
import warnings
from pathlib import Path

from torchcr.cli.example import MODEL, simulated_mallards
from torchcr.run.device_check.studies import STUDIES

ROOT = Path(__file__).resolve().parents[1]
SWEEPS = 24


def cases() -> dict:
    """Each is a model, its simulated data, and whether it is collapsed."""
    sandpipers = runpy.run_path(str(ROOT / "models" / "sandpipers.py"))
    data, occasions = sandpipers["simulated"](1)
    found = {
        "mallards": (MODEL, simulated_mallards(1)[0], True),
        "sandpipers": (sandpipers["model"](occasions), data, True),
    }
    for name in ("Cormack-Jolly-Seber", "Jolly-Seber", "robust design", "multistate", "gamma process"):
        found[name] = STUDIES[name].model, STUDIES[name].data(), True
    study = STUDIES["a changing covariate"]
    return found | {"augmented": (study.model, study.data(), False)}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("names", nargs="*")
    options.add_argument("--lines", action="store_true", help="also list the lines that wait")
    arguments = options.parse_args()
    sys.path[:0] = [str(ROOT), str(ROOT / "models")]
    from tests.support.device_costs import costs_of_sweeps, warmed_up

    warnings.simplefilter("ignore")
    print("| Sweep | Launches | Kernels | Waits |\n|---|---|---|---|")
    for name, (spec, data, collapse) in cases().items():
        if name in (arguments.names or [name]):
            costs = costs_of_sweeps(spec, data, warmed_up(spec, data, collapse=collapse), SWEEPS, collapse=collapse)
            print(
                f"| {name} | {costs.launches:,.0f} | {costs.kernels:,.0f} | {costs.waits:.1f} |",
                *costs.notes,
                flush=True,
            )
            for line, count in costs.by_line.most_common() if arguments.lines else ():
                print(f"    {count / SWEEPS:6.2f}  {line}")


if __name__ == "__main__":
    main()
