"""Sites sampled on different occasions: against enumeration, a posterior on a grid, and simulated studies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, gammaln

import torchcr as cr
from tests.support.brute_force import Animal, Process, as_table, discrete_trait
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import resolution_at
from torchcr.model.model import Model
from torchcr.results.cautions.effort import effort_cautions
from torchcr.results.checks.detections import Detections
from torchcr.results.checks.replicates import released_again
from torchcr.results.checks.seen import SeenAnimals

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

CPU = torch.device("cpu")
STATION_CLOSED = Path(__file__).parents[1] / "readers/files/station-closed.csv"
TIMES = [0.0, 1.0, 2.0, 3.0, 4.0]
EFFORT = {"north": [1, 2, 0, 1.5, 1], "south": [0, 3, 1, 0.5, 0]}
TABLE = pd.DataFrame({"time": t, "site": site, "effort": e} for site in EFFORT for t, e in enumerate(EFFORT[site]))
SHARES = {"north": 0.6, "south": 0.4}
ANIMALS = [
    *(Animal(history, traits={"site": "north"}) for history in ("10000", "11010", "01001", "00010")),
    *(Animal(history, traits={"site": "south"}) for history in ("01100", "00110", "01000")),
    Animal("01100", traits={"site": "south"}, lost=True),
]
PARAMETERS = {"capture[Intercept]": -0.5, "survival[Intercept]": 0.9, "survival[site=south]": -0.6}
PARAMETERS |= {f"site_share[{site}]": share for site, share in SHARES.items()}


def cautions(spec, data):
    return " ".join(effort_cautions(Model(spec, data, CPU)))


@pytest.mark.parametrize("family", ["closed", "cjs", "open"])
@pytest.mark.parametrize("given_as", ["table", "dots"])
def test_likelihood_equals_enumeration(family, given_as):
    animals, slope, capture = ANIMALS, 0.0, "~ 1"
    if given_as == "table":
        animals, slope, capture = [*ANIMALS, Animal("01010")], 0.4, "~ effort"  # the last one's site is not known
        data = cr.read_captures(as_table(animals, TIMES), occasions=TABLE)
    else:
        dotted = ["".join(np.where(EFFORT[a.traits["site"]], list(a.history), ".")) for a in animals]
        columns = {"ch": dotted, "site": [a.traits["site"] for a in animals], "lost": [a.lost for a in animals]}
        data = cr.read_captures(pd.DataFrame(columns))
    spec = {
        "closed": cr.Closed(capture=capture),
        "cjs": cr.CormackJollySeber(survival="~ site", capture=capture),
        "open": cr.JollySeber(survival="~ site", capture=capture, arrival="~ 1"),
    }[family]
    process = Process(
        TIMES,
        arrival=lambda **_: np.eye(5)[0] if family == "closed" else np.full(5, 0.2),
        survival=lambda site, **_: 1.0 if family == "closed" else expit(0.9 - 0.6 * (site == "south")),
        capture=lambda t, site, **_: expit(-0.5 + slope * EFFORT[site][t]) * (EFFORT[site][t] > 0),
        traits={"site": discrete_trait(SHARES)},
        from_marking=family == "cjs",
    )
    expected = np.log([process.stays(animal).sum() for animal in animals])
    expected -= 0 if family == "cjs" else np.log1p(-process.never_seen().sum())
    if family == "cjs" and given_as == "dots":  # every site is known, and so is taken as given
        expected -= np.log([SHARES[animal.traits["site"]] for animal in animals])
    model = Model(spec, data, CPU)
    values = model.given(PARAMETERS | {"capture[effort]": slope}, torch.Generator())
    likelihood = Likelihood(model, resolution_at(model, values, 0))
    np.testing.assert_allclose(likelihood.by_animal(values)[0], expected, atol=1e-9)


def exact_closed_posterior(seen, chances, captures):
    """Mean and sd of N and of p for two sites with `chances` occasions each, with uniform p and share, and 1/N."""
    total, grid = np.arange(sum(seen), 900.0)[:, None, None], (np.arange(80) + 0.5) / 80
    p, share = grid[:, None], grid
    missed = share * (1 - p) ** chances[0] + (1 - share) * (1 - p) ** chances[1]
    log_weight = gammaln(total) - gammaln(total - sum(seen) + 1) + (total - sum(seen)) * np.log(missed)
    log_weight += seen[0] * np.log(share) + seen[1] * np.log1p(-share)
    log_weight += captures * np.log(p) + (np.dot(seen, chances) - captures) * np.log1p(-p)
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    means = {row: (x, (weight * x).sum()) for row, x in (("N", total), ("capture_probability[all]", p))}
    return {row: (mean, (weight * (x - mean) ** 2).sum() ** 0.5) for row, (x, mean) in means.items()}


@pytest.mark.parametrize("sampler", ["collapsed", "augmented", "smc"])
def test_samplers_draw_from_the_exact_posterior(sampler):
    histories = ["1000", "0100", "0010", "0001", "1100", "1010", "0101", "1101"] * 2 + ["10..", "01..", *["11.."] * 13]
    data = cr.read_captures(pd.DataFrame({"ch": histories}))
    if sampler == "smc":
        fit = cr.smc(cr.Closed(), data, seed=1, progress=False)
    else:
        fit = cr.fit(cr.Closed(), data, seed=1, chains=32, draws=100, collapse=sampler == "collapsed", progress=False)
    summary, captures = fit.summary(), "".join(histories).count("1")

    def standard_errors_off(chances):
        exact = exact_closed_posterior((16, 15), chances, captures).items()
        return max(abs(summary["mean"][row] - mean) / sd * summary["ess_bulk"][row] ** 0.5 for row, (mean, sd) in exact)

    assert standard_errors_off((4, 2)) < 4
    assert standard_errors_off((4, 4)) > 10  # as if the dots were zeros


@pytest.mark.parametrize("family", [cr.CormackJollySeber, lambda **terms: cr.JollySeber(arrival="~ 1", **terms)])
def test_simulated_animals_are_caught_only_where_there_was_effort(family):
    spec = family(survival="~ site")
    data, _ = cr.simulate(spec, TABLE, PARAMETERS | {"N": 400}, seed=1)
    caught = data.to_frame().groupby(["site", "time"]).size().index
    assert set(caught) == {(site, t) for site in EFFORT for t in range(5) if EFFORT[site][t]}
    assert cr.read_captures(data.to_frame(), occasions=data.occasions_frame()).fingerprint == data.fingerprint


def test_a_station_that_closes_is_named_and_its_effort_restores_its_survival():
    spec = cr.CormackJollySeber(survival="~ station")
    assert "'station' 'south' is never caught after occasion 2013" in cautions(spec, cr.read_captures(STATION_CLOSED))
    effort = pd.read_csv(STATION_CLOSED)[["year", "station"]].drop_duplicates()
    data = cr.read_captures(STATION_CLOSED, occasions=effort)
    assert not cautions(spec, data)
    fit = cr.fit(spec, data, seed=1, chains=16, draws=100, progress=False)
    south = fit.summary().loc["survival_probability[station=south]"]
    assert abs(south["mean"] - 0.735) < south["sd"] / 2 < 0.05


def test_replicates_are_marked_at_each_site_when_the_real_animals_were():
    effort = pd.read_csv(STATION_CLOSED)[["year", "station"]].drop_duplicates()
    model = Model(cr.CormackJollySeber(), cr.read_captures(STATION_CLOSED, occasions=effort), CPU)
    generator, real, south = torch.Generator().manual_seed(1), Detections.observed(model), model.traits[0].observed
    shares = {"station_share[north]": 1 - south.mean(), "station_share[south]": south.mean()}
    values = model.given(PARAMETERS | shares, generator)
    likelihood = Likelihood(model, resolution_at(model, values, 0))
    values = {name: value.expand(400, *value.shape[1:]) for name, value in values.items()}
    simulated = released_again(model, values, real, generator)
    assert simulated.occasion[simulated.measured["station"] == 1].max() == 3
    from_tables = SeenAnimals(likelihood, values, likelihood.tabulator(values), np.random.default_rng(1))
    one, other = simulated.count(), from_tables.released(real).count()
    assert (abs(one.mean(0) - other.mean(0)) <= 4 * np.sqrt((one.var(0) + other.var(0)) / 400)).all()


def random_captures(seed, is_sampled):
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 2, 150)
    animal, time = np.nonzero((rng.random((150, 12)) < 0.12) & ((site == 0)[:, None] | is_sampled))
    return cr.read_captures(pd.DataFrame({"id": animal, "time": time, "site": np.array(["a", "b"])[site[animal]]}))


def test_gaps_are_named_only_where_there_are_any():
    spec, time = cr.Closed(capture="~ site"), np.arange(12)
    assert "'b' is never caught before occasion 4" in cautions(spec, random_captures(1, time > 3))
    assert "'b' is never caught on occasion 1, 3, 5" in cautions(spec, random_captures(1, time % 2 == 0))
    assert not any(cautions(spec, random_captures(seed, time >= 0)) for seed in range(15))


def test_dots_that_only_pad_the_time_before_marking_are_questioned():
    data = cr.read_captures(pd.DataFrame({"ch": ["101", "100", ".11", ".10", "..1"] * 3}))
    assert "write 0 for them" in cautions(cr.Closed(), data)
    assert not cautions(cr.CormackJollySeber(), data)


def test_only_detection_can_use_what_differs_by_site():
    data = cr.read_captures(as_table(ANIMALS, TIMES), occasions=TABLE)
    with pytest.raises(cr.InputError, match="survival formula cannot use 'effort'"):
        Model(cr.CormackJollySeber(survival="~ effort"), data, CPU)
