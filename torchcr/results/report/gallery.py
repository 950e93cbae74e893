"""Which figures a report shows, each drawn once for the page and for TensorBoard."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

from torchcr.results.plots.canvas import Picture
from torchcr.results.plots.plotter import Plots
from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion, by_season
from torchcr.results.terms import Terms

_MOST_CURVES = 2
_USUAL_CHECKS = ("captures per occasion", "unmarked counts", "scans", "captures per animal", "m-array")


class Planned(NamedTuple):
    section: str
    name: str
    draw: Callable[[], Picture]


class Drawn(NamedTuple):
    section: str
    name: str
    title: str
    png: bytes


def draw_figures(fit: FitData, checks: pd.DataFrame | None, failures: list[str]) -> list[Drawn]:
    """A figure that fails is named in `failures`, and the rest are still drawn."""
    drawn = []
    for section, name, draw in (*_findings(fit), *_diagnostics(fit, checks)):
        try:
            figure = draw()
            drawn.append(Drawn(section, name, figure.title, figure.png()))
        except Exception as error:
            failures.append(f"The figure '{name}' could not be drawn: {error!r}.")
    return drawn


def _findings(fit: FitData) -> Iterator[Planned]:
    plot, model, finding = Plots(fit), fit.built, partial(Planned, "findings")
    if "N" in fit.posterior:
        yield finding("total", plot.total)
    if fit.in_season is not None:
        yield finding("in_season", plot.in_season)
    if "present" in fit.posterior:
        yield finding("abundance", plot.abundance)
        yield finding("arrivals", plot.arrivals)
    if len(fit.data.seasons) > 1:
        yield from (
            finding(name, partial(plot.trends, name)) for name in ("stay", "arrival_day") if by_season(fit, name)
        )
    elif not model.closed:
        yield finding("stays", plot.stays)
    if any(mixture.varies for mixture in model.mixtures):
        yield finding("groups", plot.groups)
    for role in ("survival", "capture", "resight"):
        if f"{role}_group" in model.individuals.variables:
            yield finding(f"{role} groups", partial(plot.group_shares, role))
        if role in model.predictors:
            draw, name = getattr(plot, role), f"{role}_probability"
            if by_occasion(fit, name):
                yield finding(role, draw)
            elif len(fit.data.seasons) > 1 and by_season(fit, name):
                yield finding(role, partial(plot.trends, name))
            for against in Terms(fit, role).curves()[:_MOST_CURVES]:
                yield finding(f"{role} against {against}", partial(draw, against))


def _diagnostics(fit: FitData, checks: pd.DataFrame | None) -> Iterator[Planned]:
    plot = Plots(fit)
    if checks is not None:
        usual = [name for name in _USUAL_CHECKS if name in checks.index]
        for name in list(dict.fromkeys([usual[0], *checks.index[checks["flagged"]], *usual]))[:2]:
            yield Planned("checks", name, partial(plot.check, name))
    yield Planned("sampling", "traces", plot.traces)
    yield Planned("sampling", "prior_posterior", plot.prior_posterior)
    yield Planned("data", "histories", plot.histories)
