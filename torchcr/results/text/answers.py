"""What a fit found, in plain sentences: posterior medians with 95% intervals."""

from collections.abc import Iterator

import numpy as np

from torchcr.results.record import FitData
from torchcr.results.rows import by_occasion, by_season, coordinates, latest_occasion, points, rows_of
from torchcr.results.terms import Terms
from torchcr.results.text.wording import time_units, with_interval

_MOST_LISTED = 3


def answers(fit: FitData) -> list[str]:
    numbers = _over_seasons(fit) if len(fit.data.seasons) > 1 else _one_season(fit)
    return [*numbers, *_under_way(fit), *_groups(fit), *_chances(fit), *_effects(fit)]


def sampling(fit: FitData) -> str:
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    if fit.is_sequential:
        return f"Sequential Monte Carlo, {chains} independent runs of {draws:,} draws."
    return f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws."


def _one_season(fit: FitData) -> Iterator[str]:
    label, seen = fit.data.seasons[0].label, len(fit.data.seasons[0].ids)
    total, passage = (f"{name}[{label}]" if label else name for name in ("N", "passage"))
    if passage in fit.summary.index:
        yield f"About {_estimate(fit, passage, ' animals', whole=True)} passed through, marked or not."
        yield f"About {_estimate(fit, total, whole=True)} of them were marked, and {seen:,} of those were seen."
    elif total in fit.summary.index:
        animals = _estimate(fit, total, " animals", whole=True)
        opening = f"There were about {animals}" if fit.built.closed else f"About {animals} used the site"
        yield f"{opening}, of which {seen:,} were seen."
    if "N_available" in fit.posterior:
        available = _estimate(fit, next(iter(rows_of(fit, "N_available"))), whole=True)
        yield f"About {available} were there on some occasion; the rest came and went unsampled."
    for trait in fit.built.traits:
        for row, inside in rows_of(fit, trait.label).items():
            if inside.endswith("total"):
                yield f"Summed over all of them, seen or not, {trait.label} came to {_estimate(fit, row, whole=True)}."
    for present in by_occasion(fit, "present"):
        peak = present.points[1].argmax()
        low, middle, high = present.points[:, peak]
        season = fit.data.seasons[0]
        when = f"{'' if season.dates is not None else 'occasion '}{season.occasions[present.occasion[peak]]}"
        whose = "Marked animals were most numerous" if fit.built.marked_share else "Numbers peaked"
        yield f"{whose} on {when}, with {with_interval(low, middle, high, whole=True)} present."
    stay = {at.kind: row for row, at in coordinates(fit, "stay").items()}
    if "seen" in stay:
        mean = _estimate(fit, stay["seen"], f" {time_units(fit.data)}")
        if fit.built.from_marking:
            yield f"The {seen:,} marked animals stayed a mean of {mean} from their first capture, within the study."
        else:
            yield f"The animals seen stayed a mean of {mean}, and all animals {_estimate(fit, stay['all'])}."
    for name, verb in (("seen_arrival_time", "arrival time"), ("seen_stay", "stay")):
        for row in [row for row, inside in rows_of(fit, name).items() if " - " in inside][:_MOST_LISTED]:
            difference = _estimate(fit, row, f" {time_units(fit.data)}")
            yield f"Among the seen, the difference in {verb}, {row[len(name) + 1 : -1]}, was {difference}."
    # Stays in continuous time run on past the study's ends.
    if "N_available" in fit.posterior:
        return
    for row, at in coordinates(fit, "stay_cut_off").items():
        if at.kind == "all" and (share := fit.summary.loc[row, "q50"]) >= 0.1:
            yield f"About {share:.0%} were there on the first or last occasion, so they may have stayed longer."


def _over_seasons(fit: FitData) -> Iterator[str]:
    labels, units = [season.label for season in fit.data.seasons], f" {time_units(fit.data)}"
    yield f"In {len(labels)} seasons {fit.built.histories.size:,} animals were seen, counting each once a season."
    number = "The number of marked animals" if fit.built.marked_share else "The number, seen or not,"
    for name, kind, subject, unit in (
        ("passage", "", "The number passing through, marked or not,", " animals"),
        ("N", "", number, " animals"),
        ("stay", "seen", "The mean stay of the animals seen", units),
    ):
        rows = by_season(fit, name).get(kind, {})
        if rows:
            medians = points(fit, list(rows.values()))[1]
            least, most = (list(rows)[index] for index in (medians.argmin(), medians.argmax()))
            low, high = (_estimate(fit, rows[s], text, name != "stay") for s, text in ((least, unit), (most, "")))
            yield f"{subject} ran from {low} in {labels[least]} to {high} in {labels[most]}."
    for row, subject, unit in (
        ("N_trend", "Numbers", " animals"),
        ("stay_trend[seen]", "The mean stay", units),
        ("arrival_day_trend[50%]", "The time by which half had arrived", units),
    ):
        if row in fit.summary.index:
            yield f"{subject} changed by {_estimate(fit, row, f'{unit} a year')}."


def _under_way(fit: FitData) -> Iterator[str]:
    for season in fit.data.seasons:
        if (latest := latest_occasion(season)) is not None:
            yield f"The study is under way: whatever lies after {season.name_occasion(latest)} is a forecast."


def _groups(fit: FitData) -> Iterator[str]:
    for role in ("arrival", "survival", "capture", "resight"):
        rows = list(rows_of(fit, f"{role}_groups"))
        if len(rows) == 1:
            counts = np.bincount(fit.draws(rows[0]).ravel().astype(int))
            if counts.max() < counts.sum():
                chance = counts.max() / counts.sum()
                yield f"The likeliest number of {role} groups is {counts.argmax()}, with probability {chance:.2f}."
            else:
                yield f"Every draw has {counts.argmax()} {role} group{'s' * int(counts.argmax() > 1)}."
            groups = [f"{k + 1} of {counts.argmax()}" for k in range(counts.argmax())]
            if 1 < len(groups) <= _MOST_LISTED and f"{role}_group_probability[{groups[0]}]" in fit.summary.index:
                each = [
                    f"{_estimate(fit, f'{role}_group_probability[{group}]')} for "
                    f"{fit.summary.loc[f'{role}_group_share[{group}]', 'mean']:.0%}"
                    for group in groups
                ]
                yield f"Given that number, the {role} probability is {_joined(each)} of the animals."


def _chances(fit: FitData) -> Iterator[str]:
    """Sentences on the probabilities. Survival is over the usual interval where that is longer than a unit."""
    interval = round(fit.built.calendar.typical_interval)
    span = f"{interval:,} {time_units(fit.data)}, the usual interval," if interval > 1 else f"one {fit.data.time_unit}"
    for role, event, power in (
        ("survival", f"surviving and staying for {span}", max(1, interval)),
        ("capture", "being caught on an occasion", 1),
        ("resight", "being resighted on an occasion", 1),
    ):
        rows = rows_of(fit, f"{role}_probability")
        if not rows or role not in fit.built.predictors:
            continue
        found = points(fit, list(rows)) ** power
        told = [with_interval(*each) for each in found.T[[found[1].argmin(), found[1].argmax()]]]
        if len(rows) == 1:
            typical = " for a typical animal" if Terms(fit, role).curves() else ""
            average = " on average" if Terms(fit, role).has_unknown_groups else ""
            yield f"The chance of {event} was {told[0]}{typical or average}."
        elif len(rows) <= _MOST_LISTED:
            pairs = zip(found.T, rows.values(), strict=True)
            listed = [f"{with_interval(*each)} for {_kind(fit, role, inside)}" for each, inside in pairs]
            yield f"The chance of {event} was {_joined(listed)}."
        else:
            yield f"The chance of {event} ran from {told[0]} to {told[1]}."


def _effects(fit: FitData) -> Iterator[str]:
    """Sentences on the slopes of numeric covariates that are in no other term."""
    for role, predictor in fit.built.predictors.items():
        formula, clauses, unclear = predictor.formula, [], []
        uses = [factor.variable for term in (*formula.terms, *formula.splines) for factor in term]
        for factor, *others in formula.terms:
            row = f"{role}[{factor.label}]"
            if others or uses.count(factor.variable) > 1 or factor.variable == "first" or row not in fit.summary.index:
                continue
            low, _, high = points(fit, [row])[:, 0]
            if low == high:  # fixed
                continue
            if low > 0 or high < 0:
                clauses.append(f"{'rises' if low > 0 else 'falls'} with {factor.label}, slope {_estimate(fit, row)}")
            else:
                unclear.append(factor.label)
        clauses += [f"shows no clear effect of {_joined(unclear, 'or')}"] if unclear else []
        if clauses:
            subject = {"resight": "Resighting", "marked": "The marked share"}.get(role, role.capitalize())
            yield f"{subject} {'; it '.join(clauses)}."


def _kind(fit: FitData, role: str, inside: str) -> str:
    return f"occasion {inside}" if fit.built.predictors[role].varies_by_occasion and "=" not in inside else inside


def _estimate(fit: FitData, row: str, unit: str = "", whole: bool = False) -> str:
    low, middle, high = points(fit, [row])[:, 0]
    return with_interval(low, middle, high, unit, whole)


def _joined(items: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
