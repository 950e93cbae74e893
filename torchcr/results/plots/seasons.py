"""Estimates season by season, and occasion by occasion as a season unfolds."""

import numpy as np

from torchcr.errors import InputError, suggest
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.timeline import Timeline, named_or_last
from torchcr.results.record import FitData
from torchcr.results.rows import by_season, points
from torchcr.results.text.wording import time_units

_IN_SEASON = {"N": "Animals in the whole season", "present": "Animals present", "arrived": "Animals arrived so far"}


def trends(fit: FitData, name: str) -> Picture:
    if len(fit.data.seasons) < 2:
        raise InputError("Trends need several seasons. Name their column with season= when reading the captures.")
    kinds = by_season(fit, name)
    if not kinds:
        known = {row.partition("[")[0] for row, at in fit.coordinates.items() if at.season == 0}
        raise InputError(f"The fit has no '{name}' for each season. {suggest(name, sorted(known))}")
    by_date = fit.data.seasons[0].dates is not None and fit.data.time_unit == "day"
    title, y = {
        "N": ("Animals in each season, N", "Animals"),
        "stay": ("Mean stay in each season", time_units(fit.data).capitalize()),
        "arrival_day": ("When the animals had arrived", "Day of the year" if by_date else "Time within the season"),
    }.get(name, (f"{name.replace('_', ' ').capitalize()} in each season", ""))
    figure, (axes,) = panels(title)
    shown, entries = list(kinds.items())[: len(canvas.COLOURS)], []
    for index, (kind, rows) in enumerate(shown):
        x = np.array(list(rows)) + (index - (len(shown) - 1) / 2) * 0.6 / len(shown)
        mark = canvas.bars(axes, x, points(fit, list(rows.values())), canvas.COLOURS[index])
        entries.append((mark, kind or "median and 95% interval"))
    if name == "N":
        entries.append((canvas.dots(axes, np.arange(len(fit.data.seasons)), fit.built.histories.seen), "seen"))
    if name in ("N", "stay", "passage"):
        canvas.from_zero(axes)
    canvas.named_ticks(axes, [season.label for season in fit.data.seasons])
    canvas.label(axes, "Season", y)
    canvas.legend(figure, entries)
    return figure


def in_season(fit: FitData, quantity: str | None, season: object) -> Picture:
    table = fit.in_season
    if table is None:
        raise InputError("Only a fit by sequential Monte Carlo has in-season estimates: use smc, or --method smc.")
    known = list(table["quantity"].unique())
    quantity = quantity or ("N" if "N" in known else known[0])
    if quantity not in known:
        raise InputError(f"There is no in-season estimate of '{quantity}'. {suggest(quantity, known)}")
    timeline = Timeline(fit, named_or_last(fit, season))
    own = fit.data.seasons[timeline.shown[0]]
    table = table[(table["quantity"] == quantity) & (table.get("season", own.label) == own.label)]
    x = timeline.x(timeline.shown[0])[[own.occasions.index(label) for label in table["occasion"]]]
    figure, (axes,) = panels(f"The estimate after each occasion{timeline.suffix}")
    estimates = table[["q2.5", "q50", "q97.5"]].to_numpy().T
    entries = [(canvas.band(axes, x, estimates), "median and 95% interval")]
    if quantity != "present":
        entries.append((canvas.dots(axes, x, table["seen"].to_numpy()), "seen so far"))
    # The first intervals are vast, and would flatten the rest.
    axes.set_ylim(0, 1.05 * min(estimates[2].max(), 2 * max(estimates[1, len(x) // 4 :].max(), estimates[2, -1])))
    timeline.frame(axes, _IN_SEASON.get(quantity, quantity))
    canvas.legend(figure, entries)
    return figure
