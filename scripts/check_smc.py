"""The long checks of sequential Monte Carlo. Each prints its figures, and the script fails if any is out of bounds.

python scripts/check_smc.py sweep --data FOLDER voles dippers mallards warblers
python scripts/check_smc.py coverage --seasons 200
python scripts/check_smc.py choice --studies 20
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import torchcr as cr
from torchcr.model.model import Model
from torchcr.population.simulated_study import simulate_study
from torchcr.readers.read import read_occasions
from torchcr.run.simulation.parameters import Parameters
from torchcr.run.simulation.pilot import pilot_study

MOST_ERRORS = 4.5  # the largest of some hundreds of standard scores


def published(name: str, folder: Path) -> tuple[cr.JollySeber | cr.Closed, cr.Captures]:
    if name == "voles":
        model = cr.Closed(capture="~ caught_before + caught_last + mass")
        return model, cr.read_captures(folder / "data/voles/microtus.csv")
    if name == "dippers":
        return cr.JollySeber(), cr.read_captures(folder / "data/dipper/dipper.inp", groups=["Male", "Female"])
    if name == "warblers":
        return cr.JollySeber(arrival=cr.GammaProcess()), cr.read_captures(folder / "simulated/warblers/captures.csv")
    weather, own = "~ pc1 + pc2 + pc3", folder / "simulated/mallards"
    model = cr.JollySeber(arrival=weather, survival="~ condition", capture=f"{weather} + s(time)")
    return model, cr.read_captures(own / "captures.csv", occasions=own / "occasions.csv")


def against_sweep(name: str, folder: Path, seed: int, particles: int | None = None) -> Iterator[bool]:
    """The season but for its last occasion, then that as an update; the end and the middle against the sweep."""
    model, data = published(name, folder)
    labels, options = data.seasons[0].occasions, {"seed": seed, "progress": False}
    with tempfile.TemporaryDirectory() as out:
        clock = [time.process_time()]
        cr.smc(model, data, until=labels[-2], out=out, draws=particles, **options)
        clock.append(time.process_time())
        fit = cr.update(out, data, until=labels[-1], progress=False)
        clock.append(time.process_time())
    print("{}: CPU {:.0f} s, and {:.1f} s for one more occasion;".format(name, *np.diff(clock)), end=" ")
    print("log evidence {:.2f} ± {:.2f}".format(*fit.log_evidence), *fit.warnings, sep="\n  ")
    ours, theirs = fit.summary(), cr.fit(model, data, **options).summary()
    rows = theirs.index[(theirs["sd"] > 0) & ~theirs.index.str.startswith("arrival_density")]
    yield _agree("at the end", ours.loc[rows], theirs.loc[rows])
    for stop in (len(labels) // 2, 3 * len(labels) // 4 + 1):
        sweep = cr.fit(model, data.until([stop]), **options)
        ours = fit.in_season[fit.in_season["occasion"] == labels[stop - 1]].set_index("quantity")
        yield _agree_in_season(f"after occasion {stop}", ours, sweep, stop, fit.sample_stats["lp"].size)


def _agree(when: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> bool:
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (ours, theirs)))
    apart, ratio = ((ours["mean"] - theirs["mean"]) / error).abs(), ours["sd"] / theirs["sd"]
    print(
        f"  {when}: {len(apart)} means differ by {np.sqrt((apart**2).mean()):.2f} standard errors (root mean square), "
        f"at most {apart.max():.1f} ({apart.idxmax()}); sd ratios {ratio.quantile(0.05):.2f} to "
        f"{ratio.quantile(0.95):.2f} (5% to 95%); least ESS {ours['ess_bulk'].min():.0f}"
    )
    return bool(apart.max() < MOST_ERRORS and abs(np.log(ratio.median())) < 0.1)


def _agree_in_season(when: str, ours: pd.DataFrame, sweep: cr.Fit, stop: int, particles: int) -> bool:
    """By the share of the sweep's draws below each quantile, since early on N has no stable mean."""
    draws = {"N": sweep.posterior["N"]}
    if "present" in sweep.posterior:
        draws["present"] = sweep.posterior["present"][..., stop - 1]
        draws["arrived"] = sweep.posterior["arrivals"][..., :stop].sum("occasion")
    levels, worst = np.array([0.05, 0.5, 0.95]), 0.0
    for quantity, each in draws.items():
        points, each = ours.loc[quantity, ["q5", "q50", "q95"]].to_numpy(float), each.to_numpy().reshape(-1, 1)
        outside = np.maximum((each < points).mean(0) - levels, levels - (each <= points).mean(0))
        worst = max(worst, (outside / np.sqrt(levels * (1 - levels) * (2 / particles + 1 / 1000))).max())
        print(f"  {when}: {quantity} {points}, by the sweep {np.quantile(each, levels).round()}")
    return worst < MOST_ERRORS


def coverage(seasons: int, seed: int) -> Iterator[bool]:
    """Each season draws its parameters from the priors, so that exact intervals cover exactly as often as they say.

    An interval of whole numbers covers more than 90% with its ends and less without them.
    """
    normal, occasions = dist.Normal, 8
    priors = {"survival[Intercept]": normal(1.2, 0.5), "capture[Intercept]": normal(-0.5, 0.5)}
    priors |= {"capture[wind]": normal(0.0, 0.5), "arrival[time]": normal(0.0, 0.2)}
    spec = cr.JollySeber(arrival="~ time", capture="~ wind", priors=priors, separate_seasons=True)
    random, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    table = pd.DataFrame([(s, t, random.normal()) for s in range(seasons) for t in range(occasions)])
    design = read_occasions(table.set_axis(["replicate", "time", "wind"], axis=1), "replicate")
    model = Model(spec, pilot_study(spec, design, Parameters({}))[0], torch.device("cpu"))
    totals = torch.tensor(np.exp(random.uniform(np.log(100), np.log(1000), seasons)).round())  # 1/N, over a range
    data, population = simulate_study(model, model.complete(model.space.draw(1, generator)), totals, generator)
    arrived = sum(cohort.tally(cohort.arrival, occasions) for cohort in (population.seen, population.unseen)).cumsum(2)[
        0
    ]
    truth = {
        "present": (population.seen.present(occasions) + population.unseen.present(occasions))[0],
        "arrived": arrived,
    }
    truth["N"] = totals[:, None].expand(-1, occasions)
    found = cr.smc(spec, data, until=occasions - 1, seed=seed, chains=4, draws=100, progress=False).in_season
    for quantity, rows in found.groupby("quantity"):
        season, occasion = (rows[name].astype(int).to_numpy() for name in ("season", "occasion"))
        true = truth[str(quantity)].numpy()[season, occasion]
        low, high = rows["q5"], rows["q95"]
        covered = (((low <= true) & (true <= high)).astype(float) + ((low < true) & (true < high))) / 2
        by_season = covered.groupby(season).mean()
        print(f"{quantity}: 90% intervals cover {covered.mean():.1%} ± {by_season.sem():.1%} of {len(rows)}", end="; ")
        print("by occasion", *(f"{share:.0%}" for share in covered.groupby(occasion).mean()))
        yield abs(covered.mean() - 0.9) < 3 * by_season.sem()


def choice(studies: int, seed: int) -> Iterator[bool]:
    """Wind has a clear effect on capture, and noise has none."""
    random, formulas = np.random.default_rng(seed), {"none": "~ 1", "true": "~ wind", "useless": "~ wind + noise"}
    models = {name: cr.JollySeber(arrival="~ first", capture=formula) for name, formula in formulas.items()}
    truth = {
        "N": 300,
        "arrival[first]": 1,
        "survival[Intercept]": 1.4,
        "capture[Intercept]": -0.3,
        "capture[wind]": -0.7,
    }
    choices = []
    for study in range(seed, seed + studies):
        occasions = pd.DataFrame({"time": range(8), "wind": random.normal(size=8), "noise": random.normal(size=8)})
        data, _ = cr.simulate(models["true"], occasions, truth, seed=study)
        table = cr.compare({name: cr.smc(m, data, seed=study, draws=64, progress=False) for name, m in models.items()})
        choices.append({column: table[column].idxmax() for column in ("preferred", "elpd_loo", "log_evidence")})
    counts = pd.DataFrame(choices).apply(pd.Series.value_counts).fillna(0).astype(int)
    print(counts.to_string())
    yield bool((counts.loc["true", ["preferred", "log_evidence"]] >= 0.85 * studies).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    checks = parser.add_subparsers(dest="check", required=True)
    sweep = checks.add_parser("sweep")
    sweep.add_argument("--data", type=Path, required=True, help="the folder of reference data")
    sweep.add_argument("names", nargs="+", choices=["voles", "dippers", "mallards", "warblers"])
    sweep.add_argument("--draws", type=int, help="particles in each run")
    checks.add_parser("coverage").add_argument("--seasons", type=int, default=200)
    checks.add_parser("choice").add_argument("--studies", type=int, default=20)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", cr.FitWarning)
    if asked.check == "sweep":
        passed = [each for name in asked.names for each in against_sweep(name, asked.data, asked.seed, asked.draws)]
    else:
        passed = list(
            coverage(asked.seasons, asked.seed) if asked.check == "coverage" else choice(asked.studies, asked.seed)
        )
    sys.exit(0 if all(passed) else "A check failed.")


if __name__ == "__main__":
    main()
