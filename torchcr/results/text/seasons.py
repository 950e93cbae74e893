"""Sentences on several seasons: each one's numbers, and a trend where they can bear one."""

from collections.abc import Iterator

import numpy as np

from torchcr.results.record import FitData
from torchcr.results.rows import by_season, coordinates, points
from torchcr.results.text.estimates import MOST_LISTED, estimate, estimate_of
from torchcr.results.text.trends import FEWEST_SEASONS, FOR_A_TREND, are_years, comparable_seasons, slope_draws
from torchcr.results.text.wording import figure, joined, season_name, time_units


def totals(fit: FitData) -> Iterator[str]:
    if len(fit.data.seasons) == 1:
        return
    marked = bool(fit.built.marked_share)
    for name, subject in (
        ("passage", "The number passing through, marked or not,"),
        ("N", "The number of marked animals" if marked else "The number of animals, seen or not (N),"),
    ):
        if rows := by_season(fit, name).get(""):
            yield f"{subject} {_each_or_range(fit, rows, '', whole=True)}."


def stays(fit: FitData) -> Iterator[str]:
    rows, alike = by_season(fit, "stay").get("seen", {}), comparable_seasons(fit)
    rows = {s: row for s, row in rows.items() if alike[s]}
    if rows and len(fit.data.seasons) > 1:
        subject = "from first capture" if fit.built.given_first_capture else "of the animals seen"
        yield f"Within a season, the mean stay {subject} {_each_or_range(fit, rows, f' {time_units(fit.data)}')}."


def unlike_the_rest(fit: FitData) -> Iterator[str]:
    alike, spans = comparable_seasons(fit), fit.built.calendar.span
    if alike.all() or not (by_season(fit, "stay") or by_season(fit, "N")):
        return
    units, odd = time_units(fit.data), np.flatnonzero(~alike)
    listed = [f"{fit.data.seasons[s].label} ({figure(spans[s])} {units})" for s in odd[:MOST_LISTED]]
    listed += [f"{len(odd) - MOST_LISTED} more"] * (len(odd) > MOST_LISTED)
    usual = f" from the rest (about {figure(np.median(spans[alike]))} {units})" if alike.any() else ""
    what = " and ".join(text for name, text in (("N", "numbers"), ("stay", "stays")) if by_season(fit, name))
    yield (
        f"Sampling in {joined(listed)} differed in length or dates{usual}, so {'its' if len(odd) == 1 else 'their'} "
        f"{what} are not comparable."
    )


def trends(fit: FitData) -> Iterator[str]:
    units, alike = f" {time_units(fit.data)}", comparable_seasons(fit, FOR_A_TREND)
    if alike.sum() < FEWEST_SEASONS:
        return
    over = f"Over the {alike.sum()} {'seasons' if alike.all() else 'seasons of like length and dates'}"
    step = "year" if are_years(fit) else "season"
    clear, unclear = [], []
    for name, kind, subject, unit in (
        ("passage" if fit.built.marked_share else "N", "", "numbers", " animals"),
        ("stay", "seen", "the mean stay", units),
        ("arrival_day", "50%", "the time by which half had arrived", units),
    ):
        rows = {s: row for s, row in by_season(fit, name).get(kind, {}).items() if alike[s]}
        if (slope := slope_draws(fit, rows)) is not None:
            low, high = np.nanquantile(slope, [0.025, 0.975])
            told = estimate_of(slope, f"{unit} a {step}")
            clear += [f"{subject} changed by {told}"] * bool(low > 0 or high < 0)
            unclear += [f"{subject}, {told}"] * bool(low <= 0 <= high)
    if clear:
        yield f"{over}, and allowing for the scatter between them, {joined(clear)}.{_if_effort_changed(fit)}"
    if unclear:
        yield f"{over} there is no clear trend in {'; or in '.join(unclear)}."


def _if_effort_changed(fit: FitData) -> str:
    rows = coordinates(fit, "capture_probability").values()
    if not rows or any(at.season is not None for at in rows):
        return ""
    return ' That takes capture to be alike in all seasons; if effort changed, add "(1|season)" to it and look again.'


def _each_or_range(fit: FitData, rows: dict[int, str], unit: str, whole: bool = False) -> str:
    """Such as 'was 5 (4 to 6) in 2020 and 7 (6 to 9) in 2021'."""

    def told(seasons: list[int]) -> list[str]:
        return [
            f"{estimate(fit, rows[s], unit * (s == seasons[0]), whole)} in {season_name(fit.data.seasons[s])}"
            for s in seasons
        ]

    if len(rows) <= MOST_LISTED:
        return f"was {joined(told(list(rows)))}"
    medians = points(fit, list(rows.values()))[1]
    ends = told([list(rows)[index] for index in (medians.argmin(), medians.argmax())])
    return "ranged from a low of {} to a high of {}".format(*ends)
