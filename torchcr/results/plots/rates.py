"""Survival and detection against what they depend on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchcr.design.formulas.columns import Columns
from torchcr.errors import InputError, suggest
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.population import over_time, posterior
from torchcr.results.plots.seasons import trends
from torchcr.results.plots.timeline import Timeline
from torchcr.results.predict import STATISTICS, predict
from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion, by_season, points, rows_of
from torchcr.results.terms import Terms
from torchcr.results.text.wording import level_text, per_unit, time_units

_TITLES = {
    "between_survival": "Survival between seasons",
    "emigration": "Emigration",
    "stay_absent": "Staying absent",
    "survival": "Apparent survival",
    "capture": "Capture probability",
    "resight": "Resighting probability",
}
_CURVE_POINTS = 60


def probability(fit: FitData, role: str, against: str | None, season: object) -> Picture:
    terms, name = Terms(fit, role), f"{role}_probability"
    y = axis_label(fit, role)
    if against in (None, "time", "occasion") and by_occasion(fit, name):
        # A yearly survival is an estimate in its own right, and no point on a curve.
        return over_time(fit, name, season, _TITLES[role], y, line=fit.data.time_unit != "year")
    against = against or next(iter(terms.curves()), None)
    if against:
        return _against(fit, role, against, season, y)
    if by_season(fit, name):
        return trends(fit, name)
    rows = rows_of(fit, name)
    if len(rows) == 1:
        return posterior(fit, list(rows), _TITLES[role])
    figure, (axes,) = panels(_TITLES[role])
    mark = canvas.bars(axes, np.arange(len(rows)), points(fit, list(rows)))
    canvas.named_ticks(axes, list(rows.values()))
    canvas.label(axes, y=y)
    canvas.as_probability(axes)
    canvas.legend(figure, [(mark, "median and 95% interval")])
    return figure


def axis_label(fit: FitData, role: str) -> str:
    return f"Survival {per_unit(fit.data)}" if role == "survival" else _TITLES[role]


def spline(fit: FitData, role: str, season: object) -> Picture:
    """The penalised part Z b of the formula's first spline, and its coefficients b."""
    terms = Terms(fit, role)
    predictor, timeline = terms.predictor, Timeline(fit, fit.data.seasons[0].label if season is None else season)
    s, occasions = timeline.shown[0], predictor.calendar.occasions
    columns, coefficients = next(_splines(fit, terms, s), (None, None))
    if columns is None or coefficients is None:
        raise InputError(f'The {role} formula "{predictor.formula.text}" has no spline, such as s(time).')
    figure, (curve, each) = panels(f"The {role} spline, {columns.name}{timeline.suffix}", 2, height=1.3)
    smooth = next(factor.variable for factor in columns.term if factor.function == "spline")
    if smooth == "time" and not columns.animal_bases:
        applies = np.flatnonzero(predictor.applies[s])
        design = columns.occasion_part.tocsr()[s * occasions + applies].toarray()
        mark = canvas.band(curve, timeline.x(s)[applies], canvas.quantiles(coefficients @ design.T))
        timeline.frame(curve, "Logit scale")
    else:
        x = _span(terms, smooth.strip("`"))
        given = {each.name: np.full(len(x), np.nanmax(each.values)) for b in columns.bases for each in b.variables}
        design = terms.design(columns, given | {smooth: x}, np.full(len(x), s), np.full(len(x), -1))
        mark = canvas.band(curve, x, canvas.quantiles(coefficients @ design.T))
        canvas.label(curve, smooth.strip("`"), "Logit scale")
    canvas.bars(each, np.arange(coefficients.shape[1]) + 1, canvas.quantiles(coefficients))
    canvas.whole_ticks(each)
    canvas.label(each, "Basis function", "Coefficient")
    for axes in figure.axes:
        axes.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
    canvas.legend(figure, [(mark, "median and 95% interval, about the straight line")])
    return figure


def _splines(fit: FitData, terms: Terms, season: int) -> Iterator[tuple[Columns, np.ndarray]]:
    """Those that reach the season, each with the draws of its coefficients."""
    predictor, start = terms.predictor, 0
    for columns in predictor.columns:
        start += len(columns.labels)
        reaches = season in columns.occasion_part.indices // predictor.calendar.occasions
        if reaches and any(factor.function == "spline" for factor in columns.term):
            yield columns, fit.values[predictor.role].numpy()[:, start - len(columns.labels) : start]


def _against(fit: FitData, role: str, name: str, season: object, y: str) -> Picture:
    terms = Terms(fit, role)
    variables = terms.variables
    if name not in variables:
        raise InputError(f"The {role} formula does not use '{name}'. {suggest(name, variables)}")
    categorical = terms.is_categorical(name) or variables[name].name in terms.classes
    given: dict[str, object] = {} if categorical else {name: _span(terms, name)}
    table = predict(fit, role, None, given | ({} if season is None else {"season": season}))
    if name not in table:
        raise InputError(f"'{name}' is a random effect of the {role} formula: its values are {role}_effect[...].")
    others = [column for column in table if column not in (name, *STATISTICS) and table[column].nunique() > 1]
    kinds = list(table.groupby(others, sort=False)) if others else [((), table)]
    shown = kinds if len(kinds) <= len(canvas.COLOURS) else kinds[:: -(-len(kinds) // 4)]
    figure, (axes,) = panels(f"{_TITLES[role]} against {name}")
    entries, levels_met = [], pd.Index(pd.unique(table[name]))
    for index, (levels, rows) in enumerate(shown):
        x = levels_met.get_indexer(rows[name]) + (index - (len(shown) - 1) / 2) * 0.4 / len(shown)
        draw, x = (canvas.bars, x) if categorical else (canvas.band, rows[name].to_numpy())
        mark = draw(axes, x, rows[["q2.5", "q50", "q97.5"]].to_numpy().T, canvas.COLOURS[index])
        kind = ", ".join(f"{column}={level_text(level)}" for column, level in zip(others, levels, strict=True))
        entries.append((mark, kind or "median and 95% interval"))
    if categorical:
        classes = {least: label.rpartition("=")[2] for least, label in terms.classes.get(variables[name].name, ())}
        canvas.named_ticks(axes, [classes.get(level) or level_text(level) for level in levels_met])
    since = (
        "recruitment (age)" if terms.predictor.calendar.over_seasons else f"arrival (age), in {time_units(fit.data)}"
    )
    canvas.label(axes, f"Time since {since}" if variables[name].name == "age" else name, y)
    canvas.as_probability(axes)
    canvas.legend(figure, entries)
    return figure


def _span(terms: Terms, name: str) -> np.ndarray:
    low, high = np.quantile(terms.sample(name), [0.001, 0.999])
    return np.linspace(low, high, _CURVE_POINTS)
