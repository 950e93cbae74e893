"""The whole default sweep against a posterior computed on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import torchcr as cr
from torchcr.inference.kernels import polya_gamma

HISTORIES = ["1000"] * 6 + ["0100"] * 4 + ["0010"] * 5 + ["0001"] * 3 + ["1100", "1010", "0101", "0011", "1101"] * 2
OCCASIONS, SEEN, CAPTURES = 4, len(HISTORIES), "".join(HISTORIES).count("1")


def exact(largest):
    """Mean and sd of N and of p, for equal catchability and a uniform prior on p."""
    total, p = np.arange(SEEN, (largest or 3000) + 1.0)[:, None], np.linspace(0, 1, 1001)[1:-1]
    log_weight = gammaln(total + 1) - gammaln(total - SEEN + 1) - (0 if largest else np.log(total))
    log_weight = log_weight + CAPTURES * np.log(p) + (OCCASIONS * total - CAPTURES) * np.log1p(-p)
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    moments = {}
    for row, x in (("N", total), ("capture_probability[all]", p)):
        mean = (weight * x).sum()
        moments[row] = mean, np.sqrt((weight * (x - mean) ** 2).sum())
    return moments


def standard_errors_off(largest):
    data = cr.read_captures(pd.DataFrame({"ch": HISTORIES}))
    summary = cr.fit(cr.Closed(max_N=largest), data, seed=1, chains=128, draws=150, progress=False).summary()
    errors = []
    for row, (mean, sd) in exact(largest).items():
        found = summary.loc[row]
        errors.append((found["mean"] - mean) / sd * found["ess_bulk"] ** 0.5)
        errors.append(np.log(found["sd"] / sd) / (2 / found["ess_tail"]) ** 0.5)
    return np.abs(errors).max()


@pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
class TestSweep:
    @pytest.mark.parametrize("largest", [None, 50])
    def test_it_draws_from_the_exact_posterior(self, largest):
        assert standard_errors_off(largest) < 4

    def test_polya_gamma_weights_ten_percent_high_are_caught(self, monkeypatch):
        draw = polya_gamma.polya_gamma
        monkeypatch.setattr(polya_gamma, "polya_gamma", lambda *arguments: 1.1 * draw(*arguments))
        assert standard_errors_off(None) > 6
