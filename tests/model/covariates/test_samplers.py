"""Every sampler fits the joint model, and agrees with the default one."""

import pytest
import torch
from click.testing import CliRunner

import torchcr as cr
from tests.model.covariates.test_fits import SIMULATED, fitted
from tests.support.monte_carlo import assert_same_posterior
from torchcr.cli.main import main
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.reversible_jump.evaluation import LikelihoodEvaluator
from torchcr.model.arrival.normal_mixture import LOG_SHARES
from torchcr.model.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")

SEXES = {"N": 250, "sex_share[F]": 0.5, "sex_share[M]": 0.5, "mass[mean]": 0.0, "mass_slope[sex=M]": 3.0}
OPEN = {"survival[Intercept]": 1.0, "survival[mass]": -0.4, "survival[sex=M]": 1.0, "capture[Intercept]": 0.0}
PATH = {"mass[rate]": 0.3, "mass[variance]": 0.6, "mass[initial_mean]": 0.0, "mass[initial_variance]": 1.0}


@pytest.mark.long
@pytest.mark.parametrize("conditional", [False, True])
def test_sequential_monte_carlo(conditional):
    model = cr.Closed(capture="~ mass + sex", conditional=conditional)
    parameters = {"capture[Intercept]": 0.0, "capture[mass]": 0.4, "capture[sex=M]": -1.0, "mass[sd]": 1.0}
    data, _ = cr.simulate(model, 4, SEXES | parameters, seed=1)
    filtered = cr.smc(model, data, seed=1, chains=4, draws=100, progress=False)
    assert_same_posterior(filtered.summary(), fitted(model, data).summary(), ["N", "capture[mass]"])
    assert "N" in set(filtered.in_season["quantity"])


@pytest.mark.long
def test_gamma_process():
    parameters = SEXES | OPEN | {"mass[sd]": 1.0}
    data, truth = cr.simulate(cr.JollySeber(arrival="~ 1", survival="~ mass + sex"), 6, parameters, seed=1)
    summary = fitted(cr.JollySeber(arrival=cr.GammaProcess(), survival="~ mass + sex"), data, draws=30).summary()
    for row in ("survival[mass]", "mass_slope[sex=M]"):
        assert abs(summary.loc[row, "mean"] - truth[row]) < 3 * summary.loc[row, "sd"]


def test_jumps_read_the_chance_of_being_seen_from_shifted_tables():
    data, _ = cr.simulate(cr.JollySeber(arrival="~ 1", survival="~ mass + sex"), 6, SEXES | OPEN | PATH, seed=1)
    spec = cr.JollySeber(arrival=cr.NormalMixture(), survival="~ mass + sex", covariates={"mass": "ou"})
    model = Model(spec, data, torch.device("cpu"))
    likelihood = Collapsed.near(model, model.space.start).likelihood
    values = model.values_at(model.space.start[None] + 0.5)
    by_arrival = LikelihoodEvaluator(likelihood).response(values).sum(3)
    ever_seen = likelihood.tabulator.ever_seen(likelihood.tabulator(values))
    torch.testing.assert_close((values[LOG_SHARES].exp().view_as(by_arrival) * by_arrival).sum(2), ever_seen)


def test_the_command_takes_conditional(tmp_path):
    command = ["fit", str(SIMULATED / "tenfold.csv"), "--capture", "~ mass", "--conditional", "--out", str(tmp_path)]
    assert "takes no --conditional" in CliRunner().invoke(main, command).output
    output = CliRunner().invoke(main, [*command, "--model", "closed", "--draws", "8", "--chains", "2"]).output
    assert output.index("line 6, column 'mass'") < output.index("Sampling") and "could not" not in output
    assert cr.load(tmp_path).model == cr.Closed(capture="~ mass", conditional=True)
