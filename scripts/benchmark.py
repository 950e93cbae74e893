"""Whole-process time, peak memory and least bulk ESS per second, of torchcr and its peers.

    python scripts/benchmark.py --shared FOLDER --peers-python PYTHON [--device cuda] [--only REGEX]

The peers are no dependencies. They need a Python with numpyro and pandas, and `jags` on the path. FOLDER holds the
reference data; without it only the growth tables, whose data are simulated here, are run. `--only` is matched against
"section/study/program". The panel's targets are scaled by its peer's best time in the same run. Leave the
machine otherwise idle.
"""

import argparse
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmark_cases import PANEL_PEER, PEER_SECONDS, Case, from_files, panel, simulated_here
from processes import Cost, cost_of

from torchcr.ops.diagnostics import convergence

PEERS = Path(__file__).parent / "peers"


def run_torchcr(case: Case, arguments: list[str], seed: int, options: argparse.Namespace, out: Path) -> dict | None:
    settings = ["--seed", str(seed), "--device", options.device, "--out", str(out), "--overwrite"]
    cost = cost_of([sys.executable, "-m", "torchcr", "fit", *arguments, *settings], options.limit, case.folder)
    if not cost:
        return None
    summary = pd.read_csv(out / "summary.csv", index_col="parameter")
    # Rows given a number of groups rest on a share of the draws, and do not decide when a run stops.
    summary = summary[~summary.index.str.contains(r"\d of \d|^arrival_density")]
    warnings = json.loads((out / "run.json").read_text(encoding="utf-8"))["fit"]["warnings"]
    converged = not any(re.search("not converged|diverged", warning) for warning in warnings)
    total = summary.loc["N", "mean"] if "N" in summary.index else np.nan
    return figures(cost, summary["ess_bulk"].min(), summary["r_hat"].max(), total) | {"converged": converged}


def run_peer(case: Case, arguments: list[str], seed: int, options: argparse.Namespace, out: Path) -> dict | None:
    script, *rest = arguments
    if case.program == PANEL_PEER:  # it prints its own figures
        cost = cost_of([options.peers_python, *arguments], options.limit, case.folder)
        found = cost and re.search(r"N ([\d.]+) .* least ESS (\d+), R-hat ([\d.]+)", cost.output)
        return found and figures(cost, float(found[2]), float(found[3]), float(found[1]))
    if not (cost := cost_of([options.peers_python, str(PEERS / script), *rest, f"{out}.npz"], options.limit)):
        return None
    found = np.load(f"{out}.npz")
    draws = np.concatenate([each.reshape(*each.shape[:2], -1) for each in found.values()], 2)
    ess, r_hat = convergence(torch.tensor(draws, dtype=torch.float64))
    return figures(cost, float(ess.min()), float(r_hat.max()), found["N"].mean() if "N" in found else np.nan)


def figures(cost: Cost, ess: float, r_hat: float, total: float) -> dict:
    return {"s": cost.seconds, "GB": cost.gigabytes, "ESS": ess, "ESS/s": ess / cost.seconds, "R": r_hat, "N": total}


def runs_of(case: Case, options: argparse.Namespace, out: Path) -> pd.DataFrame | None:
    """A row for each seed, or None if one was stopped at the time limit."""
    arguments, runs = list(map(str, case.arguments())), []
    run_once = run_torchcr if case.program.startswith("torchcr") else run_peer
    for seed in range(options.seed, options.seed + options.repeats):
        if not (run := run_once(case, arguments, seed, options, out)):
            return None
        runs.append(run)
    return pd.DataFrame(runs)


def row_of(runs: pd.DataFrame, target: float) -> str:
    middle = runs.median().to_dict() | {"slowest": runs["s"].max(), "target": target, "GB": runs["GB"].max()}
    count = f"{runs['converged'].sum()} of {len(runs)}" if "converged" in runs else len(runs)
    row = "{s:.1f} | {slowest:.1f} | {target:.0f} | {GB:.2f} | {ESS:,.0f} | {ESS/s:.3g} | {R:.3f} | {N:,.1f}"
    return f"{row.format(**middle).replace('nan', '')} | {count}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shared", type=Path, default=os.environ.get("TORCHCR_SHARED"))
    parser.add_argument("--peers-python", help="without it the peers are left out")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", default="")
    parser.add_argument("--repeats", type=int, default=3, help="each figure is the median of so many runs")
    parser.add_argument("--seed", type=int, default=1, help="of the first run")
    parser.add_argument("--limit", type=float, default=1200, help="seconds after which a run is stopped")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep each case's last run")
    options = parser.parse_args()
    python, shared = options.peers_python, options.shared and Path(options.shared).resolve()
    available = {"NumPyro": python, PANEL_PEER: python, "JAGS": python and shutil.which("jags")}
    columns = "Study | Program | Seconds | Slowest | Target | GB | Least ESS | ESS/s | Largest R-hat | N | Converged"
    print(f"| {columns} |\n" + "|---" * 11 + "|")
    scale = np.nan
    with tempfile.TemporaryDirectory() as scratch:
        for case in [*((*panel(shared), *from_files(shared)) if shared else ()), *simulated_here(Path(scratch))]:
            if not re.search(options.only, "/".join(case[:3])):
                continue
            out = Path(options.keep or scratch, re.sub(r"\W+", "-", f"{case.study} {case.program}")).resolve()
            out.parent.mkdir(parents=True, exist_ok=True)
            if not available.get(case.program, True):
                row = "not run"
            elif (runs := runs_of(case, options, out)) is None:
                row = f"stopped at {options.limit:g} s"
            else:
                scale = runs["s"].min() / PEER_SECONDS if case.program == PANEL_PEER else scale
                row = row_of(runs, scale * (case.target or np.nan))
            print(f"| {case.study} | {case.program} | {row} |", flush=True)


if __name__ == "__main__":
    main()
