"""The checks whose failure biases an answer without any other sign, and which are therefore run on every fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchcr.data.captures import Kind
from torchcr.errors import InputError
from torchcr.inference.trace import evenly_thinned
from torchcr.model.model import Model
from torchcr.results.checks.detections import Detections
from torchcr.results.checks.predictive import default_predictive
from torchcr.results.checks.prior_sensitivity import log_priors, sensitive
from torchcr.results.checks.statistics import history_statistics
from torchcr.results.checks.verdicts import OF_COVARIATES, check_table, kind_of
from torchcr.results.record import FitData

_FEWEST_DRAWS = 100
_DISTANCE = 3.2  # standard deviations; more than a flag needs, since sound data should seldom draw any warning
_TRANSIENT_SCORE = 2.0  # which 2% of sound studies exceed; the test is weak, and transients bias stays badly
_ANSWERS, _MOST_ANSWERS = ("N", "passage", "stay", "survival_probability"), 60
_MOST_LEVELS, _LEAST_EXPLAINED = 8, 0.1


def check_warnings(fit: FitData) -> list[str]:
    """A fit of very few draws has none, for it could not tell."""
    if len(next(iter(fit.values.values()))) < _FEWEST_DRAWS:
        return []
    return [*_on_failed_checks(fit), *_on_priors(fit)]


def _on_failed_checks(fit: FitData) -> Iterator[str]:
    model = fit.built
    in_formulas = {name for predictor in model.predictors.values() for name in predictor.individual}
    modelled = [
        trait for trait in model.traits if trait.name in model.individuals.measurements and not trait.conditioned
    ]
    used = {each.label: each for each in (*modelled, *model.changing) if each.name in in_formulas}
    if not ((used and not model.from_marking) or _may_have_transients(model)):
        return
    table = check_table(default_predictive(fit))
    failed = table[table["flagged"] & ((table["observed"] - table["expected"]).abs() > _DISTANCE * table["sd"])]
    if "transients" in table.index and not model.closed:
        row = table.loc["transients"]
        if row["observed"] > _TRANSIENT_SCORE + max(0.0, row["expected"]):
            yield f"The check for transients is high ({_figures(row)}). {row['meaning']}"
    for label in used if not model.from_marking else ():
        # Dependence left out, or a process that starts at the wrong time, also spoils the shape. One cause is named.
        names = [name for name in failed.index if kind_of(name) == "dependence" and name.endswith(f" and {label}")]
        names += [f"{kind} of {label}" for kind in OF_COVARIATES if kind != "residuals"]
        if name := next((name for name in names if name in failed.index), None):
            hint = _explaining_column(model, label) if kind_of(name) in ("skewness", "kurtosis") else ""
            yield (
                f"The model of the covariate '{label}' does not fit, so N and its slopes may be biased: the check "
                f"'{name}' fails ({_figures(failed.loc[name])}). {failed['meaning'][name]}{hint}"
            )


def _figures(row: pd.Series) -> str:
    return f"{row['observed']:.2f}, where {row['expected']:.2f} ± {row['sd']:.2f} is expected"


def _may_have_transients(model: Model) -> bool:
    """By Test 3.SR alone, which costs no simulation."""
    score = history_statistics(Detections.observed(model), model.calendar.kinds != Kind.NONE)["transients"][0]
    return not model.closed and score > _TRANSIENT_SCORE


def _explaining_column(model: Model, label: str) -> str:
    """The category of the captures, outside the model, that explains most of a covariate's variance."""
    measurements = {each.label: each for each in model.individuals.measurements.values()}
    x, shares = measurements[label].observed, {}
    for name in [name for name in model.data.animal_columns if name not in measurements]:
        try:
            column = model.data.animal_column(name)
        except InputError:
            continue
        codes = model.histories.first_recorded(np.concatenate(column.values))
        known = ~np.isnan(x + codes)
        if 1 < len(np.unique(codes[known])) <= min(_MOST_LEVELS if column.levels else 2, known.sum() / 20):
            shares[name] = pd.Series(x[known]).groupby(codes[known]).transform("mean").var() / x[known].var(ddof=1)
    best = max(shares, key=shares.__getitem__, default=None)
    if best is None or not shares[best] >= _LEAST_EXPLAINED:
        return ""
    return f" '{best}' explains {shares[best]:.0%} of its variance: add --covariate {best}=categorical."


def _on_priors(fit: FitData) -> Iterator[str]:
    table, values = fit.headline, fit.values
    wanted = _ANSWERS if fit.built.from_marking else _ANSWERS[:-1]
    rows = [row for row in table.index if row.partition("[")[0] in wanted and not row.endswith("unseen]")][
        :_MOST_ANSWERS
    ]
    if not rows:
        return
    saved, total = len(next(iter(values.values()))), fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    sweeps = evenly_thinned(total, saved).numpy()
    answers = {row: fit.draws(row).ravel()[sweeps] for row in rows}
    effective = float(np.nanmin([saved, *table.loc[rows, "ess_bulk"]]))
    by_prior: dict[str, list[tuple[float, str, bool]]] = {}
    for answer, prior, size, lowered in sensitive(log_priors(fit.built, values), answers, effective):
        by_prior.setdefault(prior, []).append((size, answer, lowered))
    for prior, found in by_prior.items():
        size, answer, lowered = max(found)
        others = (
            f", and so do {len(found) - 1} more rows"
            if len(found) > 2
            else ", and so does one more row" * (len(found) - 1)
        )
        yield (
            f"{answer} leans on the prior of {prior}, which pulls it {'down' if lowered else 'up'} (power-scaling "
            f"sensitivity {size:.2f}){others}. The data alone do not settle it: give a prior that you believe in "
            "priors=, and see how far the answer moves."
        )
