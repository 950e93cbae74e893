"""Simulation-based calibration of every family, arrival part and sampler.

    python scripts/calibrate.py [--replicates 200] [--only REGEX]

Parameters are drawn from the prior and a study from the model. If the sampler is exact, the truth's rank among the
posterior draws is uniform. Replicates are fitted together, as seasons that share nothing, but for those of a robust
design. The exit status is 1 if a model fails, or if a planted error passes.
"""

import argparse
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from unittest.mock import patch

import calibration_linked as linked
import numpy as np
import pandas as pd
import torch
from calibration_cases import CASES, PILOT, PLANTED, Case
from scipy import stats

import torchcr as cr
from torchcr.likelihood.linked.chain import ChainTables, SeasonChain
from torchcr.likelihood.tables import Tabulator
from torchcr.model.model import Model
from torchcr.population.simulated_study import simulate_study
from torchcr.readers.read import read_occasions
from torchcr.run.simulation.parameters import Parameters
from torchcr.run.simulation.pilot import pilot_study
from torchcr.run.simulation.simulate import truth_of

FALSE_ALARM = 0.01  # for each model, shared among its tests
FEWEST, MOST = 80, 400  # N is drawn from 1/N between these, and posterior draws outside them are set aside
CHAINS = 4


def simulated(case: Case, labels: list[str], seed: int) -> tuple[cr.Captures, pd.Series]:
    is_linked, generator = isinstance(case.model, cr.RobustDesign), torch.Generator().manual_seed(seed)
    spec = replace(case.model, separate_seasons=not is_linked, priors=case.model.priors | case.extra)
    design = read_occasions(linked.design(case) if is_linked else case.design(labels), "replicate")
    pilot, covariates = pilot_study(spec, design, Parameters(PILOT))
    model = Model(spec.with_covariates(covariates), pilot, torch.device("cpu"), simulated=True)
    values = model.complete(model.space.draw(1, generator))
    totals = FEWEST + torch.multinomial(1 / torch.arange(FEWEST, MOST + 1.0), len(labels), True, generator=generator)
    data, population = simulate_study(model, values, totals.double(), generator)
    return data, truth_of(model, values, population, generator)


def ranks(case: Case, replicates: int, seed: int) -> pd.DataFrame:
    """(replicate, row), between 0 and 1, with ties broken at random."""
    labels, random = [f"r{index:03}" for index in range(replicates)], np.random.default_rng(seed)
    is_linked = isinstance(case.model, cr.RobustDesign)
    (data, truth), spec = simulated(case, labels, seed), replace(case.model, separate_seasons=not is_linked)
    options = {"seed": seed, "chains": CHAINS, "draws": case.draws, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.FitWarning)
        if case.method == "smc":
            fit = cr.smc(spec, data, **options)
        else:
            fit = cr.fit(spec, data, collapse=case.method == "default", **options)

    def named(row: str, label: str) -> str:
        if is_linked:
            return "N_total" if row == "N" else row
        return row.replace("[", f"[{label},") if "[" in row else f"{row}[{label}]"

    usual = [row for row in ("N", "stay[seen]", "stay[all]", *spec.priors) if named(row, labels[0]) in truth]
    table = {}
    for label in labels:
        total = fit.record.draws(named("N", label)) if "N" in usual else np.array(FEWEST)
        kept = (total >= FEWEST) & (total <= MOST)
        for row in dict.fromkeys([*usual, *case.rows]):
            draws, value = fit.record.draws(named(row, label))[kept], truth[named(row, label)]
            tied = np.isclose(draws, value, rtol=1e-9)
            table[label, row] = (((draws < value) & ~tied).sum() + random.random() * (tied.sum() + 1)) / (
                draws.size + 1
            )
    return pd.Series(table).unstack()


def judged(name: str, case: Case, options: argparse.Namespace) -> bool:
    """Each row's ranks are tested for a shift, and folded for a wrong width, by Kolmogorov–Smirnov."""
    batch = min(options.replicates, options.smc_batch if case.method == "smc" else options.batch)
    batch = 1 if isinstance(case.model, cr.RobustDesign) else batch
    found = pd.concat([ranks(case, batch, options.seed + index) for index in range(options.replicates // batch)])
    folded = (2 * found - 1).abs()
    p_values = pd.concat([found, folded], axis=1).apply(lambda column: stats.kstest(column, "uniform").pvalue)
    adjusted = min(1.0, p_values.min() * len(p_values))
    stay = next((row for row in found if re.fullmatch(r"stay\[(\d+,)?all]", row)), "stay[seen]")
    coverage = " | ".join(f"{(folded[row] < 0.9).mean():.0%}" if row in found else "–" for row in ("N", stay))
    print(
        f"| {name} | {len(found)} | {found.shape[1]} | {adjusted:.2g} | {p_values.idxmin()} | {coverage} |", flush=True
    )
    return bool(adjusted > FALSE_ALARM)


def planted_errors() -> Iterator[tuple[str, Case, AbstractContextManager]]:
    ever_seen, tabulate = Tabulator.ever_seen, SeasonChain.__call__

    def returning_too_often(*arguments: object) -> ChainTables:
        tables = tabulate(*arguments)
        return tables._replace(last=tables.last**1.15)

    too_low = patch.object(Tabulator, "ever_seen", lambda *arguments: 0.97 * ever_seen(*arguments))
    yield "planted error: the chance of ever being seen, 3% too low", PLANTED, too_low
    between = patch.object(SeasonChain, "__call__", returning_too_often)
    yield "planted error between seasons: the chance of never returning, to the power 1.15", linked.PLANTED, between


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--batch", type=int, default=50, help="replicates in one fit")
    parser.add_argument("--smc-batch", type=int, default=5, help="the same for SMC, whose weights multiply over them")
    parser.add_argument("--only", default="")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print("| Model | Replicates | Quantities | Adjusted p | Worst | N in 90% | Stay in 90% |\n" + "|---" * 7 + "|")
    cases = CASES | linked.CASES
    failed = [name for name, case in cases.items() if re.search(options.only, name) and not judged(name, case, options)]
    for name, case, error in planted_errors():
        if re.search(options.only, name):
            with error:
                failed += [name] * judged(name, case, options)
    print(f"Wrong verdict: {'; '.join(failed)}" if failed else "Every verdict is as it should be.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
