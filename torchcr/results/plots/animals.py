"""The animals themselves: their histories, and one animal's covariate between its captures."""

import numpy as np
import torch
from matplotlib.collections import PolyCollection

from torchcr.data.captures import Kind
from torchcr.errors import InputError, suggest
from torchcr.inference.memory import in_batches
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.population.padded_histories import Roster
from torchcr.population.paths import draw_paths
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.plots.timeline import Timeline, named_or_last
from torchcr.results.record import FitData

_MOST_HISTORIES, _PATH_DRAWS, _RARELY_PRESENT = 1000, 400, 0.1


def histories(fit: FitData, season: object) -> Picture:
    """Animals seen most often come first, and then those seen first. A large study shows evenly spaced ones."""
    timeline = Timeline(fit, named_or_last(fit, season))
    own, x = fit.data.seasons[timeline.shown[0]], timeline.x(timeline.shown[0])
    place = np.lexsort((own.occasion[own.is_first], -np.bincount(own.animal))).argsort()[own.animal]
    stride = -(-len(own.ids) // _MOST_HISTORIES)
    figure, (axes,) = panels(f"Capture histories{timeline.suffix}")
    half = max(0.45 * np.diff(x).min(), (x[-1] - x[0]) / 600) if len(x) > 1 else 0.5
    corners, entries = np.array([[-half, 0], [half, 0], [half, stride], [-half, stride]]), []
    for kind, name, colour in ((Kind.CAPTURE, "caught", canvas.INK), (Kind.RESIGHT, "resighted", canvas.RED)):
        shown = (own.kinds[own.occasion] == kind) & (place % stride == 0)
        if shown.any():
            boxes = np.column_stack([x[own.occasion[shown]], place[shown]])[:, None] + corners
            entries.append((axes.add_collection(PolyCollection(boxes, color=colour, linewidths=0.25)), name))
    axes.set(xlim=(x[0] - 2 * half, x[-1] + 2 * half), ylim=(len(own.ids), 0))
    canvas.whole_ticks(axes, "y")
    timeline.frame(axes, "Animals, most often seen first")
    canvas.legend(figure, entries)
    return figure


def path(fit: FitData, animal: object, season: object) -> Picture:
    model = fit.built
    if not model.changing:
        raise InputError("This model has no covariate that changes between captures, so there is no path to draw.")
    s, index = _find(fit, animal, season)
    timeline, own, covariate = Timeline(fit, fit.data.seasons[s].label), fit.data.seasons[s], model.changing[0]
    try:
        collapsed = fit.collapsed
    except CannotCollapse as cause:
        raise InputError(f"The paths of this model cannot be drawn after its fit, because {cause}.") from None
    roster, generator = Roster(model, np.array([index])), torch.Generator("cpu").manual_seed(0)
    tabulator, occasion, drawn = collapsed.likelihood.tabulator, np.arange(model.calendar.occasions), []
    for values in in_batches(fit.thinned(_PATH_DRAWS), min(collapsed.batch, 50)):
        _, traits = collapsed.population.draw_traits(values, tabulator(values), generator)
        theirs = {name: value.take_along_dim(roster.place, 2) for name, value in traits.items()}
        arrival, departure, changing = draw_paths(tabulator, values, roster, theirs, generator)
        present = (arrival[:, s].numpy() <= occasion) & (occasion <= departure[:, s].numpy())
        drawn.append(np.where(present, changing[covariate.name][:, s, 0, :, 0].numpy(), np.nan))
    paths, x = np.concatenate(drawn)[:, : len(own.times)], timeline.x(s)
    # A drawn value is a node of the grid, and stands for the cell around it.
    detections = model.histories.animal == index
    when, measurements = model.histories.occasion[detections], covariate.measured[detections]
    paths += np.random.default_rng(0).uniform(-0.5, 0.5, paths.shape) * float(tabulator.nodes.diff().mean())
    paths[:, when[~np.isnan(measurements)]] = measurements[~np.isnan(measurements)]
    chance = np.isfinite(paths).mean(0)
    likely = chance >= _RARELY_PRESENT

    title = f"Animal {own.ids[index - model.histories.seen[:s].sum()]}{timeline.suffix}"
    figure, (axes, presence) = panels(title, 2, height=1.3)
    mark = canvas.band(axes, x[likely], np.nanquantile(paths[:, likely], [0.025, 0.5, 0.975], axis=0))
    measured = canvas.dots(axes, x[when], measurements)
    presence.fill_between(x, chance, color=canvas.GREY, alpha=0.5, linewidth=0)
    presence.set_ylim(0, 1.02)
    near = np.flatnonzero(chance > 0.01)[[0, -1]]
    for each, y in ((axes, covariate.label), (presence, "Chance present")):
        each.set_xlim(x[max(near[0] - 1, 0)], x[min(near[1] + 1, len(x) - 1)])
        timeline.frame(each, y)
    canvas.legend(figure, [(mark, "median and 95% interval, if present"), (measured, "measured")])
    return figure


def _find(fit: FitData, animal: object, season: object) -> tuple[int, int]:
    """The season and the index among all animals; by default of the one measured most often."""
    model = fit.built
    histories, ids = model.histories, np.concatenate([each.ids for each in fit.data.seasons])
    allowed = np.full(histories.size, True) if season is None else histories.season == fit.season_index(season)
    if animal is None:
        index = int((allowed * (1 + np.bincount(histories.animal, ~np.isnan(model.changing[0].measured)))).argmax())
        return histories.season[index], index
    matches = np.flatnonzero(allowed & (ids == str(animal)))
    if not len(matches):
        raise InputError(f"No animal has the id '{animal}'. {suggest(str(animal), ids[allowed])}")
    if len(matches) > 1:
        labels = ", ".join(fit.data.seasons[s].label for s in histories.season[matches])
        raise InputError(f"Animal '{animal}' was seen in {labels}. Choose one with season=.")
    return histories.season[matches[0]], int(matches[0])
