"""A fixed value is the limit of a tight prior, in every sampler."""

import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from click.testing import CliRunner
from scipy.special import expit, logit

import torchcr as cr
from tests.results.studies import captures, closed_captures, quick_fit
from tests.support.monte_carlo import assert_same_posterior
from torchcr.cli.main import main
from torchcr.inference.kernels.polya_gamma import PolyaGammaBlock
from torchcr.model.model import Model
from torchcr.population.population import AnimalRows, Population

pytestmark = pytest.mark.filterwarnings("ignore:The data say next to nothing:torchcr.FitWarning")  # of tight priors

EFFORT, WIND = np.array([1.0, 4, 2, 6, 1, 3]), np.array([3.0, 1, 4, 1, 5, 2])
OCCASIONS = pd.DataFrame({"time": range(1, 7), "effort": EFFORT, "wind": WIND})
FORMULAS = {"arrival": "~ first", "survival": "~ I(time == 2)", "capture": "~ wind + offset(log(effort))"}
SAMPLERS = {
    "collapsed": lambda model, data: cr.fit(model, data, seed=1, progress=False),
    "augmented": lambda model, data: cr.fit(model, data, seed=1, collapse=False, progress=False),
    "smc": lambda model, data: cr.smc(model, data, seed=1, progress=False),
}


@pytest.fixture(scope="module")
def data():
    def capture(t, **_):
        return expit(-0.5 - 0.2 * WIND[t] + np.log(EFFORT[t]))

    return cr.read_captures(captures(animals=200, occasions=6, capture=capture)[0], occasions=OCCASIONS)


@pytest.fixture(scope="module")
def tight(data):
    priors = {"capture[wind]": dist.Normal(-0.3, 1e-3), "survival[Intercept]": dist.Normal(logit(0.7), 1e-3)}
    return SAMPLERS["collapsed"](cr.JollySeber(**FORMULAS, priors=priors), data).summary()


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_fixed_value_is_the_limit_of_a_tight_prior(sampler, data, tight):
    fixed = {"capture[wind]": -0.3} | {f"survival_probability[{t}]": 0.7 for t in (1, 2, 4, 5)}
    fit = SAMPLERS[sampler](cr.JollySeber(**FORMULAS, fixed=fixed), data)
    summary = fit.summary()
    assert_same_posterior(
        summary, tight, ["N", "capture[Intercept]", "survival_probability[3]", "stay[all]", "growth[3]"]
    )
    np.testing.assert_allclose(summary.loc[list(fixed), ["q2.5", "q97.5"]].T, [list(fixed.values())] * 2, rtol=1e-12)
    assert not fit.warnings
    assert fit.priors["capture[wind]"] == "fixed at -0.3"


@pytest.mark.parametrize(
    "sampler", ["collapsed", *(pytest.param(each, marks=pytest.mark.long) for each in ("augmented", "smc"))]
)
def test_zero_and_one_are_limits_too(sampler):
    """Nobody leaves after the second occasion, everybody after the fourth, and all are caught on the last."""
    table, _ = captures(
        animals=200,
        occasions=6,
        survival=lambda t, **_: {1: 1.0, 3: 0.0}.get(t, 0.7),
        capture=lambda t, **_: 1.0 if t == 5 else 0.5,
    )
    data = cr.read_captures(table)
    fixed = {"survival_probability[2]": 1, "survival_probability[4]": 0, "capture_probability[6]": 1}
    fit = SAMPLERS[sampler](cr.JollySeber(arrival="~ 1", fixed=fixed), data)
    limits = {"survival[occasion == 2]": 20.0, "survival[occasion == 4]": -20.0, "capture[occasion == 6]": 20.0}
    model = cr.JollySeber(
        arrival="~ 1",
        survival="~ I(occasion == 2) + I(occasion == 4)",
        capture="~ I(occasion == 6)",
        priors={name: dist.Normal(value, 0.01) for name, value in limits.items()},
    )
    rows = ["N", "survival_probability[1]", "capture_probability[1]", "stay[all]"]
    assert_same_posterior(fit.summary(), SAMPLERS["collapsed"](model, data).summary(), rows)
    assert fit.summary().loc[list(fixed), "mean"].tolist() == list(fixed.values())
    assert not fit.warnings


def test_the_polya_gamma_block_alone_finds_the_posterior_given_the_population():
    """With 150 animals present, the catches are binomial in the one coefficient that is left."""
    table = closed_captures(animals=150)
    data = cr.read_captures(table[table["time"] <= 6], occasions=OCCASIONS)
    spec = cr.Closed(capture=FORMULAS["capture"], fixed={"capture[wind]": -0.3, "capture_probability[2]": 0.9})
    model, generator, chains = Model(spec, data, torch.device("cpu")), torch.Generator().manual_seed(1), 2000
    ends = torch.zeros(chains, 1, 1, dtype=torch.long)
    half = AnimalRows(torch.full((chains, 1, 1), 75.0).double(), ends, ends + 5)
    block, position = PolyaGammaBlock(model), model.space.start.repeat(chains, 1)
    for _ in range(8):
        position = block(position, Population(half, half, ends[..., 0]), generator)
    drawn = model.values_at(position)["capture"][:, 0].numpy()

    free, grid = np.arange(6) != 1, np.linspace(-3, 2, 2001)
    caught, eta = np.bincount(data.seasons[0].occasion)[free], grid[:, None] + (np.log(EFFORT) - 0.3 * WIND)[free]
    level = eta.mean(1)
    height = (caught * eta - 150 * np.logaddexp(0, eta)).sum(1) + level - 2 * np.logaddexp(0, level)
    weights = np.exp(height - height.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert drawn.mean() == pytest.approx(mean, abs=4 * sd / chains**0.5)
    assert drawn.std() == pytest.approx(sd, rel=4 / (2 * chains) ** 0.5)


def test_with_capture_known_n_is_negative_binomial():
    data = cr.read_captures(closed_captures(animals=150, capture=lambda **_: 0.1))
    row = SAMPLERS["collapsed"](cr.Closed(fixed={"capture_probability[all]": 0.1}), data).summary().loc["N"]
    expected = data.totals()["animals"] / (1 - 0.9**8)
    assert row["mean"] == pytest.approx(expected, abs=4 * row["sd"] / row["ess_bulk"] ** 0.5)


def test_a_fixed_arrival_share_leaves_the_rest_to_the_default_formula():
    data = cr.read_captures(captures(animals=400, occasions=6, arrival=[3, 2, 0, 2, 2, 1], capture=lambda **_: 0.6)[0])
    fit = SAMPLERS["collapsed"](cr.JollySeber(fixed={"arrival_share[3]": 0, "arrival_share[1]": 0.3}), data)
    summary = fit.summary()
    assert summary.loc[["arrivals[3]", "recruitment[2]"], "q97.5"].tolist() == pytest.approx([0, 0], abs=1e-12)
    assert summary.filter(like="arrival_share", axis=0)["mean"].sum() == pytest.approx(1)
    assert abs(summary.at["N", "mean"] - 400) < 3.5 * summary.at["N", "sd"] and not fit.warnings


def test_a_certain_capture_asks_nothing_of_a_site_that_was_not_sampled():
    histories = {"north": ["1111", "1110", "0111", "1011"], "south": ["11.1", "10.1", "01.0"]}
    table = pd.DataFrame([(each, site) for site, own in histories.items() for each in own], columns=["ch", "site"])
    data = cr.read_captures(table)
    Model(cr.CormackJollySeber(fixed={"capture_probability[3]": 1}), data, torch.device("cpu"))
    with pytest.raises(cr.InputError, match=r"not seen on occasion 2.*2 such animals"):
        Model(cr.CormackJollySeber(fixed={"capture_probability[2]": 1}), data, torch.device("cpu"))


def test_fixing_the_last_capture_ends_the_confounding(data):
    model = {"survival": "~ occasion", "capture": "~ occasion"}
    with pytest.warns(cr.FitWarning, match="confounded"):
        quick_fit(cr.CormackJollySeber(**model), data)
    fit = quick_fit(cr.CormackJollySeber(**model, fixed={"capture_probability[6]": 1}), data)
    assert not any("confounded" in warning for warning in fit.warnings)
    assert fit.predict("capture", occasion=6)["mean"].tolist() == [1]


def test_separate_seasons_each_take_their_own():
    tables = [captures(seed, animals=120, occasions=4)[0].assign(year=2020 + seed) for seed in range(2)]
    data = cr.read_captures(pd.concat(tables), season="year")
    fixed = {"capture[time]": 0.1, "capture[2021,time]": -0.2, "survival_probability[2020]": 0.75}
    model = cr.JollySeber(arrival="~ 1", capture="~ time", separate_seasons=True, fixed=fixed)
    with warnings.catch_warnings(action="ignore", category=cr.FitWarning):
        fit = cr.smc(model, data, seed=1, chains=2, draws=32, progress=False)
    summary = fit.summary()
    rows = ["capture[2020,time]", "capture[2021,time]", "survival_probability[2020]"]
    assert summary.loc[rows, "mean"].tolist() == pytest.approx([0.1, -0.2, 0.75])
    assert summary.at["survival_probability[2021]", "sd"] > 0.01
    assert set(fit.in_season["season"]) == {"2020", "2021"}
    assert fit.predict("survival")["mean"][0] == pytest.approx(0.75)


def test_the_flags_reach_the_saved_model_and_its_report(data, tmp_path):
    data.to_frame().to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", str(tmp_path / "a.csv"), "--model", "cjs", "--survival", "~ I(age > 1) + time", "--draws", "20"]
    command += ["--chains", "4", "--out", str(tmp_path / "run")]
    flags = [
        "--fix",
        "survival[age > 1]=0.5",
        "--fix",
        "capture_probability[6]=1",
        "--prior",
        "survival[time]=Normal(0, 0.2)",
    ]
    result = CliRunner().invoke(main, command + flags, catch_exceptions=False)
    assert result.exit_code == 0 and "could not be" not in result.output
    fit = cr.load(tmp_path / "run")
    assert fit.model.fixed == {"survival[age > 1]": 0.5, "capture_probability[6]": 1}
    assert fit.priors["survival[time]"] == "Normal(0, 0.2)"
    assert "3.SR" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    for flag, text, message in (
        ("--fix", "survival[time]=half", "needs a number"),
        ("--prior", "survival[time]=normal(0,-1)", "normal(mean, sd)"),
        ("--prior", "survival[time]=exec(1)", "not known"),
    ):
        refused = CliRunner().invoke(main, [*command, flag, text])
        assert refused.exit_code == 2 and message in refused.output
