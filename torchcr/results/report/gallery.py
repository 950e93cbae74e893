"""Which figures a report shows, each drawn once for the page and for TensorBoard."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

from torchcr.results.plots.canvas import Picture
from torchcr.results.plots.plotter import Plots
from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion, by_season, rows_of
from torchcr.results.terms import Terms

_MOST_CURVES, _MOST_FAILED = 2, 3
_USUAL_CHECKS = (
    "m-array between seasons",
    "m-array by state",
    "captures per occasion",
    "unmarked counts",
    "scans",
    "captures per animal",
    "m-array",
)
_WITH_COUNTS = ("log-likelihood", "first captures", "unmarked counts")

Figure = tuple[str, Callable[[], Picture]]  # a name, and how to draw it


class Drawn(NamedTuple):
    section: str
    name: str
    title: str
    png: bytes


def draw_figures(fit: FitData, checks: pd.DataFrame | None, failures: list[str]) -> list[Drawn]:
    """A figure that fails is named in `failures`, and the rest are still drawn."""
    drawn = []
    for section, (name, draw) in _planned(fit, checks):
        try:
            figure = draw()
            drawn.append(Drawn(section, name, figure.title, figure.png()))
        except Exception as error:
            failures.append(f"The figure '{name}' could not be drawn: {error!r}.")
    return drawn


def _numbers(fit: FitData, plot: Plots) -> Iterator[Figure]:
    if fit.built.between:
        yield "between seasons", plot.between_seasons
        for against in Terms(fit, "between_survival").curves()[:_MOST_CURVES]:
            yield f"between seasons against {against}", partial(plot.between_seasons, against)
        yield "seasons", plot.seasons
    elif "N" in fit.posterior:
        yield "total", plot.total
    if fit.in_season is not None:
        yield "in_season", plot.in_season
    if "present" in fit.posterior:
        yield "abundance", plot.abundance
        yield "arrivals", plot.arrivals


def _states(fit: FitData, plot: Plots) -> Iterator[Figure]:
    if (chain := fit.built.state_chain) and chain.transitions.linear:
        yield "moves", plot.moves
        if chain.transitions.linear.predictor.varies_by_occasion:
            yield "moves against time", partial(plot.moves, "time")
        if fit.built.closed and fit.built.chain:
            yield "abundance", plot.abundance


def _stays(fit: FitData, plot: Plots) -> Iterator[Figure]:
    if len(fit.data.seasons) > 1:
        yield from ((name, partial(plot.trends, name)) for name in ("stay", "arrival_day") if by_season(fit, name))
    elif not fit.built.closed:
        yield "stays", plot.stays


def _groups(fit: FitData, plot: Plots) -> Iterator[Figure]:
    if any(mixture.varies for mixture in fit.built.mixtures):
        yield "groups", plot.groups
        if "N" in fit.posterior and len(fit.data.seasons) == 1:
            yield "total given groups", plot.total_given_groups


def _probability(role: str, fit: FitData, plot: Plots) -> Iterator[Figure]:
    if role not in fit.built.predictors:
        return
    draw, name, curves = getattr(plot, role), f"{role}_probability", Terms(fit, role).curves()
    has_groups = f"{role}_group" in fit.built.individuals.variables
    is_wanted = role == "survival" and (fit.built.given_first_capture or len(rows_of(fit, name)) > 1)
    if by_occasion(fit, name):
        yield role, draw
    elif len(fit.data.seasons) > 1 and by_season(fit, name):
        yield role, partial(plot.trends, name)
    elif is_wanted and not curves:
        yield role, draw
    for against in curves[:_MOST_CURVES]:
        yield f"{role} against {against}", partial(draw, against)
    if has_groups:
        yield f"{role} groups", partial(plot.group_shares, role)


def _checks(fit: FitData, plot: Plots, checks: pd.DataFrame | None) -> Iterator[Figure]:
    """Those that failed worst, or else a usual one. With counts, also the three that Matechou et al. (2016) show."""
    if checks is None:
        return
    usual = [name for name in _USUAL_CHECKS if name in checks.index][:1]
    if "unmarked counts" in checks.index:
        usual = [name for name in checks.index if name.endswith(_WITH_COUNTS)]
    distance = ((checks["observed"] - checks["expected"]) / checks["sd"]).abs()
    failed = list(distance[checks["flagged"]].nlargest(_MOST_FAILED).index)
    for name in dict.fromkeys([*failed, *(usual if len(usual) > 1 or not failed else ())]):
        yield name, partial(plot.check, name)


# The findings, in the order of the page. Each yields nothing for a fit that it does not suit.
_FINDINGS: tuple[Callable[[FitData, Plots], Iterator[Figure]], ...] = (
    _numbers,
    partial(_probability, "survival"),
    _states,
    _stays,
    _groups,
    partial(_probability, "capture"),
    partial(_probability, "resight"),
)


def _planned(fit: FitData, checks: pd.DataFrame | None) -> Iterator[tuple[str, Figure]]:
    """Each figure, with its section of the page."""
    plot = Plots(fit)
    yield from (("findings", figure) for topic in _FINDINGS for figure in topic(fit, plot))
    yield from (("checks", figure) for figure in _checks(fit, plot, checks))
    yield "sampling", ("traces", plot.traces)
    yield "sampling", ("prior_posterior", plot.prior_posterior)
    fullest = max(fit.data.seasons, key=lambda season: len(season.animal))
    yield "data", ("histories", partial(plot.histories, fullest.label or None))
