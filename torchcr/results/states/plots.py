"""Figures of the moves between states, of the numbers in each, and of their check."""

import numpy as np

from torchcr.errors import InputError
from torchcr.results.coordinates import Coordinates
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.timeline import Timeline
from torchcr.results.record import FitData
from torchcr.results.states.moves import chain_of, reported_moves

_MOST_WITH_INTERVALS, _MOST_WITH_FIGURES, _MOST_PANELS = 5, 12, 6


def moves(fit: FitData, against: str | None, season: object) -> Picture:
    draws, cases = reported_moves(fit)
    if season is not None:
        own = [at.season in (None, fit.season_index(season)) for at in cases]
        draws, cases = draws[:, own], [at for at, kept in zip(cases, own, strict=True) if kept]
    if against is None:
        return _matrix(fit, draws.mean(1), len(cases) > 1)
    if against not in ("time", "occasion", "season") or _step(fit, cases[0]) is None:
        raise InputError("Moves can be drawn against 'time', if they vary with it. predict('transition') has the rest.")
    return _over_time(fit, season)


def _step(fit: FitData, at: Coordinates) -> int | None:
    """The occasion after which the move is made, or the season if the state moves between those."""
    return at.season if chain_of(fit).calendar.over_seasons else at.occasion


def _matrix(fit: FitData, draws: np.ndarray, is_average: bool) -> Picture:
    chain = chain_of(fit)
    levels, (low, middle, high) = chain.levels, canvas.quantiles(draws)
    left = 0.55 + 0.075 * min(10, max(map(len, levels)))
    figure, (axes,) = panels(f"Transition probabilities{', on average' * is_average}", height=2.6, left=left)
    axes.imshow(middle, cmap="Blues", vmin=0, vmax=1.25, aspect="auto")
    for i, j in np.ndindex(middle.shape) if len(levels) <= _MOST_WITH_FIGURES else ():
        digits = 2 + (0 < middle[i, j] < 0.0995 and len(levels) <= _MOST_WITH_INTERVALS)
        text = f"{middle[i, j]:.{digits}f}" if high[i, j] > 0 else "–"
        if len(levels) <= _MOST_WITH_INTERVALS and low[i, j] < high[i, j]:
            text += f"\n{low[i, j]:.{digits}f}–{high[i, j]:.{digits}f}"
        colour = "white" if middle[i, j] > 0.72 else canvas.INK
        axes.text(j, i, text, ha="center", va="center", color=colour, size=9 if len(levels) < 5 else 7.5)
    canvas.named_ticks(axes, levels)
    stride = -(-len(levels) // 15)
    axes.set_yticks(range(0, len(levels), stride), [canvas.plain(level, 10) for level in levels[::stride]])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.tick_params(length=0)
    intervals = " (median, 95% interval)" if len(levels) <= _MOST_WITH_INTERVALS else " (median)"
    canvas.label(axes, f"To {chain.label}{intervals}", f"From {chain.label}")
    return figure


def _over_time(fit: FitData, season: object) -> Picture:
    """A panel for each state left, averaged over any classes of animal."""
    chain, (draws, cases) = chain_of(fit), reported_moves(fit)
    timeline = Timeline(fit, fit.data.seasons[-1].label if season is None else season)
    shown, is_between = timeline.shown[0], chain.calendar.over_seasons
    steps = np.array([_step(fit, at) if is_between or at.season == shown else -1 for at in cases])
    occasions = np.unique(steps[steps >= 0])
    points = canvas.quantiles(np.stack([draws[:, steps == t].mean(1) for t in occasions], 3))
    x, size = (
        np.arange(len(fit.data.seasons)) if is_between else timeline.x(shown),
        min(len(chain.levels), _MOST_PANELS),
    )
    title = "Moves after each season" if is_between else f"Moves after each occasion{timeline.suffix}"
    figure, every = panels(title, size, height=1.2)
    marks = {}
    for i, axes in enumerate(every):
        for j in (j for j in range(min(len(chain.levels), len(canvas.COLOURS))) if j != i and points[2, i, j].any()):
            aside = (j - (size - 1) / 2) * np.diff(x).min() * 0.4 / size
            marks[j] = canvas.bars(axes, x[occasions] + aside, points[:, i, j], canvas.COLOURS[j])
        origin = f"From {canvas.plain(chain.levels[i], 10)}"
        if is_between:
            canvas.named_ticks(axes, [each.label for each in fit.data.seasons[:-1]])
            canvas.label(axes, "Season" * (axes is every[-1]), origin)
        else:
            timeline.frame(axes, origin)
        canvas.from_zero(axes)
    canvas.legend(figure, [(marks[j], f"to {chain.levels[j]}") for j in sorted(marks)])
    return figure


def m_array_check(title: str, observed: np.ndarray, replicated: np.ndarray) -> Picture:
    """Each cell of the array, as the real study has it and as the simulated ones' shares would fill it."""
    shares = replicated.sum(0) / replicated.sum((0, 3))[..., None].clip(1)
    expected = (observed[0].sum(2, keepdims=True) * shares)[..., 1:].ravel()
    counts = observed[0, ..., 1:].ravel()
    shown = (expected > 0) | (counts > 0)
    figure, (axes,) = panels(title)
    excess = np.sqrt(counts) + np.sqrt(counts + 1) - np.sqrt(4 * expected + 1)
    cells = axes.plot(
        expected[shown], excess[shown], "o", color=canvas.BLUE, markersize=3, alpha=0.6, markeredgewidth=0
    )
    usual = axes.axhspan(-2, 2, color=canvas.FAINT, linewidth=0, zorder=0)
    axes.set_xscale("symlog", linthresh=1)
    axes.set_xlim(0, 1.5 * max(1, expected.max()))
    canvas.label(axes, "Recaptures expected", "Freeman–Tukey residual")
    canvas.legend(figure, [(cells[0], "a release and its next capture, by state"), (usual, "usual range")])
    return figure
