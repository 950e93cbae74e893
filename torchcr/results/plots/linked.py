"""The seasons of a robust design, side by side."""

import numpy as np

from torchcr.errors import InputError
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.record import FitData
from torchcr.results.rows import by_season, coordinates, points

_NUMBERS = {"alive": "alive", "N": "attending (N)", "recruits": "recruits"}
_CHANCES = {"between_survival": "survival", "emigration": "emigration", "stay_absent": "staying absent"}


def numbers(fit: FitData) -> Picture:
    """The recruits of the first season are all that were there, so they are left out."""
    between = fit.built.between
    if between is None:
        raise InputError("Only a robust design follows animals between seasons. Fit a RobustDesign.")
    shown = {name: by_season(fit, name).get("", {}) for name in _NUMBERS if name != "alive" or between.has_absence}
    shown["recruits"].pop(0, None)
    series = {_NUMBERS[name]: rows for name, rows in shown.items() if rows}
    figure, (axes,) = panels("Animals in each season")
    colours = [colour for colour in canvas.COLOURS if colour != canvas.RED]
    entries = [
        (
            canvas.bars(
                axes, np.array(list(rows)) + _shift(k, len(series)), points(fit, list(rows.values())), colours[k]
            ),
            name,
        )
        for k, (name, rows) in enumerate(series.items())
    ]
    x = np.arange(len(fit.data.seasons)) + _shift(list(series).index(_NUMBERS["N"]), len(series))
    entries.append((canvas.dots(axes, x, fit.built.histories.seen), "seen"))
    canvas.from_zero(axes)
    canvas.named_ticks(axes, [season.label for season in fit.data.seasons])
    canvas.label(axes, "Season", "Animals")
    canvas.legend(figure, entries)
    return figure


def chances(fit: FitData) -> Picture:
    """Survival stands between the two seasons that it joins. A chance that does not vary is a band."""
    if fit.built.between is None:
        raise InputError("Only a robust design has survival between seasons. Fit a RobustDesign.")
    series: dict[str, dict[float | None, str]] = {}
    for role, name in _CHANCES.items():
        for row, at in coordinates(fit, f"{role}_probability").items():
            x = None if at.season is None else at.season + 0.5 * (role == "between_survival")
            series.setdefault(name + f", {at.kind}" * (at.kind not in ("", "all")), {})[x] = row
    figure, (axes,) = panels("Between seasons")
    entries, end = [], len(fit.data.seasons) - 1.0
    for k, (colour, (label, rows)) in enumerate(zip(canvas.COLOURS, series.items(), strict=False)):
        found = points(fit, list(rows.values()))
        if None in rows:
            entries.append((canvas.band(axes, np.array([0, end]), found.repeat(2, 1), colour), label))
        else:
            entries.append((canvas.bars(axes, np.array(list(rows)) + _shift(k, len(series)) / 2, found, colour), label))
    axes.set_ylim(0, 1.02)
    canvas.named_ticks(axes, [season.label for season in fit.data.seasons])
    canvas.label(axes, "Season", "Probability")
    canvas.legend(figure, entries)
    return figure


def returns_check(fit: FitData, title: str, observed: np.ndarray, replicated: np.ndarray) -> Picture:
    """From the m-arrays, ([study,] sampled season, gap), with never at gap 0."""
    labels = [season.label for season in fit.data.seasons if season.kinds.any()][:-1]
    counts = np.concatenate([observed[None], replicated])[:, : len(labels)]
    released, x = counts.sum(2).clip(1), np.arange(len(labels))
    figure, both = panels(title, rows=2, height=1.3)
    for axes, returns, name in zip(
        both, (counts[..., 1], counts[..., 2:].sum(2)), ("Next season", "Only later"), strict=True
    ):
        shares = returns / released
        marks = canvas.bars(axes, x, canvas.quantiles(shares[1:])), canvas.dots(axes, x, shares[0])
        canvas.named_ticks(axes, labels)
        canvas.label(axes, "Share seen again, by season of release" * (axes is both[1]), name)
    canvas.legend(figure, list(zip(marks, ("simulated: median and 95% range", "real"), strict=True)))
    return figure


def _shift(index: int, count: int) -> float:
    return (index - (count - 1) / 2) * 0.6 / count
