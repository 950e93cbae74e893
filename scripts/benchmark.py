"""Whole-process time, peak memory and least bulk ESS per second, of torchcr and its peers.

    python scripts/benchmark.py --shared FOLDER --peers-python PYTHON [--device cuda] [--only REGEX]

The peers are no dependencies. They need a Python with numpyro and pandas, and `jags` on the path. FOLDER holds the
reference data; without it only the growth tables, whose data are simulated here, are run. `--only` is matched against
"section/study/program". Leave the machine otherwise idle.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmark_cases import Case, from_files, simulated_here
from processes import cost_of

from torchcr.ops.diagnostics import convergence

PEERS = Path(__file__).parent / "peers"


def run_once(case: Case, arguments: list[str], seed: int, options: argparse.Namespace, out: Path) -> dict | None:
    if case.program.startswith("torchcr"):
        settings = ["--seed", str(seed), "--device", options.device, "--out", str(out), "--overwrite"]
        if not (cost := cost_of([sys.executable, "-m", "torchcr", "fit", *arguments, *settings], options.limit)):
            return None
        summary = pd.read_csv(out / "summary.csv", index_col="parameter")
        # Rows given a number of groups rest on a share of the draws, and do not decide when a run stops.
        summary = summary[~summary.index.str.contains(r"\d of \d|^arrival_density")]
        ess, r_hat = summary["ess_bulk"].min(), summary["r_hat"].max()
        total = summary.loc["N", "mean"] if "N" in summary.index else np.nan
    else:
        script, *rest = arguments
        if not (cost := cost_of([options.peers_python, str(PEERS / script), *rest, f"{out}.npz"], options.limit)):
            return None
        found = np.load(f"{out}.npz")
        draws = np.concatenate([each.reshape(*each.shape[:2], -1) for each in found.values()], 2)
        each_ess, each_r_hat = convergence(torch.tensor(draws, dtype=torch.float64))
        ess, r_hat, total = float(each_ess.min()), float(each_r_hat.max()), found["N"].mean()
    return {"s": cost.seconds, "GB": cost.gigabytes, "ESS": ess, "ESS/s": ess / cost.seconds, "R": r_hat, "N": total}


def row_of(case: Case, options: argparse.Namespace, out: Path) -> str:
    arguments, runs = list(map(str, case.arguments())), []
    for seed in range(1, options.repeats + 1):
        if not (run := run_once(case, arguments, seed, options, out)):
            return f"stopped at {options.limit:g} s"
        runs.append(run)
    middle = pd.DataFrame(runs).median().to_dict()
    return "{s:.1f} | {GB:.2f} | {ESS:,.0f} | {ESS/s:.3g} | {R:.3f} | {N:,.1f} | ".format(**middle) + str(len(runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shared", type=Path, default=os.environ.get("TORCHCR_SHARED"))
    parser.add_argument("--peers-python", help="without it the peers are left out")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", default="")
    parser.add_argument("--repeats", type=int, default=3, help="each figure is the median of so many runs")
    parser.add_argument("--limit", type=float, default=1200, help="seconds after which a run is stopped")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep each case's last run")
    options = parser.parse_args()
    available = {"NumPyro": options.peers_python, "JAGS": options.peers_python and shutil.which("jags")}
    print("| Study | Program | Seconds | GB | Least ESS | ESS/s | Largest R-hat | N | Runs |\n" + "|---" * 9 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for case in [*(from_files(options.shared) if options.shared else ()), *simulated_here(Path(scratch))]:
            if re.search(options.only, "/".join(case[:3])):
                out = Path(options.keep or scratch, re.sub(r"\W+", "-", f"{case.study} {case.program}"))
                out.parent.mkdir(parents=True, exist_ok=True)
                row = row_of(case, options, out) if available.get(case.program, True) else "not run"
                print(f"| {case.study} | {case.program} | {row} |", flush=True)


if __name__ == "__main__":
    main()
