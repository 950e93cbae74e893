"""The warnings that the checks give, for every fit: a failed check, stays too short for N, and a prior that tells."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchcr.errors import InputError
from torchcr.inference.trace import evenly_thinned
from torchcr.model.model import Model
from torchcr.results.checks.predictive import default_predictive
from torchcr.results.checks.prior_sensitivity import log_priors, sensitive
from torchcr.results.checks.verdicts import OF_COVARIATES, check_table, kind_of
from torchcr.results.record import FitData
from torchcr.results.text.estimates import estimate
from torchcr.results.text.numbers import gross_ratio
from torchcr.results.text.wording import to_precision

FAILED_CHECK = "The check '"  # how the warning of one begins
_FEWEST_DRAWS = 100
_SHORT_STAYS = 1.5  # N_gross over N, which survival of about 0.4 over an interval gives
_TRANSIENT_SCORE = 2.0  # which 2% of sound studies exceed; the test is weak, and transients bias stays badly
_ANSWERS, _MOST_ANSWERS = ("N", "passage", "stay", "survival_probability"), 60
_MOST_LEVELS, _LEAST_EXPLAINED = 8, 0.1


def check_warnings(fit: FitData) -> list[str]:
    """A fit of very few draws has none, for it could not tell."""
    if len(next(iter(fit.values.values()))) < _FEWEST_DRAWS:
        return []
    try:
        failed = list(_on_failed_checks(fit, check_table(default_predictive(fit))))
    except Exception as error:  # the draws are not yet saved, and a check must not cost them
        failed = [f"The checks could not be made: {error!r}. The fit and its results are not affected."]
    return [*failed, *_on_short_stays(fit), *_on_priors(fit)]


def _on_failed_checks(fit: FitData, table: pd.DataFrame) -> Iterator[str]:
    """One warning for each, but for a covariate's, which get one between them."""
    model, failed = fit.built, table[table["flagged"]]
    in_formulas = {name for predictor in model.predictors.values() for name in predictor.individual}
    modelled = [
        trait for trait in model.traits if trait.name in model.individuals.measurements and not trait.conditioned
    ]
    used = [each.label for each in (*modelled, *model.changing) if each.name in in_formulas]
    left = list(failed.index)
    for label in used if not model.given_first_capture else ():
        # Dependence left out, or a process that starts at the wrong time, also spoils the shape. One cause is named.
        names = [name for name in left if kind_of(name) == "dependence" and name.endswith(f" and {label}")]
        names += [name for kind in OF_COVARIATES if (name := f"{kind} of {label}") in left]
        if names:
            name, left = names[0], [other for other in left if other not in names]
            hint = _explaining_column(model, label) if kind_of(name) in ("skewness", "kurtosis") else ""
            others = (
                f", as does '{names[1]}'" if len(names) == 2 else f", as do {_quoted(names[1:])}" * (len(names) > 2)
            )
            yield (
                f"The model of the covariate '{label}' does not fit, so N and its slopes may be biased: the check "
                f"'{name}' fails ({_figures(failed.loc[name])}){others}. {failed['meaning'][name]}{hint}"
            )
    for name in left:
        yield f"{FAILED_CHECK}{name}' fails ({_figures(failed.loc[name])}). {failed['meaning'][name]}"
    if "transients" in table.index.difference(failed.index) and not model.closed:
        row = table.loc["transients"]
        if row["observed"] > _TRANSIENT_SCORE + max(0.0, row["expected"]):
            yield f"The check for transients is high ({_figures(row)}). {row['meaning']}"


def _quoted(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _figures(row: pd.Series) -> str:
    observed, expected, sd = (to_precision(row[name], row["sd"]) for name in ("observed", "expected", "sd"))
    return f"{observed}, where {expected} ± {sd} is expected"


def _on_short_stays(fit: FitData) -> Iterator[str]:
    if (found := gross_ratio(fit)) and found[1] >= _SHORT_STAYS:
        yield (
            f"Stays are short beside the intervals, so N leaves out the animals that came and went between two "
            f"occasions: {1 - 1 / found[1]:.0%} of all, if they arrive at any time. {found[0]} counts them, at "
            f"{estimate(fit, found[0], whole=True)}. So does the N of arrival=GammaProcess() "
            "(--arrival gamma-process), which models arrival and departure in continuous time."
        )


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
    wanted = _ANSWERS if fit.built.given_first_capture else _ANSWERS[:-1]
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
            "priors= (--prior), and see how far the answer moves."
        )
