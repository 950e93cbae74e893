"""Sentences on how many animals there were in a single season, and how long they stayed."""

from collections.abc import Iterator

import numpy as np

from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion, coordinates, latest_occasion, points, rows_of
from torchcr.results.text.estimates import MOST_LISTED, estimate
from torchcr.results.text.wording import joined, season_name, time_units, with_interval

_FELT_GROSS = 1.15  # N_gross over N


def total(fit: FitData) -> Iterator[str]:
    if len(fit.data.seasons) > 1 or "N" not in fit.posterior:
        return
    seen, rows = len(fit.data.seasons[0].ids), coordinates(fit, "N")
    everyone = next(row for row, at in rows.items() if not at.kind)
    animals = estimate(fit, everyone, " animals", whole=True)
    kinds = [f"{estimate(fit, row, whole=True)} with {at.kind}" for row, at in rows.items() if at.kind]
    if passage := next(iter(rows_of(fit, "passage")), None):
        yield f"About {estimate(fit, passage, ' animals', whole=True)} passed through, marked or not."
        yield f"About {estimate(fit, everyone, whole=True)} of them were marked, and {seen:,} of those were seen."
    elif fit.built.closed:
        yield f"There were about {animals}, of which {seen:,} were seen."
    else:
        how = "marked" if np.isfinite(fit.built.calendar.unmarked).any() else "seen"  # counts see the unmarked too
        yield f"About {animals} used the site (the super-population, N), of which {seen:,} were {how}."
    if 0 < len(kinds) <= MOST_LISTED:
        yield f"Seen or not, there were {joined(kinds)}."
    for row in rows_of(fit, "N_available"):
        available = estimate(fit, row, whole=True)
        yield f"About {available} were there on some occasion; the rest came and went unsampled."
    for trait in fit.built.traits:
        for row, inside in rows_of(fit, trait.label).items():
            if inside.endswith("total"):
                yield f"Summed over all of them, seen or not, {trait.label} came to {estimate(fit, row, whole=True)}."


def gross_ratio(fit: FitData) -> tuple[str, float] | None:
    """The row of N_gross that most exceeds its N, and by what factor. A gamma process has these animals in N."""
    rows = list(rows_of(fit, "N_gross"))
    if not rows or "N_available" in fit.posterior:
        return None
    ratios = np.nan_to_num(points(fit, rows)[1] / points(fit, [row.replace("_gross", "", 1) for row in rows])[1])
    return rows[ratios.argmax()], float(ratios.max())


def came_and_went(fit: FitData) -> Iterator[str]:
    if (found := gross_ratio(fit)) and found[1] >= _FELT_GROSS:
        season = fit.coordinates[found[0]].season
        when = (
            f" in {season_name(fit.data.seasons[season])}" if season is not None and len(fit.data.seasons) > 1 else ""
        )
        yield (
            "N leaves out any animals that came and went between two occasions. If they can arrive at any time, the "
            f"gross number{' of marked animals' * bool(fit.built.marked_share)} that counts them, N_gross, was "
            f"{estimate(fit, found[0], whole=True)}{when}."
        )


def under_way(fit: FitData) -> Iterator[str]:
    for season in fit.data.seasons:
        if (latest := latest_occasion(season)) is not None:
            yield f"The study is under way: whatever lies after {season.name_occasion(latest)} is a forecast."


def peak(fit: FitData) -> Iterator[str]:
    season = fit.data.seasons[0]
    for present in [each for each in by_occasion(fit, "present") if not each.kind and len(fit.data.seasons) == 1]:
        most = present.points[1].argmax()
        low, middle, high = present.points[:, most]
        occasion = present.occasion[most]
        when = f"{'' if season.dates is not None else 'occasion '}{season.occasions[occasion]}"
        number = with_interval(low, middle, high, whole=True)
        whose = "Marked animals were most numerous" if fit.built.marked_share else "Numbers were highest"
        # The highest of a rising or falling series is no peak.
        end = {0: " (the first)", len(season.occasions) - 1: " (the last)"}.get(occasion, "")
        end = end if season.dates is None else end.replace(")", " occasion)")
        yield f"{whose} on {when}{end}, with {number} present."


def stays(fit: FitData) -> Iterator[str]:
    if len(fit.data.seasons) > 1:
        return
    stay, units = {at.kind: row for row, at in coordinates(fit, "stay").items()}, f" {time_units(fit.data)}"
    if "seen" in stay:
        mean = estimate(fit, stay["seen"], units)
        if fit.built.given_first_capture:
            yield f"Within the study, marked animals stayed a mean of {mean} from their first capture."
        else:
            everyone = estimate(fit, stay["all"])
            yield f"The animals seen stayed a mean of {mean}, and all animals {everyone}.{_cut_off(fit)}"
    for name, verb in (("seen_arrival_time", "arrival time"), ("seen_stay", "stay")):
        for row, pair in [each for each in rows_of(fit, name).items() if " - " in each[1]][:MOST_LISTED]:
            yield f"Among the seen, the difference in {verb}, {pair}, was {estimate(fit, row, units)}."


def _cut_off(fit: FitData) -> str:
    """Stays in continuous time run on past the study's ends, and so are not cut off."""
    for row, at in coordinates(fit, "stay_cut_off").items() if "N_available" not in fit.posterior else ():
        if at.kind == "all" and (share := fit.summary.loc[row, "q50"]) >= 0.1:
            return f" About {share:.0%} were there on the first or last occasion, so they may have stayed longer."
    return ""
