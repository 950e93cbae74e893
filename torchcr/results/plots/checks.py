"""The real study against those simulated from the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from torchcr.data.captures import Kind
from torchcr.errors import InputError, suggest
from torchcr.results.checks.predictive import Comparison, default_predictive
from torchcr.results.checks.statistics import LONGEST_GAP, MOST_DETECTIONS
from torchcr.results.checks.verdicts import applicable, as_numbers, expected_counts
from torchcr.results.plots import canvas, linked
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.timeline import Timeline
from torchcr.results.record import FitData
from torchcr.results.states.plots import m_array_check
from torchcr.results.text.wording import season_name

_BY_OCCASION = ("first captures", "captures per occasion", "unmarked counts")
_LEAST_SD = 0.35  # of a root count, so that one animal in a cell that is nearly always empty is no outlier


def check(fit: FitData, name: str, season: object) -> Picture:
    """A check of counts shows them, and what lies outside the simulated range. Of several seasons, the worst."""
    checks = applicable(default_predictive(fit))
    if name not in checks:
        raise InputError(f"This fit has no check '{name}'. {suggest(name, checks)}")
    observed, replicated = default_predictive(fit).comparisons[name]
    if name == "m-array between seasons":
        return linked.returns_check(fit, f"Check: {name}", observed[0, 0], replicated[:, 0])
    if name == "m-array by state":
        return m_array_check(f"Check: {name}", observed, replicated)
    if replicated.ndim == 1:
        draw = _one_value if len(observed) == 1 else _draw_by_draw
        return draw(f"Check: {name}", checks[name].statistic, observed, replicated)
    if name == "m-array":
        return _m_array(fit, season, np.concatenate([observed, replicated]))
    if name in _BY_OCCASION:
        return _by_occasion(fit, name, season, observed[0], replicated)

    figure, (axes,) = panels(f"Check: {name}")
    observed, replicated = observed.reshape(1, -1), replicated.reshape(len(replicated), -1)
    is_frequency = name == "captures per animal"
    size = np.flatnonzero(observed[0] + replicated.max(0)).max(initial=0) + 1 if is_frequency else observed.shape[1]
    _counts(figure, axes, np.arange(size) + 1, observed[0, :size], replicated[:, :size])
    canvas.whole_ticks(axes)
    if is_frequency:  # whose fault is usually in the tail, where the counts are small
        top = axes.get_ylim()[1]
        axes.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)) * np.sign(y), lambda y: y * np.abs(y)))
        ticks = sorted({float(f"{top * share**2:.1g}") // 1 for share in (0, 0.12, 0.3, 0.55, 0.85)})
        axes.set_yticks([tick for tick in ticks if tick <= top], [f"{tick:,.0f}" for tick in ticks if tick <= top])
        pooled = f" ({size}: or more)" if size == MOST_DETECTIONS else ""
        canvas.label(axes, f"Times seen{pooled}", "Animals, square-root scale")
    else:
        canvas.label(axes, *(("Scan", "Marked animals") if name == "scans" else ("Cell of the table", "Animals")))
    return figure


def _m_array(fit: FitData, season: object, counts: np.ndarray) -> Picture:
    """Each cell's residual, and their sum among the simulated ones. `counts` has the real study first.

    Summed over the releases, as a curve of gaps, even a bad fit looks perfect.
    """
    residuals = np.sqrt(counts) - np.sqrt(expected_counts("m-array", counts))
    scores = (residuals[0] - residuals[1:].mean(0)) / residuals[1:].std(0).clip(_LEAST_SD)
    s = _worst_season(fit, season, np.square(residuals[0]) - np.square(residuals[1:]).mean(0))
    own = fit.data.seasons[s]
    released = [own.occasions[t] for t in np.flatnonzero(own.kinds != Kind.NONE)[:-1]]
    # Never seen again is gap 0, which goes last.
    gaps = [*range(1, min(counts.shape[3], len(released) + 1)), 0]
    figure, (cells, total) = panels(f"Check: m-array{_named(fit, s, season)}", 2, height=(1.7, 0.6))
    canvas.scores(cells, scores[s, : len(released)][:, gaps].T)
    stride = -(-len(released) * (max(map(len, released)) + 2) // 54)
    cells.set_xticks(np.arange(0, len(released), stride) + 0.5, [canvas.plain(x, 12) for x in released[::stride]])
    rows = [*range(0, len(gaps) - 1 - (len(gaps) > 8), 1 + (len(gaps) > 8)), len(gaps) - 1]
    names = [f"{gaps[k]}{'+' * (gaps[k] == LONGEST_GAP)}" if gaps[k] else "never" for k in rows]
    cells.set_yticks(np.array(rows) + 0.5, names)
    canvas.label(cells, "Occasion of release", "Occasions until seen")
    real, simulated = as_numbers("m-array", Comparison(counts[:1], counts[1:]))
    mark = canvas.histogram(total, simulated, canvas.GREY, (simulated.min(), simulated.max()))
    line = total.axvline(real[0], color=canvas.INK)
    canvas.without_y(total)
    canvas.label(total, "Freeman–Tukey distance, over all cells")
    more, fewer = Patch(color=canvas.RED), Patch(color=canvas.BLUE)
    entries = [(more, "more than expected"), (fewer, "fewer"), (mark, "simulated studies"), (line, "real study")]
    canvas.legend(figure, entries)
    return figure


def _worst_season(fit: FitData, season: object, excess: np.ndarray) -> int:
    """The user's choice, or else where the real study's distance most exceeds its replicates', from (season, ...)."""
    return int(excess.reshape(len(excess), -1).sum(1).argmax()) if season is None else fit.season_index(season)


def _named(fit: FitData, index: int, season: object) -> str:
    label = season_name(fit.data.seasons[index])
    return "" if not label else f", {label}" + ", the worst" * (season is None and len(fit.data.seasons) > 1)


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
    calendar, root = fit.built.calendar, np.sqrt(replicated.mean(0))
    s = _worst_season(fit, season, np.square(np.sqrt(observed) - root) - np.square(np.sqrt(replicated) - root).mean(0))
    timeline = Timeline(fit, fit.data.seasons[s].label)
    figure, (axes,) = panels(f"Check: {name}{_named(fit, s, season)}")
    applies = np.isfinite(calendar.unmarked) if name == "unmarked counts" else calendar.kinds != Kind.NONE
    applies = calendar.kinds == Kind.CAPTURE if name == "first captures" else applies
    t = np.flatnonzero(applies[s])
    observed, replicated = observed[s, t], replicated[:, s, t]
    y = "Animals" if default_predictive(fit).share == 1 else "Animals, of a random sample"
    if name == "unmarked counts":  # in the thousands, beside which their ranges could not be seen
        median, y = np.median(replicated, axis=0), "Count less the simulated median"
        observed, replicated = observed - median, replicated - median
    _counts(figure, axes, timeline.x(s)[t], observed, replicated)
    timeline.frame(axes, y)
    return figure


def _counts(figure: Picture, axes: Axes, x: np.ndarray, observed: np.ndarray, replicated: np.ndarray) -> None:
    points = canvas.quantiles(replicated)
    outside, few = (observed < np.floor(points[0])) | (observed > np.ceil(points[2])), len(x) < 30
    entries = [(canvas.bars(axes, x, points), "simulated, 95% range")]
    for which, colour, name in ((~outside, canvas.INK, "real"), (outside, canvas.RED, "real, outside it")):
        if which.any():
            entries.append((canvas.dots(axes, x[which], observed[which], colour, few or colour == canvas.RED), name))
    canvas.legend(figure, entries)
    if replicated.min() >= 0 and observed.min() >= 0:
        canvas.from_zero(axes)
