"""What the default fit makes of animals that do not obey its model.

    python scripts/robustness.py [--replicates 100] [--only REGEX]

A case passes if the 90% intervals of N, the stay and each slope cover the truth in at least 80% of its studies, or if a
warning names the true cause in at least 80%. Over the sound cases, at most 5% of the studies may draw a warning of any
of these kinds. The exit status is 1 if any of that fails.
"""

import argparse
import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import robustness_studies as studies

import torchcr as cr

SHAPE, ERROR = "the check '(skewness|kurtosis) of", "has measurement error"
TRANSIENTS = "check (for transients|'transients' fails)"
ANY_CAUSE = (
    f"does not fit|{TRANSIENTS}|{ERROR}|changes between captures|is far from all|leans on the prior|unit of time"
)
LEAST_SHARE, MOST_FALSE_ALARMS = 0.8, 0.05


class Case(NamedTuple):
    study: Callable
    model: object
    cause: str = ""  # what a warning must say; none for sound data, which the model fits


def closed(capture):
    return cr.Closed(capture=capture)


def stopover(survival, **covariates):
    return cr.JollySeber(arrival="~ first", survival=survival, covariates=covariates)


CASES = {
    "closed, sexes 0 sd apart": Case(partial(studies.sexes_apart, distance=0), closed("~ mass + sex")),
    "closed, sexes 2 sd apart": Case(partial(studies.sexes_apart, distance=2), closed("~ mass + sex")),
    "closed, sexes 4 sd apart": Case(partial(studies.sexes_apart, distance=4), closed("~ mass + sex")),
    "closed, mass and wing, r = 0.5": Case(partial(studies.correlated, correlation=0.5), closed("~ mass + wing")),
    "closed, mass and wing, r = 0.9": Case(partial(studies.correlated, correlation=0.9), closed("~ mass + wing")),
    "closed, skewed mass": Case(studies.skewed, closed("~ mass"), SHAPE),
    "closed, bimodal mass": Case(studies.bimodal, closed("~ mass"), SHAPE),
    "closed, integer fat scores": Case(studies.fat_scores, closed("~ fat"), SHAPE),
    "closed, wing with measurement error": Case(studies.remeasured, closed("~ wing"), ERROR),
    "open, sexes 4 sd apart": Case(partial(studies.stopover_of_sexes, distance=4), stopover("~ mass + sex")),
    "open, refuelling": Case(studies.refuelling, stopover("~ mass"), "ou:arrival"),
    "open, refuelling, with ou:arrival": Case(studies.refuelling, stopover("~ mass", mass="ou:arrival")),
    "open, no transients": Case(partial(studies.transients, share=0.0), stopover("~ 1")),
    "open, 40% transients": Case(partial(studies.transients, share=0.4), stopover("~ 1"), TRANSIENTS),
    "open, age classes": Case(studies.age_classes, stopover("~ stage"), "ageing:J,A"),
    "open, age classes, with ageing:J,A": Case(studies.age_classes, stopover("~ stage", stage="ageing:J,A")),
}


def one_study(case: Case, seed: list[int], options: argparse.Namespace) -> dict[str, bool]:
    table, truth = case.study(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.FitWarning)
        fit = cr.fit(case.model, cr.read_captures(table), seed=seed[-1], chains=4, draws=options.draws, progress=False)
    found = {"warned": any(re.search(case.cause or ANY_CAUSE, warning) for warning in fit.warnings)}
    for row in [row for row in truth if row in fit.summary().index]:
        low, high = np.quantile(fit.record.draws(row), [0.05, 0.95])
        found[row] = bool(low <= truth[row] <= high)
    if options.verbose:
        print(found, *fit.warnings, sep="\n  ", file=sys.stderr)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--draws", type=int, default=100, help="of each of four chains")
    parser.add_argument("--only", default="")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="show each study's warnings")
    options = parser.parse_args()
    print("| Study | Sound | Replicates | N | Stay | Slopes | Warned | Verdict |\n" + "|---" * 8 + "|")
    failed, false_alarms = False, []
    for number, (name, case) in enumerate(CASES.items()):
        if not re.search(options.only, name):
            continue
        found = pd.DataFrame(one_study(case, [options.seed, number, k], options) for k in range(options.replicates))
        false_alarms += [] if case.cause else list(found["warned"])
        covered = found.mean()
        warned = covered.pop("warned")
        verdict = "covers" if covered.min() >= LEAST_SHARE else "warns" if case.cause and warned >= LEAST_SHARE else ""
        failed |= not verdict
        kinds = ("N", "stay", ("capture", "survival"))
        cells = [", ".join(f"{x:.0%}" for row, x in covered.items() if row.startswith(kind)) for kind in kinds]
        row = [name, "no" if case.cause else "yes", str(len(found)), *cells, f"{warned:.0%}", verdict or "**fails**"]
        print(f"| {' | '.join(row)} |", flush=True)
    print(f"{sum(false_alarms)} of the {len(false_alarms)} sound studies drew a warning.")
    return failed or sum(false_alarms) > MOST_FALSE_ALARMS * len(false_alarms)


if __name__ == "__main__":
    sys.exit(main())
