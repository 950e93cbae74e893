"""The real study against those simulated from the fit."""

import numpy as np
from matplotlib.axes import Axes

from torchcr.data.captures import Kind
from torchcr.errors import InputError, suggest
from torchcr.results.checks.predictive import default_predictive
from torchcr.results.checks.statistics import LONGEST_GAP, MOST_DETECTIONS
from torchcr.results.checks.verdicts import applicable
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.timeline import Timeline
from torchcr.results.record import FitData
from torchcr.results.states.plots import m_array_check

_BY_OCCASION = ("first captures", "captures per occasion", "unmarked counts")


def check(fit: FitData, name: str, season: object) -> Picture:
    checks = applicable(default_predictive(fit))
    if name not in checks:
        raise InputError(f"This fit has no check '{name}'. {suggest(name, checks)}")
    observed, replicated = default_predictive(fit).comparisons[name]
    if name in _BY_OCCASION:
        return _by_occasion(fit, name, season, observed[0], replicated)
    if name == "m-array by state":
        return m_array_check(f"Check: {name}", observed, replicated)
    if replicated.ndim == 1:
        draw = _one_value if len(observed) == 1 else _draw_by_draw
        return draw(f"Check: {name}", checks[name].statistic, observed, replicated)

    figure, (axes,) = panels(f"Check: {name}")
    if name == "m-array":
        observed, replicated = (counts.sum((1, 2))[:, 1:] for counts in (observed, replicated))
    size = observed.shape[1] if name == "scans" else np.flatnonzero(observed[0] + replicated.max(0)).max(initial=0) + 1
    _counts(figure, axes, np.arange(size) + 1, observed[0, :size], replicated[:, :size])
    canvas.whole_ticks(axes)
    if name == "m-array":
        pooled = f" ({LONGEST_GAP}: or more)" if size == LONGEST_GAP else ""
        canvas.label(axes, f"Sampled occasions until seen again{pooled}", "Releases")
    elif name == "scans":
        canvas.label(axes, "Scan", "Marked animals")
    else:
        canvas.label(axes, "Times seen" + (f" ({size}: or more)" if size == MOST_DETECTIONS else ""), "Animals")
    return figure


def _one_value(title: str, statistic: str, observed: np.ndarray, replicated: np.ndarray) -> Picture:
    figure, (axes,) = panels(title, left=0.3)
    simulated = canvas.histogram(axes, replicated, span=(replicated.min(), replicated.max()))
    canvas.without_y(axes)
    canvas.label(axes, statistic.capitalize())
    real = axes.axvline(observed[0], color=canvas.RED)
    canvas.legend(figure, [(simulated, "simulated studies"), (real, "real study")])
    return figure


def _draw_by_draw(title: str, statistic: str, observed: np.ndarray, replicated: np.ndarray) -> Picture:
    """The p-value is the share of the points above the line."""
    figure, (axes,) = panels(title)
    draws = axes.plot(observed, replicated, "o", color=canvas.BLUE, markersize=3, alpha=0.6, markeredgewidth=0)[0]
    ends = [np.nanmin([observed, replicated]), np.nanmax([observed, replicated])]
    equal = axes.plot(ends, ends, color=canvas.RED, linewidth=1.2)[0]
    canvas.label(axes, f"Real study: {statistic}", "Simulated study")
    canvas.legend(figure, [(draws, "a posterior draw"), (equal, "equal")])
    return figure


def _by_occasion(fit: FitData, name: str, season: object, observed: np.ndarray, replicated: np.ndarray) -> Picture:
    timeline, calendar = Timeline(fit, season), fit.built.calendar
    figure, (axes,) = panels(f"Check: {name}{', summed over seasons' if timeline.overlaid else timeline.suffix}")
    shown = list(timeline.shown)
    applies = np.isfinite(calendar.unmarked) if name == "unmarked counts" else calendar.kinds != Kind.NONE
    applies = calendar.kinds == Kind.CAPTURE if name == "first captures" else applies
    t = np.flatnonzero(applies[shown].any(0))
    x = t + 1 if timeline.overlaid else timeline.x(shown[0])[t]
    observed, replicated = observed[shown].sum(0)[t], replicated[:, shown].sum(1)[:, t]
    y = "Animals" if default_predictive(fit).share == 1 else "Animals, of a random sample"
    if name == "unmarked counts":  # in the thousands, beside which their ranges could not be seen
        median, y = np.median(replicated, axis=0), "Count less the simulated median"
        observed, replicated = observed - median, replicated - median
    _counts(figure, axes, x, observed, replicated)
    if timeline.overlaid:
        canvas.whole_ticks(axes)
        canvas.label(axes, "Occasion of the season", y)
    else:
        timeline.frame(axes, y)
    return figure


def _counts(figure: Picture, axes: Axes, x: np.ndarray, observed: np.ndarray, replicated: np.ndarray) -> None:
    simulated = canvas.bars(axes, x, canvas.quantiles(replicated))
    canvas.legend(figure, [(simulated, "simulated: median and 95% range"), (canvas.dots(axes, x, observed), "real")])
    if replicated.min() >= 0 and observed.min() >= 0:
        canvas.from_zero(axes)
