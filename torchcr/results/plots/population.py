"""How many animals there were, when they came and how long they stayed."""

import numpy as np

from torchcr.errors import InputError
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.timeline import Timeline
from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion, latest_occasion
from torchcr.results.text.wording import time_units, with_interval

_FEWEST_FOR_A_LINE, _CROWDED = 16, 60  # occasions


def posterior(fit: FitData, rows: list[str], title: str) -> Picture:
    figure, every = panels(title, len(rows), height=2.3 if len(rows) == 1 else 1.1, left=0.3)
    for axes, row in zip(every, rows, strict=True):
        draws = fit.draws(row).ravel()
        low, middle, high = np.nanquantile(draws, [0.025, 0.5, 0.975])
        canvas.histogram(axes, draws)
        along = axes.get_xaxis_transform()
        interval = axes.plot([low, high], [0, 0], color=canvas.INK, linewidth=3, transform=along, clip_on=False)[0]
        median = axes.plot(middle, 0, "o", color=canvas.INK, transform=along, clip_on=False)[0]
        whole = bool((draws % 1 == 0).all())
        if whole:
            canvas.whole_ticks(axes)
        canvas.without_y(axes)
        canvas.label(axes, f"{row}: {with_interval(low, middle, high, whole=whole)}", x_letters=60)
    canvas.legend(figure, [(median, "median"), (interval, "95% interval")])
    return figure


def over_time(fit: FitData, name: str, season: object, title: str, y: str, line: bool = True) -> Picture:
    """A quantity that the summary has for each occasion, with a curve for each kind of animal.

    Several seasons are laid end to end, where their intervals cannot hide one another.
    """
    timeline, series = Timeline(fit, season), by_occasion(fit, name)
    kinds = list(dict.fromkeys(each.kind for each in series if each.season in timeline.shown))
    if len(kinds) > len(canvas.COLOURS):  # the total, if there is one, is among those kept
        first = sorted(kinds, key=bool)[: len(canvas.COLOURS)]
        title += f", {sum(map(bool, first))} of {sum(map(bool, kinds))} classes"
        kinds = [kind for kind in kinds if kind in first]
    figure, (axes,) = panels(title + timeline.suffix)
    crowded, entries = sum(len(fit.data.seasons[s].times) for s in timeline.shown) >= _CROWDED, {}
    for s in timeline.shown:
        own, x = fit.data.seasons[s], timeline.end_to_end(s) if timeline.overlaid else timeline.x(s)
        for each in (each for each in series if each.season == s and each.kind in kinds):
            index, as_line = kinds.index(each.kind), line and (crowded or len(each.occasion) >= _FEWEST_FOR_A_LINE)
            aside = 0 if as_line else (index - (len(kinds) - 1) / 2) * np.diff(x).min() * 0.5 / len(kinds)
            draw = canvas.band if as_line else canvas.bars
            mark = draw(axes, x[each.occasion] + aside, each.points, canvas.COLOURS[index])
            entries[each.kind or ("all" if len(kinds) > 1 else "median and 95% interval")] = mark
        if (latest := latest_occasion(own)) is not None:
            since = x[latest : latest + 2].mean()
            entries["forecast"] = axes.axvspan(since, x[-1], color=canvas.FAINT, linewidth=0, zorder=0)
        if name == "present" and not (timeline.overlaid and crowded):
            seen = np.bincount(own.occasion, minlength=len(x)) + np.nan_to_num(own.unmarked)
            entries["seen"] = canvas.dots(axes, x[own.kinds > 0], seen[own.kinds > 0])
    canvas.legend(figure, [(mark, text) for text, mark in entries.items()])
    if timeline.overlaid:
        timeline.frame_end_to_end(axes, y)
    else:
        timeline.frame(axes, y, sampled=name == "arrival_share")
    canvas.as_probability(axes) if name.endswith("_probability") else canvas.from_zero(axes)
    return figure


def arrived(fit: FitData) -> Picture:
    """All seasons together, where the shares of single occasions would be a tangle."""
    timeline, curves = Timeline(fit), {}
    figure, (axes,) = panels("Arrivals, by season")
    means = fit.posterior["arrivals"].to_numpy().mean((0, 1))
    for s, own in enumerate(np.split(means, fit.built.calendar.lengths.cumsum()[:-1])):
        curves[s] = (timeline.x(s), own.cumsum() / own.sum())
    timeline.overlay(figure, curves)
    timeline.frame(axes, "Share arrived so far")
    axes.set_ylim(0, 1.02)
    return figure


def stays(fit: FitData, season: object) -> Picture:
    if fit.built.closed:
        raise InputError("In a closed population every animal stays throughout, so there are no stays to draw.")
    timeline, calendar = Timeline(fit, season), fit.built.calendar
    cells, weights = fit.stay_tables, calendar.stay_weights
    through = weights.cumsum(1)
    length = (through[cells.season, cells.departure] - (through - weights)[cells.season, cells.arrival]).round(9)
    shown = cells.animals * np.isin(cells.season, list(timeline.shown))
    counts = shown * ~cells.is_unseen, shown * cells.is_unseen
    figure, (axes,) = panels("Length of stay" + (", all seasons" if timeline.overlaid else timeline.suffix))
    distinct, index = np.unique(length, return_inverse=True)
    entries, longest = [], 0.0
    for name, count, colour in zip(("animals seen", "animals never seen"), counts, canvas.COLOURS, strict=False):
        if count.any():
            longer = 1 - np.bincount(index, count).cumsum() / count.sum()
            entries.append((axes.step([0, *distinct], [1, *longer], where="post", color=colour)[0], name))
            longest = max(longest, distinct[np.argmax(longer < 0.005)])
    axes.set(xlim=(0, 1.03 * longest), ylim=(0, 1.02))
    canvas.label(axes, f"Stay within the study, in {time_units(fit.data)}", "Share that stayed longer")
    canvas.legend(figure, entries)
    return figure
