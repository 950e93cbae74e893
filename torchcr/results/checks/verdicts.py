"""Which checks apply to a model, their p-values, and what failing each one means."""

import re
import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchcr.data.captures import Kind
from torchcr.model.model import Model
from torchcr.results.checks.predictive import Comparison, Predictive
from torchcr.results.checks.statistics import freeman_tukey
from torchcr.results.text.wording import figure, joined

TAIL = 0.01
# A hundred replicates place a tail only roughly, so a distance is asked for too: that of 5% over ten normal scores.
LEAST_DISTANCE = 2.8
_IMPROBABLE = "are not as probable as expected: animals differ in ways left out, or a prior is at odds with the data."
_OTHERWISE = "or, if the population is closed, fit with conditional=True (--conditional), which needs no model of it."


class Check(NamedTuple):
    statistic: str
    meaning: str
    two_sided: bool = False  # otherwise only a real study that exceeds its replicates fails
    least_occasions: int = 2


_DISTANCE = "Freeman–Tukey distance"
_CHECKS = {
    "animals marked": Check(
        "animals seen", "The model expects another number: a prior, or the counts, are at odds with the captures.", True
    ),
    "first captures": Check(
        _DISTANCE, "New animals turn up at other times than expected: let arrival or capture vary more over time."
    ),
    "captures per occasion": Check(
        _DISTANCE, 'Catches vary more than the model allows: add effort, weather or "(1|occasion)" to capture.'
    ),
    "captures per animal": Check(
        _DISTANCE,
        "Some animals are caught far more often than others, which usually makes N too low: add a covariate, or "
        '"mixture(2)", to capture or survival.',
        least_occasions=3,
    ),
    "m-array": Check(
        _DISTANCE,
        "Released animals are not seen again when the model expects: survival or capture changes over time, or "
        "animals leave and come back.",
    ),
    "m-array by state": Check(
        _DISTANCE,
        "Released animals are not next seen in the states expected: let survival, capture or the moves depend on the "
        "state, on time or on a covariate.",
    ),
    "memory": Check(
        "share that go back",
        "Animals that have moved go back more often than a Markov chain allows, as when each has a home site or states "
        'are misread, so the moves are an average over unlike animals: add a covariate, or "(1|animal)", to them.',
        least_occasions=3,
    ),
    "transients": Check(
        "standard score",
        "Newly marked animals are seen again less often than the rest, so some only pass through and survival is too "
        'low for those that stay: add "mixture(2)" or "age" to survival.',
        least_occasions=3,
    ),
    "trap response": Check(
        "standard score",
        "Being caught changes the chance of capture next time (a high score is trap-happy, a low one trap-shy), or "
        'animals differ in catchability: add "caught_last" to capture. This is the direction of Test 2.CT, '
        "summed over occasions and groups, so it can be extreme where that test's χ² is not.",
        True,
        3,
    ),
    "lasting trap response": Check(
        "standard score",
        "Marked animals are caught at another rate than unmarked ones (a high score makes N too low, a low one too "
        'high): add "caught_before" to capture.',
        True,
        3,
    ),
    "m-array between seasons": Check(
        _DISTANCE,
        'Animals do not return in the seasons expected: let between_survival vary, as "~ (1|season)", or capture '
        'differ by season, or allow absence with emigration="~ 1".',
    ),
    "transients between seasons": Check(
        "standard score",
        "Animals return less often after their first season than after later ones, as transients and the young do, so "
        'survival is too low for the rest: add an age class, "I(age > 1)" or "mixture(2)" to between_survival.',
    ),
    "absence between seasons": Check(
        "standard score",
        "Being seen in one season says more about the next than the model allows (a high score means runs of absence, "
        'a low one taking turns): add emigration and stay_absent, or "mixture(2)" to capture.',
        True,
    ),
    "unmarked counts": Check(
        _DISTANCE,
        "The counts of unmarked animals vary more than the model allows, so N is less certain than it looks: let "
        "arrival or resighting vary more over time.",
    ),
    "scans": Check(
        _DISTANCE,
        "The marked share differs between scans more than by chance, as when marked animals keep together, so the "
        "passage population is less certain than it looks.",
    ),
    "log-likelihood": Check("mean for an animal", f"The histories {_IMPROBABLE}", True),
    "complete log-likelihood": Check("mean for an animal", f"The histories and stays {_IMPROBABLE}", True),
    "residuals": Check(
        "mean square",
        "The measurements move more, or less, than the Ornstein–Uhlenbeck process allows: look at its priors.",
        True,
    ),
    "outliers": Check(
        "kurtosis",
        "A few measurements lie far from the Ornstein–Uhlenbeck process: look for mistyped values, or for kinds of "
        "animal that differ.",
    ),
    "gain": Check(
        "later less first residuals",
        "Animals gain or lose from the day they arrive, but the process runs on the calendar: choose ou:arrival, "
        'which is OrnsteinUhlenbeck(start="arrival").',
        True,
    ),
    "skewness": Check(
        "skewness of residuals",
        f"The covariate is skewed, and its model is normal: use its logarithm, or factor() for a score, {_OTHERWISE}",
        True,
    ),
    "kurtosis": Check(
        "kurtosis of residuals",
        "The covariate is not normal. A low value means two peaks, as of the sexes, and a high one stray values: add "
        f"the category that splits it, or use factor() for a score, {_OTHERWISE}",
        True,
    ),
    "dispersion": Check(
        "variance of residuals",
        f"The counts vary more, or less, than Poisson ones do: model them as categorical, {_OTHERWISE}",
        True,
    ),
    "dependence": Check(
        "correlation",
        "The two covariates go together, and the model takes them as independent, which invents slopes and unseen "
        "animals: name one in the other's mean=, or hold one of two changing ones at its first value.",
    ),
}
OF_COVARIATES = ("gain", "skewness", "kurtosis", "dispersion", "outliers", "residuals")
"""The kinds of check of one covariate, those that can cause the others to fail first."""
_GAIN_FROM_ARRIVAL = "First measurements follow the calendar and not the arrival: choose ou in place of ou:arrival."
_BLAMED_WRONGLY = ("trap response", "lasting trap response", "captures per animal")
# The terms that each check advises, and the formula that they go in.
_ADVISED = {
    "captures per occasion": [("capture", "(1|occasion)")],
    "captures per animal": [("capture", "mixture(2)"), ("survival", "mixture(2)")],
    "transients": [("survival", "mixture(2)"), ("survival", "age")],
    "trap response": [("capture", "caught_last")],
    "lasting trap response": [("capture", "caught_before")],
}
_MEANING_IF_CLOSED = {
    "first captures": "New animals turn up at other times than expected: let capture vary over time, or fit a "
    "Jolly–Seber model if animals arrive during the study.",
    "m-array": "Released animals are not seen again when the model expects: let capture vary over time, or fit a "
    "Jolly–Seber model if animals leave during the study.",
    "transients": "Newly marked animals are seen again less often than the rest: animals differ in catchability, or "
    'the population is not closed. Add "mixture(2)" to capture, or fit a Jolly–Seber model.',
}


class Checks(pd.DataFrame):
    """A row for each check. It prints with the meaning of those that were flagged."""

    def __repr__(self) -> str:
        if not {"meaning", "flagged"} <= set(self.columns):
            return super().__repr__()
        table = self.drop(columns="meaning").rename_axis(None).to_string(float_format=figure)
        flagged = self["meaning"][self["flagged"]]
        lines = [textwrap.fill(f"{name}: {meaning}", 110, subsequent_indent="  ") for name, meaning in flagged.items()]
        return "\n".join([table, *(lines or ["No check is flagged."]), self.attrs.get("method", "")])

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return self.to_html(float_format=figure, classes="tex2jax_ignore mathjax_ignore")


def check_table(predictive: Predictive) -> Checks:
    """The p-value is the share of replicates whose statistic exceeds the real study's, ties counting half."""
    rows = {}
    for name, check in applicable(predictive).items():
        observed, replicated = np.broadcast_arrays(*as_numbers(name, predictive.comparisons[name]))
        known = np.isfinite(observed) & np.isfinite(replicated)
        if known.any():
            observed, replicated = observed[known], replicated[known]
            p_value = float(np.where(np.isclose(replicated, observed), 0.5, replicated > observed).mean())
            real, expected, sd = observed.mean(), replicated.mean(), (replicated - observed).std()
            extreme = p_value < TAIL or (check.two_sided and p_value > 1 - TAIL)
            # A score that rests on a few animals is far from normal. It gets the correction for continuity, and its
            # nominal sd of 1 where the replicates', many of them 0, is less.
            step = predictive.comparisons.get(f"step of {name}")
            distance = abs(real - expected) - (step.observed.mean() / 2 if step else 0)
            flagged = bool(extreme and distance > LEAST_DISTANCE * (max(sd, 1) if step else sd))
            rows[name] = (check.statistic, real, expected, sd, p_value, flagged, check.meaning)
    columns = ["statistic", "observed", "expected", "sd", "p_value", "flagged", "meaning"]
    table = Checks(list(rows.values()), pd.Index(list(rows), name="check"), columns)
    faulty = [name for name in table.index[table["flagged"]] if kind_of(name) in (*OF_COVARIATES, "dependence")]
    for name in table.index.intersection(_BLAMED_WRONGLY) if faulty else ():
        first = f"Mend '{faulty[0]}' first, since a wrong model of a covariate can cause this too. "
        table.loc[name, "meaning"] = first + table.loc[name, "meaning"]
    part = f", on {predictive.animals:,} of the {predictive.model.histories.size:,} animals, chosen at random"
    table.attrs["method"] = f"From {predictive.draws} simulated studies{part if predictive.share < 1 else ''}."
    return table


def applicable(predictive: Predictive) -> dict[str, Check]:
    model = predictive.model
    occasions = (model.calendar.kinds != Kind.NONE).sum(1).max()
    checks = {
        name: check
        for kind, check in _CHECKS.items()
        for name in predictive.comparisons
        if kind_of(name) == kind and occasions >= check.least_occasions and _suits(kind, model)
    }
    for name in checks.keys() & _MEANING_IF_CLOSED.keys() if model.closed else ():
        checks[name] = checks[name]._replace(meaning=_MEANING_IF_CLOSED[name])
    if model.given_first_capture and (name := "captures per animal") in checks:
        checks[name] = checks[name]._replace(meaning=checks[name].meaning.replace("makes N", "makes survival"))
    for name in checks.keys() & _ADVISED.keys():
        if tried := [f'"{term}" in {role}' for role, term in _ADVISED[name] if _has_term(model, role, term)]:
            meaning = f"{checks[name].meaning} The model already has {joined(tried)}, which is not enough."
            checks[name] = checks[name]._replace(meaning=meaning)
    for name in checks if "unmarked counts" in checks else ():
        if name.endswith("log-likelihood"):
            checks[name] = checks[name]._replace(statistic="mean with the counts")
    for covariate in model.changing:
        if covariate.starts_on_arrival and (name := f"gain of {covariate.label}") in checks:
            checks[name] = checks[name]._replace(meaning=_GAIN_FROM_ARRIVAL)
    return checks


def _has_term(model: Model, role: str, term: str) -> bool:
    text = model.predictors[role].formula.text.replace(" ", "") if role in model.predictors else ""
    return bool(re.search(rf"(?<![\w`]){re.escape(term)}(?![\w`])", text))


def kind_of(name: str) -> str:
    return name.split(" of ")[0]


def as_numbers(name: str, comparison: Comparison) -> Comparison:
    """Tables of counts become their distance from the expected table."""
    if comparison.replicated.ndim == 1:
        return comparison
    counts = np.concatenate(comparison)
    distance = freeman_tukey(counts, expected_counts(name, counts))
    return Comparison(distance[:1], distance[1:])


def expected_counts(name: str, counts: np.ndarray) -> np.ndarray:
    """The mean table over the studies; the m-array's is given each study's releases.

    The real study is among `counts`, so that it is treated exactly as a replicate is.
    """
    mean = counts.mean(0)
    if not name.startswith("m-array"):
        return mean
    return counts.sum(3, keepdims=True) * (mean / mean.sum(2, keepdims=True).clip(1e-12))


def _suits(kind: str, model: Model) -> bool:
    if kind in ("animals marked", "first captures"):
        return not model.given_first_capture
    if kind == "gain":
        return not (model.closed or model.given_first_capture)
    return kind != "lasting trap response" or model.closed
