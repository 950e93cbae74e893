"""Latent groups, mixtures of arrival times, and arrivals in continuous time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from scipy.special import expit

from torchcr.errors import InputError, whole_number
from torchcr.results.arrival_density import arrival_density_table
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.rates import axis_label
from torchcr.results.plots.timeline import Timeline, named_or_last
from torchcr.results.predict import Design
from torchcr.results.record import FitData
from torchcr.results.rows import coordinates, points
from torchcr.results.terms import Terms
from torchcr.results.text.groups import total_given_numbers
from torchcr.results.text.wording import level_text

_SLIGHT = 0.01  # of a density's peak
_SINGLE_DRAWS = 50


def numbers(fit: FitData, season: object) -> Picture:
    """A panel for each mixture whose number is unknown."""
    mixtures = [mixture for mixture in fit.built.mixtures if mixture.varies]
    if not mixtures:
        raise InputError("This model has no unknown number of groups, as NormalMixture() and mixture() have.")
    label = named_or_last(fit, season)
    figure, every = panels("Number of groups", len(mixtures), height=2.3 if len(mixtures) == 1 else 1.15)
    for axes, mixture in zip(every, mixtures, strict=True):
        row = f"{mixture.role}_groups" + (f"[{label}]" if mixture.season_axes else "")
        draws, prior = fit.draws(row).ravel().astype(int), mixture.log_number.exp().numpy()
        x, posterior = np.arange(len(prior)) + 1, np.bincount(draws - 1, minlength=len(prior)) / len(draws)
        before = axes.bar(x - 0.2, prior, 0.4, color=canvas.GREY, alpha=0.6)
        after = axes.bar(x + 0.2, posterior, 0.4, color=canvas.BLUE)
        axes.set_xlim(0.4, len(x) + 0.6)
        canvas.whole_ticks(axes)
        canvas.label(axes, row.replace("_groups", " groups").capitalize(), "Probability")
    canvas.legend(figure, [(before, "prior"), (after, "posterior")])
    return figure


def total_given_groups(fit: FitData, season: object) -> Picture:
    """As in the supplement to Matechou et al. (2016)."""
    table = total_given_numbers(fit, named_or_last(fit, season))
    names = [f"{name} ({chance:.0%})" if chance < 1 else name for name, chance in table["probability"].items()]
    figure, (axes,) = panels("N given the number of groups", height=max(1.3, 0.21 * len(table)), left=1.25)
    low, middle, high = table[["q2.5", "q50", "q97.5"]].to_numpy().T
    overall = axes.axvspan(low[0], high[0], color=canvas.FAINT, linewidth=0)
    axes.hlines(range(len(table)), low, high, color=canvas.BLUE, alpha=0.45, linewidth=2.5)
    mark = axes.plot(middle, range(len(table)), "o", color=canvas.BLUE, markersize=4.5)[0]
    axes.set_yticks(range(len(table)), names)
    axes.set_ylim(len(table) - 0.5, -0.5)
    canvas.label(axes, f"N, given the groups of {table.index.name}", x_letters=52)
    canvas.legend(figure, [(mark, "median and 95% interval"), (overall, "over all numbers")])
    return figure


def shares(fit: FitData, role: str | None, number: int | None, values: Mapping[str, Any]) -> Picture:
    """Draws of each group's share and probability, with the groups in rising order of the latter."""
    grouped = [
        name for name in ("survival", "capture", "resight") if f"{name}_group" in fit.built.individuals.variables
    ]
    terms = Terms(fit, role or next(iter(grouped), "capture"))
    role = terms.predictor.role
    if role not in grouped:
        raise InputError(f'The {role} formula "{terms.predictor.formula.text}" has no mixture() of groups.')
    design = Design(fit, terms, None, values, over_groups=True)
    chance, share = expit(design.logits(slice(1)))[:, 0], design.shares(slice(1))[:, 0]
    counts = (share > 0).sum(1)
    number = int(np.bincount(counts).argmax()) if number is None else number
    whole_number("number", number, 1)
    if number not in counts:
        raise InputError(
            f"No saved draw has {number} {role} groups. They have {', '.join(map(str, np.unique(counts)))}."
        )
    order = np.where(share > 0, chance, np.inf).argsort(1)
    chance, share = (np.take_along_axis(each, order, 1)[counts == number, :number] for each in (chance, share))
    figure, (axes,) = panels(f"Share against {role}, with {number} group{'s' * (number > 1)}")
    style: dict[str, Any] = {"markersize": 2.8, "alpha": 0.45, "markeredgewidth": 0, "linestyle": "", "clip_on": False}
    entries = [
        (axes.plot(x, y, marker="os^Dv"[k % 5], color=canvas.COLOURS[k % 8], **style)[0], f"group {k + 1}")
        for k, (x, y) in enumerate(zip(chance.T, share.T, strict=True))
    ]
    axes.set(xlim=(0, min(1, 1.1 * chance.max())), ylim=(0, 1))
    where = ", ".join(f"{name}={level_text(column.iloc[0])}" for name, column in design.rows.items())
    canvas.label(axes, axis_label(fit, role) + f", {where}" * bool(where), "Share of all animals", x_letters=56)
    canvas.legend(figure, entries, marker_scale=2)
    return figure


def arrival_density(fit: FitData, season: object) -> Picture:
    timeline, table = Timeline(fit, season), arrival_density_table(fit)
    length = len(table) // len(fit.data.seasons)
    seasons = {s: table.iloc[s * length : (s + 1) * length] for s in timeline.shown}
    figure, (axes,) = panels(f"Arrival times{timeline.suffix}")
    curves = {s: (timeline.x(s, own["elapsed"].to_numpy()), own["mean"].to_numpy()) for s, own in seasons.items()}
    if timeline.overlaid:
        timeline.overlay(figure, curves)
    else:
        own, (x, mean) = seasons[timeline.shown[0]], curves[timeline.shown[0]]
        mark = canvas.band(axes, x, own[["q2.5", "mean", "q97.5"]].to_numpy().T)
        dense = own["highest_density"].to_numpy()
        region = axes.fill_between(x, mean[dense].min(), where=dense, color=canvas.RED, alpha=0.45, linewidth=0)
        draws = fit.posterior["arrival_density"].to_numpy().reshape(-1, len(fit.data.seasons), length)
        some = draws[np.linspace(0, len(draws) - 1, min(len(draws), _SINGLE_DRAWS)).astype(int), timeline.shown[0]]
        lines = list(np.stack(np.broadcast_arrays(x, some), -1))
        single = LineCollection(lines, colors=canvas.GREY, linewidths=0.5, alpha=0.5, zorder=0)
        axes.add_collection(single, autolim=False)  # one narrow spike would flatten the rest
        axes.set_ylim(0, 1.25 * own["q97.5"].max())
        entries = [(mark, "mean and 95% interval"), (single, "single draws"), (region, "where 95% arrive")]
        canvas.legend(figure, entries)
        axes.set_xlim(*x[np.flatnonzero(own["q97.5"] > _SLIGHT * mean.max())[[0, -1]]])
    canvas.from_zero(axes)
    timeline.frame(axes, f"Share per {fit.data.time_unit}", sampled=True)
    return figure


def occasions_present(fit: FitData, season: object) -> Picture:
    """The shares of the seen and the unseen by the number of occasions present, as in Matechou and Caron's Table 1."""
    label = named_or_last(fit, season)
    rows, entries = coordinates(fit, "occasions_present"), []
    s = fit.season_index(label)
    figure, (axes,) = panels("Occasions present" + f", {label}" * bool(label))
    for kind, name, aside, colour in (
        ("seen", "animals seen", -0.12, canvas.BLUE),
        ("unseen", "animals never seen", 0.12, canvas.RED),
    ):
        own = [row for row, at in rows.items() if at.season in (s, None) and at.labels[0] == kind]
        entries.append((canvas.bars(axes, np.arange(len(own)) + aside, points(fit, own), colour), name))
    canvas.named_ticks(axes, [rows[row].labels[1] for row in own])
    canvas.from_zero(axes)
    canvas.label(axes, "Occasions on which an animal was present", "Share")
    canvas.legend(figure, entries)
    return figure
