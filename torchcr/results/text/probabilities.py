"""Sentences on survival and detection, and on what they depend on."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from torchcr.design.formulas.fixed_cells import SHARE_ROLES
from torchcr.design.formulas.predictor import Predictor
from torchcr.results.coordinates import Coordinates
from torchcr.results.record import FitData
from torchcr.results.rows import coordinates, points, rows_of
from torchcr.results.terms import Terms
from torchcr.results.text.estimates import MOST_LISTED, estimate, estimate_of
from torchcr.results.text.trends import comparable_seasons
from torchcr.results.text.wording import joined, per_unit, season_name, time_units

_NEARLY_ALL = 0.97
_SUBJECTS = {
    "between_survival": "Survival between seasons",
    "stay_absent": "Staying absent",
    "survival": "Apparent survival",
    "resight": "Resighting",
    "marked": "The marked share",
}


def survival(fit: FitData) -> Iterator[str]:
    """For one unit of time, and also over a longer time in which enough animals leave to tell."""
    if not (rows := _quotable(fit, "survival")):
        return
    within = " within a season" if len(fit.data.seasons) > 1 else ""
    subject = f"Apparent survival{within} (surviving and staying)"
    yield from _told(fit, "survival", rows, subject, f" {per_unit(fit.data)}")
    if len(rows) > 1:
        return
    draws, calendar = fit.draws(next(iter(rows))), fit.built.calendar
    length, name = round(calendar.typical_interval), "the usual interval"
    if np.median(draws) ** length > _NEARLY_ALL:
        alike = comparable_seasons(fit)
        spans = calendar.span[alike] if alike.any() else calendar.span
        length, name = round(float(np.median(spans))), "a usual season" if within else "the whole study"
    if length > 1:
        yield f"That is {estimate_of(draws**length)} over {length:,} {time_units(fit.data)}, {name}."


def detection(fit: FitData) -> Iterator[str]:
    capture = "Recapture" if fit.built.given_first_capture else "Capture"
    for role, subject in (("capture", f"{capture} probability"), ("resight", "Resighting probability")):
        if rows := _quotable(fit, role):
            yield from _told(fit, role, rows, subject, "")


def effects(fit: FitData) -> Iterator[str]:
    """On the covariates that are in no other term: a number's slope, or a category's contrast with its first level."""
    for role, predictor in fit.built.predictors.items():
        formula, clauses, unclear = predictor.formula, [], []
        uses = [factor.variable for term in (*formula.terms, *formula.splines) for factor in term]
        for factor, *others in formula.terms:
            if others or uses.count(factor.variable) > 1 or factor.variable in ("first", "occasion", "season"):
                continue
            slope = f"{role}[{factor.label}]"
            rows = [slope] if slope in fit.summary.index else _contrasts(fit, predictor, factor.variable, factor.label)
            low, _, high = points(fit, rows)
            for row, rises, falls in zip(rows, low > 0, high < 0, strict=True):
                if (rises or falls) and fit.summary.loc[row, "sd"] > 0:  # and so not fixed
                    level, size = row[len(role) + 1 : -1], estimate(fit, row)
                    level += "=1" * (row == slope and factor.label == factor.variable and _is_flag(predictor, level))
                    clauses.append(
                        f"{'rises' if rises else 'falls'} with {level}, slope {size}"
                        if level == factor.label
                        else f"is {'higher' if rises else 'lower'} with {level}, coefficient {size}"
                    )
            if rows and ((low <= 0) & (high >= 0) & (low < high)).all():
                unclear.append(factor.label)
        clauses += [f"shows no clear effect of {joined(unclear, 'or')}"] if unclear else []
        if clauses:
            yield f"{_SUBJECTS.get(role, role.replace('_', ' ').capitalize())} {'; it '.join(clauses)}."


def _is_flag(predictor: Predictor, name: str) -> bool:
    """A column of 0 and 1, such as sex, whose slope is a contrast."""
    variable = predictor.variables.get(name)
    return variable is not None and set(np.unique(variable.values[~np.isnan(variable.values)])) == {0, 1}


def _contrasts(fit: FitData, predictor: Predictor, variable: str, label: str) -> list[str]:
    """None where each level has an intercept of its own, whose sign means nothing."""
    role, levels = predictor.role, getattr(predictor.variables.get(variable), "levels", None) or ()
    rows = [row for level in levels if (row := f"{role}[{label}={level}]") in fit.summary.index]
    return rows if role not in SHARE_ROLES and len(rows) == len(levels) - 1 < MOST_LISTED else []


def _quotable(fit: FitData, role: str) -> dict[str, Coordinates]:
    """A probability's rows, without those that are fixed, or confounded as the last survival and capture can be."""
    predictors = fit.built.predictors
    if role not in predictors:
        return {}
    rows = coordinates(fit, f"{role}_probability")
    low, _, high = points(fit, list(rows))
    rows = {row: at for (row, at), free in zip(rows.items(), low < high, strict=True) if free} or rows
    capture, end = predictors.get("capture"), len(fit.data.seasons[0].times) - 1
    if role == "resight" or "survival" not in predictors or not (capture and capture.varies_by_occasion):
        return rows
    if not (capture.moves_alone(0, end) and predictors["survival"].moves_alone(0, end - 1)):
        return rows
    last = fit.built.calendar.lengths - 1 - (role == "survival")
    return {row: at for row, at in rows.items() if at.occasion != last[at.season or 0]} or rows


def _told(fit: FitData, role: str, rows: dict[str, Coordinates], subject: str, unit: str) -> Iterator[str]:
    terms, medians = Terms(fit, role), points(fit, list(rows))[1]
    numbers = [name for name in terms.curves() if terms.variables[name].name != "age"]  # which each row names
    whose = f", at the mean {joined(numbers)}" if numbers else ", over all groups" * terms.has_unknown_groups
    ends = [list(rows)[index] for index in (medians.argmin(), medians.argmax())]

    def each(chosen: list[str], unit: str) -> list[str]:
        return [f"{estimate(fit, row, unit * (row == chosen[0]))}{_where(fit, role, rows[row])}" for row in chosen]

    if len(rows) <= MOST_LISTED:
        yield f"{subject} was {joined(each(list(rows), unit))}{whose}."
        return
    means = _means_over_time(fit, role, rows)
    if len(means) > MOST_LISTED:
        yield "{} ranged from {} to {}{}.".format(subject, *each(ends, unit), whose)
        return
    told = [
        f"{estimate_of(draws, unit * (not index))}{f' for {kind}' * bool(kind)}"
        for index, (kind, draws) in enumerate(means.items())
    ]
    yield "{} averaged {}{}. The lowest was {}, and the highest {}.".format(
        subject, joined(told), whose, *each(ends, "")
    )


def _means_over_time(fit: FitData, role: str, rows: dict[str, Coordinates]) -> dict[str, np.ndarray]:
    """Draws for each kind of animal. Survival's is the geometric mean, each interval weighted by its length."""
    name, by_kind = f"{role}_probability", defaultdict(list)
    draws = fit.posterior[name].to_numpy().reshape(-1, len(rows_of(fit, name)))
    for column, row in enumerate(rows_of(fit, name)):
        if at := rows.get(row):
            length = 1.0 if at.occasion is None else fit.built.calendar.interval[at.season or 0, at.occasion]
            by_kind["" if at.kind == "all" else at.kind].append((column, length))
    means = {}
    for kind, pairs in by_kind.items():
        columns, lengths = (list(each) for each in zip(*pairs, strict=True))
        own = draws[:, columns]
        is_survival = role == "survival"
        means[kind] = np.exp(np.average(np.log(own.clip(1e-300)), 1, lengths)) if is_survival else own.mean(1)
    return means


def _where(fit: FitData, role: str, at: Coordinates) -> str:
    """Such as ' for sex=F after occasion 3 in 2020'."""
    season = fit.data.seasons[at.season or 0]
    place = f" for {at.kind}" if at.kind not in ("", "all") else ""
    if at.occasion is not None:
        label = season.occasions[at.occasion]
        is_year = fit.data.time_unit == "year"
        word = "after" if role == "survival" else "in" if is_year else "on"
        place += f" {word} {label if season.dates is not None or is_year else f'occasion {label}'}"
    is_dated = at.occasion is not None and season.dates is not None
    return place + (f" in {season_name(season)}" if at.season is not None and season.label and not is_dated else "")
