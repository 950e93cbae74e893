"""A methods paragraph for a paper: the data, the model, the priors, the sampling and the checks."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchcr import __version__
from torchcr.results.record import FitData
from torchcr.results.states import text as states
from torchcr.results.text.wording import joined, per_unit

# By the family's name: its title, and the model in words.
FAMILIES = {
    "jolly-seber": ("Jolly–Seber", "a Jolly–Seber model in its super-population form (Schwarz and Arnason 1996)"),
    "closed": ("Closed population", "a closed-population model (Otis et al. 1978)"),
    "cjs": ("Cormack–Jolly–Seber", "a Cormack–Jolly–Seber model (Lebreton et al. 1992), conditional on first capture"),
    "robust-design": ("Robust design", "a robust design (Pollock 1982) of the animals' returns between seasons"),
}
_ROLES = {
    "between_survival": "survival between seasons",
    "emigration": "temporary emigration",
    "stay_absent": "staying absent",
    "survival": "apparent survival {per_unit}",
    "capture": "capture probability",
    "resight": "resighting probability",
    "marked": "the marked share of the scans",
    "arrival": "entry probabilities",
}
_MOST_NAMED = 3
_STANDARDISED = " on standardised columns"


def methods(fit: FitData, checks: pd.DataFrame | None) -> str:
    """`checks` is the table of `fit.check()`, or None if they could not be made."""
    return " ".join([*_model(fit), *_priors(fit), *_sampling(fit), *_checks(checks)])


def _model(fit: FitData) -> Iterator[str]:
    totals, model, spec = fit.data.totals(), fit.built, fit.built.family
    animals = model.between.links.histories.size if model.between else totals["animals"]
    histories = f"{animals:,} encounter histories ({totals['captures']:,} detections"
    histories += f", {totals['losses']:,} losses on capture)" if totals["losses"] else ")"
    seasons = f" in {totals['seasons']} seasons" if totals["seasons"] > 1 else ""
    huggins = ", by the conditional likelihood of Huggins (1989)" if model.conditional else ""
    occasions = f"{totals['occasions']:,} occasions{seasons}"
    yield f"We analysed {histories} from {occasions} with {FAMILIES[fit.spec.name][1]}{huggins}."
    if model.between:
        yield f"Within each season we used {FAMILIES[spec.name][1]}."
    elif seasons:
        shared = "shared no parameters" if spec.separate_seasons else "shared the parameters not indexed by season"
        yield f"Seasons {shared}, and an animal seen in several seasons had a separate history in each."
    if "N" in fit.posterior and (counts := np.isfinite(model.calendar.unmarked).sum()):
        yield f"We also used {counts:,} counts of unmarked animals, as independent binomials (Matechou et al. 2016)."
    if model.marked_share:
        yield "Scans of the marked share scaled the marked animals up to the passage population (Lyons et al. 2016)."
    formulas = [
        f"{_ROLES.get(role, role.replace('_', ' ')).format(per_unit=per_unit(fit.data))} as "
        + ("constant" if predictor.formula.text.replace(" ", "") == "~1" else f"“{predictor.formula.text}”")
        for role, predictor in model.predictors.items()
    ]
    shares = [what for role, what in (("arrival", "entry"), ("recruitment", "recruitment")) if role in model.predictors]
    link = f"logit links, and a multinomial logit link for {joined(shares)}" if shares else "logit links"
    yield f"We modelled {joined(formulas)}, with {link}."
    if not isinstance(process := getattr(spec, "arrival", ""), str):
        kind = "a gamma-process mixture of normal distributions (Matechou and Caron 2017)"
        kind = kind if "N_available" in fit.posterior else "a mixture of normal distributions (Matechou et al. 2016)"
        yield f"Arrival times followed {kind}, specified as {process!r}."
    if any(mixture.varies for mixture in model.mixtures):
        yield "Unknown numbers of groups were sampled by reversible jump, and the estimates average over them."
    for covariate in model.changing:
        yield f"Between captures, {covariate.label} followed an Ornstein–Uhlenbeck process."
    yield from states.methods(fit)
    if spec.fixed:
        yield f"We fixed {joined([f'{name} at {value:g}' for name, value in spec.fixed.items()])}."


def _priors(fit: FitData) -> Iterator[str]:
    priors, rows_by_prior = fit.details["priors"], defaultdict(list)
    for row, prior in priors.items():
        rows_by_prior[prior.removesuffix(_STANDARDISED)].append(row)
    told = []
    for prior, rows in rows_by_prior.items():
        counts = Counter(row.partition("[")[0] for row in rows)
        names = [row for row in rows if counts[row.partition("[")[0]] <= _MOST_NAMED]
        names += [f"{count} parameters of {name}" for name, count in counts.items() if count > _MOST_NAMED]
        told.append(f"{prior} for {joined(names)}")
    if told:
        yield f"The priors were {'; '.join(told)}."
    if any(prior.endswith(_STANDARDISED) for prior in priors.values()) and any(
        predictor.formula.terms for predictor in fit.built.predictors.values()
    ):
        yield "Default priors on coefficients apply to standardised covariates; estimates are in the original units."


def _sampling(fit: FitData) -> Iterator[str]:
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    software = f"We fitted the model with torchcr {__version__}, which is built on PyTorch and Pyro,"
    if fit.is_sequential:
        yield f"{software} by sequential Monte Carlo, with {chains} independent runs of {draws:,} particles."
    else:
        yield (
            f"{software} by Markov chain Monte Carlo, keeping {draws:,} draws after warm-up from each of {chains} "
            f"chain{'s' * (chains > 1)}."
        )
    monitored = fit.headline.dropna()
    if len(monitored):
        failed = any("have not converged" in warning for warning in fit.warnings)
        yield (
            f"Over the main parameters the largest rank-normalised R-hat was {monitored['r_hat'].max():.3f} and the "
            f"smallest effective sample size {monitored['ess_bulk'].min():,.0f}"
            f"{', so the chains had not converged' * failed}."
        )
    yield "We report posterior medians with 95% credible intervals."


def _checks(checks: pd.DataFrame | None) -> Iterator[str]:
    if checks is not None:
        failed = list(checks.index[checks["flagged"]])
        found = f"{len(failed)} showed lack of fit ({', '.join(failed)})" if failed else "none showed lack of fit"
        yield f"Of {len(checks)} posterior predictive checks, {found}."
