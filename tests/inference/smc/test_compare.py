import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import logsumexp

import torchcr as cr
from tests.inference.smc import quadrature
from tests.inference.smc.test_exact import priors
from torchcr.cli.main import main
from torchcr.results.model_sets.loo import leave_one_out

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")

TINY = {"seed": 1, "chains": 2, "draws": 8, "progress": False}


@pytest.fixture(scope="module")
def data(station):
    return cr.read_captures(station[0], occasions=station[1].assign(noise=[1, -1, -1, 1, 0, 0, 1, -1]))


@pytest.fixture(scope="module")
def fits(data):
    formulas = {"constant": "~ 1", "true": "~ wind", "useless": "~ wind + noise"}
    models = {name: cr.JollySeber(arrival="~ first", capture=formula) for name, formula in formulas.items()}
    return {name: cr.smc(model, data, seed=1, chains=4, draws=96, progress=False) for name, model in models.items()}


def test_the_generating_model_is_preferred(fits):
    table = cr.compare(fits)
    assert list(table.index[table["preferred"]]) == ["true"]
    assert table["log_bayes_factor"].idxmax() == "true"
    assert table.at["constant", "log_bayes_factor"] < -3
    assert table.at["constant", "elpd_diff"] < -4
    np.testing.assert_allclose(table.loc[["constant", "true", "useless"], "p_loo"], [3, 4, 5], atol=1)
    assert list(cr.compare(*fits.values()).sort_index()["elpd_loo"]) == list(table.loc[list(fits), "elpd_loo"])


def test_leaving_out_agrees_with_refitting_by_quadrature():
    """Under 1/N, P(history | seen, the others) is the ratio of the evidence with and without it, over n − 1."""
    histories = quadrature.simulated_histories(1, total=40, occasions=4, capture=0.4)
    model = cr.Closed(capture="~ caught_before", priors=priors("capture[Intercept]", "capture[caught_before]"))
    fit = cr.fit(model, quadrature.study(histories), seed=1, draws=250, progress=False)
    loo, whole = leave_one_out(fit.record, "fit"), quadrature.closed(histories)[0]
    order = fit.data.seasons[0].ids.astype(int) - 1
    for animal in range(4):
        exact = whole - quadrature.closed(np.delete(histories, order[animal], 0))[0] - np.log(len(histories) - 1)
        error = np.sqrt(loo.fitted[animal] - loo.elpd[animal]) / np.sqrt(500)  # the sd of its log likelihood, over √ESS
        assert abs(loo.elpd[animal] - exact) < 4 * error
    assert logsumexp(loo.fitted - loo.elpd) > np.log(len(histories))


def test_an_animal_that_sways_the_fit_is_reported(station):
    captures, occasions = station
    # A count is used as given, however far it is from the others.
    odd = captures.assign(mass=(captures["mass"].round() % 3).mask(captures["id"] == captures["id"].iloc[0], 60.0))
    model, data = cr.Closed(covariates={"mass": "poisson"}), cr.read_captures(odd, occasions=occasions)
    fit = cr.fit(model, data, seed=1, draws=50, progress=False)
    with pytest.warns(cr.FitWarning, match="1 of .* animals sway"):
        assert list(cr.compare(fit, fit)["high_pareto_k"]) == [1, 1]


def test_fits_that_are_not_comparable_are_refused(data, fits):
    early = {"until": "2024-09-03", **TINY}
    plain, with_mass = (cr.smc(cr.Closed(capture=formula), data, **early) for formula in ("~ 1", "~ mass"))
    refusals = {
        "different data": fits["true"],
        "first capture as given": cr.smc(cr.CormackJollySeber(), data, **early),
        "Only fits": "runs/one",
    }
    for message, other in refusals.items():
        with pytest.raises(cr.InputError, match=message):
            cr.compare(plain, other)
    with pytest.raises(cr.InputError, match="two or more"):
        cr.compare(plain)
    with pytest.warns(cr.FitWarning, match="do not model the same"):
        assert "log_bayes_factor" not in cr.compare(plain, with_mass)
    assert "log_bayes_factor" in cr.compare(with_mass, cr.smc(cr.Closed(covariates={"mass": "normal"}), data, **early))
    with pytest.warns(cr.FitWarning, match="different priors on N"):
        assert "log_bayes_factor" not in cr.compare(plain, cr.smc(cr.Closed(max_N=500), data, **early))


def test_the_command(fits, tmp_path, monkeypatch):
    monkeypatch.setattr("torchcr.run.publishing.publish", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    for name, fit in fits.items():
        fit.save(name)
    result = CliRunner().invoke(main, ["compare", *fits, "--csv", "table.csv"])
    assert "true has the most evidence" in " ".join(result.output.split())
    pd.testing.assert_frame_equal(pd.read_csv("table.csv", index_col="model"), cr.compare(fits), check_index_type=False)
    assert CliRunner().invoke(main, ["compare", "true", "missing"]).exit_code == 2
