"""Survival and detection against what they depend on."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchcr.design.predictor import Predictor
from torchcr.design.variables import Variable
from torchcr.errors import InputError, suggest
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.population import from_zero, over_time, posterior
from torchcr.results.plots.seasons import trends
from torchcr.results.plots.timeline import Timeline
from torchcr.results.predict import STATISTICS, formula_variables, is_categorical, predict, predictor_of
from torchcr.results.rows import by_occasion, by_season, points, rows_of
from torchcr.results.wording import time_units

if TYPE_CHECKING:
    from torchcr.results.fit import Fit

_TITLES = {"survival": "Survival", "capture": "Capture probability", "resight": "Resighting probability"}
_CURVE_POINTS = 60


def probability(fit: "Fit", role: str, against: str | None, season: object) -> Picture:
    predictor, name = predictor_of(fit, role), f"{role}_probability"
    y = f"Chance of staying one {fit.data.time_unit}" if role == "survival" else "Probability"
    if against in (None, "time", "occasion") and by_occasion(fit, name):
        return over_time(fit, name, season, _TITLES[role], y)
    against = against or next(iter(curves(predictor)), None)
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
    canvas.legend(figure, [(mark, "median and 95% interval")])
    return figure


def curves(predictor: Predictor) -> list[str]:
    """The animals' numeric covariates in a formula, `age` among them."""
    variables = formula_variables(predictor)
    return [name for name, v in variables.items() if v.individual and not is_categorical(predictor, v)]


def spline(fit: "Fit", role: str, season: object) -> Picture:
    """The penalised part Z b of the formula's first spline, and its coefficients b."""
    predictor = predictor_of(fit, role)
    block = next((block for block in predictor.coefficients.penalised if block.is_spline), None)
    if block is None:
        raise InputError(f'The {role} formula "{predictor.formula.text}" has no spline, such as s(time).')
    columns, timeline = block.columns, Timeline(fit, season if season is not None else fit.data.seasons[0].label)
    rows = [f"{role}_effect[{label}]" for label in columns.labels]
    coefficients = np.column_stack([fit._draws(row).ravel() for row in rows])
    figure, (curve, each) = panels(f"The {role} spline, {columns.name}{timeline.suffix}", 2, height=1.3)
    smooth = next(factor.variable for factor in columns.term if factor.function == "spline")
    variable = next(basis.variable for basis in columns.bases if basis.variable.name == smooth)
    s = timeline.shown[0]
    if smooth == "time" and not columns.animal_bases:
        occasions = np.flatnonzero(predictor.applies[s])
        design = columns.occasion_part.tocsr()[s * predictor.calendar.occasions + occasions].toarray()
        mark = canvas.band(curve, timeline.x(s)[occasions], canvas.quantiles(coefficients @ design.T))
        timeline.frame(curve, "Logit scale")
    else:
        x = _span(predictor, variable)
        given = {basis.variable.name: np.full(len(x), np.nanmax(basis.variable.values)) for basis in columns.bases}
        mark = canvas.band(curve, x, canvas.quantiles(coefficients @ columns.at(given | {smooth: x}).T))
        canvas.label(curve, smooth.strip("`"), "Logit scale")
    canvas.bars(each, np.arange(len(rows)) + 1, points(fit, rows))
    canvas.whole_ticks(each)
    canvas.label(each, "Basis function", "Coefficient")
    for axes in figure.axes:
        axes.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
    canvas.legend(figure, [(mark, "median and 95% interval, about the straight line")])
    return figure


def _against(fit: "Fit", role: str, name: str, season: object, y: str) -> Picture:
    predictor = predictor_of(fit, role)
    variables = formula_variables(predictor)
    if name not in variables:
        raise InputError(f"The {role} formula does not use '{name}'. {suggest(name, variables)}")
    categorical = is_categorical(predictor, variables[name])
    given: dict[str, object] = {} if categorical else {name: _span(predictor, variables[name])}
    table = predict(fit, role, None, given | ({} if season is None else {"season": season}))
    if name not in table:
        raise InputError(f"'{name}' is a random effect of the {role} formula: its values are {role}_effect[...].")
    others = [column for column in table if column not in (name, *STATISTICS) and table[column].nunique() > 1]
    kinds = list(table.groupby(others, sort=False)) if others else [((), table)]
    shown = kinds if len(kinds) <= len(canvas.COLOURS) else kinds[:: -(-len(kinds) // 4)]
    figure, (axes,) = panels(f"{_TITLES[role]} against {name}")
    entries = []
    for index, (levels, rows) in enumerate(shown):
        x = np.arange(len(rows)) + (index - (len(shown) - 1) / 2) * 0.4 / len(shown)
        draw, x = (canvas.bars, x) if categorical else (canvas.band, rows[name].to_numpy())
        mark = draw(axes, x, rows[["q2.5", "q50", "q97.5"]].to_numpy().T, canvas.COLOURS[index])
        kind = ", ".join(f"{column}={_level(level)}" for column, level in zip(others, levels, strict=True))
        entries.append((mark, kind or "median and 95% interval"))
    if categorical:
        canvas.named_ticks(axes, [_level(level) for level in pd.unique(table[name])])
    built_in = variables[name].name == "age"
    canvas.label(axes, f"Time since arrival (age), in {time_units(fit.data)}" if built_in else name, y)
    from_zero(axes, probability=True)
    canvas.legend(figure, entries)
    return figure


def _span(predictor: Predictor, variable: Variable) -> np.ndarray:
    sample = variable.values if variable.individual else variable.values[predictor.applies]
    return np.linspace(*np.quantile(sample, [0.001, 0.999]), _CURVE_POINTS)


def _level(level: object) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)
