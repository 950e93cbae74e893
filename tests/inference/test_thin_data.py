"""Where the data say little, a fit ends, gives numbers, and says so."""

import numpy as np
import pandas as pd
import pytest

import torchcr as cr


def fitted(model, histories, **options):
    data = histories if isinstance(histories, cr.Captures) else cr.read_captures(pd.DataFrame({"ch": histories}))
    with pytest.warns(cr.FitWarning):
        fit = cr.fit(model, data, seed=1, progress=False, **options)
    assert np.isfinite(fit.summary()[["mean", "sd", "q2.5", "q50", "q97.5"]].to_numpy()).all()
    return fit.summary(), " ".join(fit.warnings)


@pytest.mark.parametrize("model", [cr.Closed(), cr.JollySeber(arrival="~ first")])
@pytest.mark.parametrize("histories", [["100", "010", "001"] * 7, ["110", "001"]], ids=["no recaptures", "two animals"])
def test_n_is_called_poorly_identified(model, histories):
    summary, warnings = fitted(model, histories)
    assert "N is poorly identified" in warnings
    assert summary.loc["N", "q97.5"] > 3 * summary.loc["N", "q2.5"]


def test_strong_heterogeneity_is_called_out():
    model = cr.Closed(capture="~ (1|animal)")
    data, _ = cr.simulate(model, 5, {"N": 200, "capture[Intercept]": -2.0, "capture_sd[1|animal]": 2.5}, seed=1)
    summary, warnings = fitted(model, data, draws=200)
    assert "N is poorly identified" in warnings
    assert summary.loc["N", "q2.5"] < 200 < summary.loc["N", "q97.5"]


def test_a_limit_that_cuts_n_short_is_named():
    _, warnings = fitted(cr.Closed(max_N=30), ["100", "010", "001"] * 8 + ["110"], draws=50)
    assert "presses on its limit of 30" in warnings


def test_fully_time_varying_rates_name_their_confounded_ends():
    parameters = {"N": 300, "survival[Intercept]": 1.0, "capture[Intercept]": 0.0}
    data, _ = cr.simulate(cr.JollySeber(arrival="~ 1"), 5, parameters, seed=1)
    _, warnings = fitted(
        cr.JollySeber(arrival="~ occasion", survival="~ occasion", capture="~ occasion"), data, draws=8
    )
    assert "Survival after occasion 4 and capture on the last occasion, 5, are confounded" in warnings
    assert "Arrival and capture on the first occasion, 1, are confounded" in warnings
    assert "have not converged" in warnings


def test_a_parameter_informed_by_its_prior_alone_is_named():
    """Each of these animals was removed when first caught, so none shows a response to capture."""
    table = pd.DataFrame({"ch": ["100"] * 40 + ["010"] * 20 + ["001"] * 10, "lost": 1})
    _, warnings = fitted(cr.Closed(capture="~ caught_last"), cr.read_captures(table))
    assert "next to nothing about capture[caught_last]" in warnings
