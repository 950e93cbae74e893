"""Estimates season by season, and occasion by occasion as a season unfolds."""

import numpy as np

from torchcr.errors import InputError, suggest
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.timeline import Timeline, named_or_last
from torchcr.results.record import FitData
from torchcr.results.rows import by_season, points
from torchcr.results.text.trends import comparable_seasons
from torchcr.results.text.wording import per_unit, time_units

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
        "survival_probability": ("Apparent survival within each season", f"Survival {per_unit(fit.data)}"),
    }.get(name, (f"{name.replace('_', ' ').capitalize()} in each season", ""))
    figure, (axes,) = panels(title)
    names = {"": "all", "seen": "animals seen", "unseen": "never seen", "all": "all animals"}
    shown, entries = list(kinds.items())[: len(canvas.COLOURS)], []
    for index, (kind, rows) in enumerate(shown):
        x = np.array(list(rows)) + (index - (len(shown) - 1) / 2) * 0.6 / len(shown)
        mark = canvas.bars(axes, x, points(fit, list(rows.values())), canvas.COLOURS[index])
        entries.append((mark, names.get(kind, kind) if len(shown) > 1 or kind else "median and 95% interval"))
    if name == "N":
        under_all = np.arange(len(fit.data.seasons)) - (len(shown) - 1) / 2 * 0.6 / len(shown)
        entries.append((canvas.dots(axes, under_all, fit.built.histories.seen), "seen"))
    if name in ("N", "stay", "passage"):
        canvas.from_zero(axes)
    elif name.endswith("_probability"):
        canvas.as_probability(axes)
    if name in ("N", "stay", "passage", "arrival_day") and not (alike := comparable_seasons(fit)).all():
        odd = [
            axes.axvspan(s - 0.5, s + 0.5, color=canvas.FAINT, linewidth=0, zorder=0) for s in np.flatnonzero(~alike)
        ]
        entries.append((odd[0], "unlike in length or dates"))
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
