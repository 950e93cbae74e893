"""What the benchmark runs. A case writes any data that it needs, and gives the arguments of its command."""

import csv
import shlex
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import torchcr as cr
from torchcr.cli.example import MODEL, PARAMETERS
from torchcr.cli.simulate import write_study

STOPOVER = ["--arrival", MODEL.arrival, "--survival", MODEL.survival, "--capture", MODEL.capture]
PEER_SECONDS, PANEL_PEER = 20, "NumPyro, default model"
WAVES = [(0.2, 0.2, 0.55), (0.25, 3.4, 0.55), (0.25, 6.4, 0.55), (0.18, 8.3, 0.55), (0.12, 11.3, 0.55)]


class Case(NamedTuple):
    section: str
    study: str
    program: str  # "torchcr", with how it is run, or a peer's name
    arguments: Callable[[], list]
    folder: Path | None = None  # to run in
    target: float | None = None  # seconds, where the panel's peer takes `PEER_SECONDS`


def in_folder(folder: Path) -> list:
    return [folder / "captures.csv", "--occasions", folder / "occasions.csv"]


def panel(shared: Path) -> Iterator[Case]:
    """Real studies with default options. The peer comes first, since its time scales the targets."""
    peer = [shared / "peers/default_numpyro.py", "hummingbirds/captures.csv", "band", "year=2009", 5000]
    yield Case("panel", "hummingbirds-default", PANEL_PEER, lambda: peer, shared / "data")
    with (shared / "panel.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    for row in rows:
        arguments = partial(shlex.split, row["arguments"])
        yield Case("panel", row["name"], "torchcr", arguments, shared / "data", float(row["target_seconds"]))
    longer = partial(shlex.split, f"{rows[0]['arguments']} --ess 10000")
    yield Case("panel", rows[0]["name"], "torchcr to ESS 10,000", longer, shared / "data")


def from_files(shared: Path) -> Iterator[Case]:
    def case(section: str, study: str, program: str, *arguments: object, options: str = "") -> Case:
        return Case(section, study, program, lambda: [*arguments, *shlex.split(options)])

    for name in ("mallards", "mallards-sparse", "mallards-large"):
        folder = shared / "simulated" / name
        yield case("peers", name, "torchcr", *in_folder(folder), *STOPOVER)
        yield case("peers", name, "torchcr to ESS 4,000", *in_folder(folder), *STOPOVER, "--ess", 4000)
        yield case("peers", name, "NumPyro", "numpyro_stopover.py", folder, 1500)
    yield case("peers", "mallards", "JAGS", "jags_augmented.py", "stopover", shared / "simulated/mallards", 1000)
    small = {
        "voles": ("data/voles/microtus.csv", '--model closed --capture "~ caught_before + caught_last + mass"', 6000),
        "dippers": ("data/dipper/dipper_wide.csv", '--arrival "~ occasion"', 4000),
    }
    for name, (path, options, jags_draws) in small.items():
        yield case("peers", name, "torchcr", shared / path, options=options)
        yield case("peers", name, "NumPyro", "numpyro_small.py", name, shared / path, 1000)
        yield case("peers", name, "JAGS", "jags_augmented.py", name, shared / path, jags_draws)

    geese = shared / "data/multistate/geese.inp"
    yield case("peers", "geese", "torchcr", geese, options='--states --model cjs --survival "~ state"')
    yield case("peers", "geese", "NumPyro", "numpyro_multistate.py", geese, 1000)

    linked = '--intervals 0,1,0,1,0,0,0,1,0,0,0,0,1,0 --model closed --emigration "~ 1"'
    yield case("linked", "MARK's robust design", "torchcr", shared / "data/robust-design/robust.inp", options=linked)
    linked = '--id band --season year --survival "~ mass" --between-survival "~ 1"'
    yield case("linked", "ten seasons, linked", "torchcr", shared / "data/hummingbirds/captures.csv", options=linked)

    simulated = shared / "simulated"
    yield case("models", "warblers", "torchcr", simulated / "warblers/captures.csv", options="--arrival gamma-process")
    yield case("models", "mallards", "torchcr by SMC", *in_folder(simulated / "mallards"), *STOPOVER, "--method", "smc")


def simulated_here(scratch: Path) -> Iterator[Case]:
    def mallards(study: str, *options: object, animals: int = 787, days: int = 77, seasons: int = 1) -> Case:
        def arguments() -> list:
            weather = np.random.default_rng(1).normal(size=(seasons * days, 3)).round(3)
            occasions = pd.DataFrame(weather, columns=["pc1", "pc2", "pc3"])
            occasions["time"] = np.tile(np.arange(days), seasons)
            season = "season" if seasons > 1 else None
            if season:
                occasions[season] = np.repeat(1940 + np.arange(seasons), days)
            write_study(*cr.simulate(MODEL, occasions, PARAMETERS | {"N": animals}, season=season, seed=1), scratch)
            return [*in_folder(scratch), *STOPOVER, *options]

        return Case("growth", study, "torchcr", arguments)

    def closed() -> list:
        parameters = {"N": 115_000, "capture[Intercept]": -2.5, "capture[mass]": 0.05, "mass[mean]": 40, "mass[sd]": 9}
        write_study(*cr.simulate(cr.Closed(capture="~ mass"), 5, parameters, seed=1), scratch)
        return [scratch / "captures.csv", "--model", "closed", "--capture", "~ mass"]

    def warblers(animals: int) -> Case:
        def arguments() -> list:
            parameters = {"N": animals, "survival[Intercept]": -0.447, "capture[Intercept]": -1.325}
            for wave, row in enumerate(WAVES, 1):
                names = (f"arrival_group_{what}[{wave}]" for what in ("share", "mean", "sd"))
                parameters |= dict(zip(names, row, strict=True))
            write_study(*cr.simulate(cr.JollySeber(arrival=cr.GammaProcess()), 14, parameters, seed=1), scratch)
            return [*in_folder(scratch), "--arrival", "gamma-process"]

        return Case("growth", f"gamma process, N = {animals:,}", "torchcr", arguments)

    def default_model(days: int) -> Case:
        def arguments() -> list:
            parameters = {"N": min(12 * days, 40_000), "survival[Intercept]": 2.2, "capture[Intercept]": -1.4}
            parameters |= {"arrival[first]": 2, "arrival_sd[1|occasion]": 1}
            write_study(*cr.simulate(cr.JollySeber(), days, parameters, seed=1), scratch)
            return in_folder(scratch)

        return Case("growth", f"the default model, {days:,} occasions", "torchcr", arguments)

    def ten_states(family: str) -> Case:
        def arguments() -> list:
            random, states = np.random.default_rng(1), "ABCDEFGHIJ"
            parameters = {"N": 3000, "arrival[first]": 1, "survival[Intercept]": 1.5, "capture[Intercept]": 0}
            for origin in states:
                moves = zip(states.replace(origin, ""), 0.4 * random.dirichlet(np.ones(9)), strict=True)
                parameters |= {f"state_transition[{origin},{to}]": chance for to, chance in moves}
            for role in ("survival", "capture"):
                parameters |= {f"{role}[state={state}]": random.normal(0, 0.4) for state in states[1:]}
            model = cr.JollySeber(arrival="~ first", survival="~ state", capture="~ state")
            write_study(*cr.simulate(model, 30, parameters, seed=1), scratch)
            return [*in_folder(scratch), "--states", "--model", family, "--survival", "~ state", "--capture", "~ state"]

        return Case("growth", f"ten states, 30 occasions, {family}", "torchcr", arguments)

    yield from map(ten_states, ("cjs", "jolly-seber"))

    def linked(years: int) -> Case:
        def arguments() -> list:
            model = cr.RobustDesign(cr.JollySeber(arrival="~ first"), emigration="~ 1", recruitment="~ first")
            parameters = {"N_total": 1000 * years, "between_survival[Intercept]": 0.5, "emigration[Intercept]": -1.4}
            parameters |= {"recruitment[first]": 1, "arrival[first]": 1, "survival[Intercept]": 1.4}
            occasions = pd.DataFrame({"season": np.repeat(1980 + np.arange(years), 10), "time": [*range(10)] * years})
            parameters |= {"capture[Intercept]": -0.7}
            write_study(*cr.simulate(model, occasions, parameters, season="season", seed=1), scratch)
            return [*in_folder(scratch), "--season", "season", "--emigration", "~ 1"]

        return Case("linked", f"{years} linked years, {1000 * years:,} animals", "torchcr", arguments)

    yield from map(linked, (10, 30))
    yield from map(default_model, (77, 770, 4500))
    yield mallards("one season: N = 787, 77 days")
    yield from (mallards(f"N = {animals:,}", animals=animals) for animals in (7_870, 78_700))
    yield mallards("770 days", days=770)
    yield from (mallards(f"{chains} chains", "--chains", chains) for chains in (4, 64))
    yield from (mallards(f"{seasons} seasons", "--season", "season", seasons=seasons) for seasons in (8, 80))
    yield mallards("N = 50,000, 365 days", animals=50_000, days=365)
    yield from map(warblers, (2_957, 29_570))
    yield Case("growth", "closed, about 100,000 seen, one covariate", "torchcr", closed)
