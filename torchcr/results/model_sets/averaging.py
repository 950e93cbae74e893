"""Estimates averaged over several models of the same data."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from torchcr.errors import FitWarning, InputError
from torchcr.results.model_sets.comparable import require_same_data
from torchcr.results.model_sets.comparison import comparison_table
from torchcr.results.predict import STATISTICS, Design, can_occur, typical_values
from torchcr.results.record import FitData
from torchcr.results.states.moves import moves_in_common
from torchcr.results.terms import Terms
from torchcr.results.text.wording import level_text

_PROBABILITIES = ("survival", "capture", "resight", "between_survival", "emigration", "stay_absent")
# Their meaning depends on a model's other terms.
_OWN_TO_A_MODEL = {
    role + ending
    for role in (*_PROBABILITIES, "arrival", "marked", "recruitment", "transition")
    for ending in ("", "_sd", "_effect", "_probability", "_groups", "_group_intercept", "_group_probability")
}
_ROWS_AT_ONCE = 1000


def averaged_table(named: Mapping[str, FitData], weights: Mapping[str, float] | Sequence[float] | None) -> pd.DataFrame:
    """The summary of the mixture of the fits' posteriors, by default with their stacking weights."""
    require_same_data(named)
    shares = comparison_table(named)["weight"][list(named)] if weights is None else _given(weights, list(named))
    every, rows = list(named.values()), dict[str, list[float]]()
    for role in _PROBABILITIES:
        if all(role in fit.built.predictors for fit in every):
            rows |= {row: _mixed(draws, shares) for row, draws in _probabilities(every, role)}
    rows |= {row: _mixed(draws, shares) for row, draws in moves_in_common(every)}
    for row in every[0].summary.index:
        if row.partition("[")[0] not in _OWN_TO_A_MODEL and all(row in fit.summary.index for fit in every):
            rows[row] = _mixed([fit.draws(row).ravel() for fit in every], shares)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), list(STATISTICS))
    table.attrs["weights"] = shares.to_dict()
    return table


def _given(weights: Mapping[str, float] | Sequence[float], names: list[str]) -> pd.Series:
    try:
        by_name = isinstance(weights, Mapping | pd.Series)
        shares = pd.Series(weights if by_name else dict(zip(names, weights, strict=True)), dtype=float)
    except (TypeError, ValueError):
        shares = pd.Series(dtype=float)
    if set(shares.index) != set(names) or not (shares >= 0).all() or not 0 < shares.sum() < np.inf:
        raise InputError(f"weights= needs a number, 0 or more, for each of {', '.join(names)}, and not all of them 0.")
    return shares[names] / shares.sum()


def _probabilities(fits: list[FitData], role: str) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each row's name, and every fit's draws of it. Latent groups are averaged over, by their shares."""
    terms = [Terms(fit, role) for fit in fits]
    try:
        table, labels = _rows(terms)
    except InputError as cause:
        warnings.warn(f"The {role} probabilities are not averaged, because {cause}", FitWarning, stacklevel=4)
        return
    designs = []
    for fit, own in zip(fits, terms, strict=True):
        known = [name for name in table if name in own.variables or name in ("season", "occasion")]
        designs.append(Design(fit, own, table[known], {}, over_groups=f"{role}_group" in own.variables))
    for start in range(0, len(table), _ROWS_AT_ONCE):
        draws = [design.probabilities(slice(start, start + _ROWS_AT_ONCE)) for design in designs]
        for k, label in enumerate(labels[start : start + _ROWS_AT_ONCE]):
            yield f"{role}_probability[{label}]", [each[:, k] for each in draws]


def _rows(terms: list[Terms]) -> tuple[pd.DataFrame, list[str]]:
    """The classes and occasions that can occur, and their labels as in a summary."""
    predictors = [own.predictor for own in terms]
    calendar, applies = predictors[0].calendar, predictors[0].applies
    by_occasion = any(predictor.varies_by_occasion for predictor in predictors)
    by_season = bool(calendar.season_axes) and (by_occasion or any(each.varies_by_season for each in predictors))
    names = dict.fromkeys(name for own in terms for name, each in own.variables.items() if each.individual)
    classes = {name: found for name in names if (found := _classes(name, terms))}
    rows, labels, cells = [], [], []
    for s, season in enumerate(calendar.data.seasons if by_season else calendar.data.seasons[:1]):
        occasions = (
            np.flatnonzero(applies[s]).tolist() if by_occasion else [-1] * int(applies[s].any() or not by_season)
        )
        for animal, t in product(product(*(each.items() for each in classes.values())), occasions):
            place = ({"season": season.label} if by_season else {}, {"occasion": season.occasions[t]} if t >= 0 else {})
            place = ({"season": season.occasions[t]}, {}) if calendar.over_seasons and t >= 0 else place
            rows.append(dict(zip(classes, (value for value, _ in animal), strict=True)) | place[0] | place[1])
            labels.append(",".join([*place[0].values(), *(text for _, text in animal), *place[1].values()]) or "all")
            cells.append(s * calendar.occasions + t if by_occasion else -1)
    table = pd.DataFrame(rows, range(len(rows)))
    kept = np.all([can_occur(own, table, np.array(cells)) for own in terms], 0)
    if {"caught_before", "caught_last"} <= set(table):
        kept &= table["caught_before"] >= table["caught_last"]
    return table[kept], list(np.array(labels, dtype=object)[kept])


def _classes(name: str, terms: list[Terms]) -> dict[object, str]:
    """The label of each value that some model reports; none for a number that is taken at its mean."""
    users = [own for own in terms if name in own.variables]
    variable = users[0].variables[name]
    if len({own.variables[name].levels for own in users}) > 1 and not variable.latent:
        raise InputError(f"the models divide '{name}' into different classes.")
    if variable.latent or not any(own.is_categorical(name) or name in (*own.classes, "age") for own in users):
        return {}
    values = list(dict.fromkeys(value for own in users for value in typical_values(own, name)))
    if variable.levels:
        return {value: f"{name}={value}" for value in values}
    values.sort()
    # A label such as 2+ holds only if no model divides that class, or has a slope within it.
    spans: dict[tuple[float, float | None], str] = {}
    for classes in (own.classes.get(name, []) for own in users if all(name in each.classes for each in users)):
        ends = [*(least for least, _ in classes[1:]), None]
        spans |= {(least, end): label for (least, label), end in zip(classes, ends, strict=True)}
    pairs = zip(values, [*values[1:], None], strict=True)
    return {value: spans.get((value, end), f"{name}={level_text(float(value))}") for value, end in pairs}


def _mixed(draws: list[np.ndarray], shares: pd.Series) -> list[float]:
    """The mean, sd and quantiles of a mixture of samples. The sd includes the disagreement between them."""
    values = np.concatenate(draws)
    weights = np.concatenate([np.full(len(each), share / len(each)) for each, share in zip(draws, shares, strict=True)])
    order = np.argsort(values)
    order = order[np.isfinite(values[order]) & (weights[order] > 0)]
    if not len(order):
        return [np.nan] * len(STATISTICS)
    values, weights = values[order], weights[order] / weights[order].sum()
    mean = values[0] + (values - values[0]) @ weights
    points = np.interp([0.025, 0.5, 0.975], weights.cumsum() - weights / 2, values)
    return [mean, np.sqrt((values - mean) ** 2 @ weights), *points]
