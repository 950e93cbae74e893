"""Sentences on the seasons of a robust design: who survived between them, stayed away and was recruited."""

from collections.abc import Iterator

import numpy as np

from torchcr.design.links import DAYS_IN_YEAR
from torchcr.results.cautions.between_seasons import confounded_end
from torchcr.results.record import FitData
from torchcr.results.rows import coordinates, points
from torchcr.results.terms import Terms
from torchcr.results.text.estimates import MOST_LISTED, estimate, estimate_of
from torchcr.results.text.wording import joined, season_name

_YEARLY = "from year to year"


def _per_season(fit: FitData) -> str:
    """The unit of survival between seasons, as in "from year to year"."""
    assert fit.built.between is not None
    links = fit.built.between.links
    if links.unit_days:
        return _YEARLY if links.unit_days == DAYS_IN_YEAR else f"between seasons, per {links.unit_days:g} days,"
    if all(season.label.isdigit() and 1800 < int(season.label) < 2200 for season in fit.data.seasons):
        return _YEARLY
    return "from season to season" if (links.calendar.interval == 1).all() else "between seasons, per unit of time,"


def survival(fit: FitData) -> Iterator[str]:
    if fit.built.between:
        yield _told(fit, "between_survival", f"Apparent survival {_per_season(fit)}", "after")


def numbers(fit: FitData) -> Iterator[str]:
    if not (between := fit.built.between):
        return
    histories = between.links.histories
    seen = f"{histories.size:,} were seen, {(histories.detections > 1).sum():,} of them in more than one season"
    if "N_total" in fit.posterior:
        yield f"About {estimate(fit, 'N_total', ' animals', whole=True)} ever attended (N_total); {seen}."
        later = estimate_of(fit.posterior["recruits"].to_numpy()[..., 1:].mean(2), whole=True)
        yield f"After the first season, a mean of {later} were recruited in each."
    else:
        yield f"In all, {seen}."
    is_markovian = "stay_absent" in between.absence
    if "emigration" in between.absence:
        whose = (
            "an animal that attended one season was absent from the next"
            if is_markovian
            else "a living animal was absent from a season"
        )
        yield _told(fit, "emigration", f"The chance that {whose}", "in")
    if is_markovian:
        yield _told(fit, "stay_absent", "The chance that an absent animal stayed away again", "in")


def _told(fit: FitData, role: str, subject: str, word: str) -> str:
    rows, last = coordinates(fit, f"{role}_probability"), len(fit.data.seasons) - 1 - (role == "between_survival")
    if confounded_end(fit.built):
        rows = {row: at for row, at in rows.items() if at.season != last} or rows
    whose = " for a typical animal" * bool(Terms(fit, role).curves())

    def each(chosen: list[str]) -> list[str]:
        return [
            estimate(fit, row)
            + f" for {at.kind}" * (at.kind not in ("", "all"))
            + ("" if at.season is None else f" {word} {season_name(fit.data.seasons[at.season])}")
            for row, at in ((row, rows[row]) for row in chosen)
        ]

    if len(rows) <= MOST_LISTED:
        return f"{subject} was {joined(each(list(rows)))}{whose}."
    medians = points(fit, list(rows))[1]
    low, high = each([list(rows)[index] for index in (medians.argmin(), medians.argmax())])
    mean = estimate_of(np.mean([fit.draws(row) for row in rows], 0))
    averaged = f" averaged {mean}, and" * (len({at.kind for at in rows.values()}) == 1)
    return f"{subject}{averaged} ran from {low} to {high}{whose}."
