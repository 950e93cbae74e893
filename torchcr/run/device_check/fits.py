"""Whole fits on the device, against an exact posterior and against the CPU."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from scipy.special import betaln, gammaln, softmax

from torchcr.data.captures import Captures
from torchcr.model.families import Family
from torchcr.run.device_check.outcome import CPU, Outcome, timed
from torchcr.run.device_check.studies import STUDIES
from torchcr.run.fitting import fit

_MOST_ERRORS = 4.5  # Monte Carlo standard errors
_LEAST_ESS = 500
_COMPARED = ["N", "stay[all]", "survival[Intercept]", "survival[condition]", "capture[Intercept]", "condition[rate]"]


def check_exact_fit(device: torch.device) -> Outcome:
    """With one uniform p, p(N | data) ∝ (N − 1)! / (N − n)! × B(captures + 1, N × occasions − captures + 1)."""
    study = STUDIES["closed"]
    data = study.data()
    seen, captures = (data.totals()[name] for name in ("animals", "captures"))
    total = np.arange(seen, 100.0 * seen)
    a, b = captures + 1, total * study.occasions - captures + 1
    weight = softmax(gammaln(total) - gammaln(total - seen + 1) + betaln(a, b))
    raw = {"N": (total, total**2), "capture_probability[all]": (a / (a + b), a * (a + 1) / (a + b) / (a + b + 1))}
    moments = {row: (weight @ x, np.sqrt(weight @ square - (weight @ x) ** 2)) for row, (x, square) in raw.items()}
    found, seconds = _fitted(study.model, data, device)
    on_cpu = seconds if device == CPU else _fitted(study.model, data, CPU)[1]
    return _compared(found, _exact_summary(moments), seconds, on_cpu)


def check_fit(device: torch.device) -> Outcome:
    """A stopover with a changing covariate. The CPU's fit has another seed, so that a CPU too can disagree with it."""
    study = STUDIES["a changing covariate"]
    data = study.data()
    (found, seconds), (expected, on_cpu) = _fitted(study.model, data, device), _fitted(study.model, data, CPU, seed=2)
    return _compared(found, expected.loc[_COMPARED], seconds, on_cpu)


def _fitted(model: Family, data: Captures, device: torch.device, seed: int = 1) -> tuple[pd.DataFrame, float]:
    return timed(lambda: fit(model, data, seed=seed, device=device, progress=False).summary(), device)


def _exact_summary(moments: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    return pd.DataFrame(moments, ["mean", "sd"]).T.assign(ess_bulk=np.inf, ess_tail=np.inf)


def _compared(found: pd.DataFrame, expected: pd.DataFrame, seconds: float, cpu_seconds: float) -> Outcome:
    """The error of a standard deviation allows for a kurtosis of 9."""
    both = found.loc[expected.index], expected
    if not both[0]["ess_bulk"].min(skipna=False) > _LEAST_ESS:  # or its wide errors would let anything pass
        return Outcome(False, "the chains did not mix", seconds, cpu_seconds)
    means = (both[0]["mean"] - expected["mean"]) / np.sqrt(sum(x["sd"] ** 2 / x["ess_bulk"] for x in both))
    sds = np.log(both[0]["sd"] / expected["sd"]) / np.sqrt(sum(2 / x["ess_tail"] for x in both))
    errors = np.maximum(means.abs(), np.abs(sds)).fillna(np.inf)
    detail = f"{errors.idxmax()} differs most, by {errors.max():.1f} standard errors"
    return Outcome(bool(errors.max() < _MOST_ERRORS), detail, seconds, cpu_seconds)
