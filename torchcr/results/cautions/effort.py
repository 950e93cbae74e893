"""Warnings that a group of animals was not sampled when the model takes it that it was."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from torchcr.data.captures import Kind
from torchcr.data.wording import option
from torchcr.model.model import Model

_FALSE_ALARMS = 0.002  # the chance for each covariate, at most, if its levels are caught alike throughout
_FEWEST_ANIMALS = 5


def effort_cautions(model: Model) -> Iterator[str]:
    """A site that closes looks like the death of its animals, and one that opens like their arrival."""
    data, effort = model.data, model.detection.effort
    categories = [
        (trait.label, trait.levels, trait.observed[model.histories.animal], False)
        for trait in model.traits
        if trait.name not in model.individuals.ageing  # an animal leaves its age class
    ]
    if chain := model.chain:
        categories.append((chain.label, chain.levels, chain.recorded, True))
    for label, levels, by_detection, moves in categories:
        if len(levels) > 1 and label in data.animal_columns and label != data.site_column:
            gaps = [gap for s in range(len(data.seasons)) for gap in _gaps(model, by_detection, levels, s, moves)]
            if gaps:
                remedy = f"and read the data with {option('states')}" if moves else "or write dots in its histories"
                yield (
                    f"'{label}' {'; '.join(gaps[:3])}{' (and others)' * (len(gaps) > 3)}, while other animals "
                    "were caught. If it was not sampled then, the model mistakes that for death, late arrival or poor "
                    f"capture: give the occasions table a column '{label}', with a row for each one sampled on "
                    f"each occasion, {remedy}."
                )
    if effort is not None and not (model.given_first_capture or data.moves_between_sites):
        yield from _on_padding_dots(model)


def _gaps(model: Model, by_detection: np.ndarray, levels: tuple[str, ...], index: int, moves: bool) -> Iterator[str]:
    """For each level, where it is absent from more of one season's catch than chance allows."""
    season, histories, effort = model.data.seasons[index], model.histories, model.detection.effort
    own = by_detection[histories.season[histories.animal] == index]
    known = ~np.isnan(own)
    level_of, occasion, animal = own[known].astype(int), season.occasion[known], season.animal[known]
    site = None
    if effort is not None and not model.data.moves_between_sites:
        site = next(trait.observed for trait in model.traits if trait.name == effort.name)
        site = site[histories.season == index][animal]
    threshold = _FALSE_ALARMS / (4 * len(levels) * len(model.data.seasons))
    of = f" of season {season.label}" if season.label else ""
    for level in np.unique(level_of):
        is_level = level_of == level
        # Only the sites that have such animals could have caught them.
        among = np.ones(len(animal), dtype=bool) if site is None else np.isin(site, site[is_level])
        caught = np.bincount(occasion[among], minlength=len(season.occasions))
        empty = (caught > 0) & (np.bincount(occasion[is_level], minlength=len(caught)) == 0)
        share = len(np.unique(animal[is_level])) / len(np.unique(animal[among]))
        share = is_level[among].mean() if moves else share
        first, last = occasion[is_level].min(), occasion[is_level].max()
        before, after = (len(np.unique(animal[among & part])) for part in (occasion < first, occasion > last))
        found = []
        if (1 - share) ** before < threshold:
            found.append(f"before occasion {season.occasions[first]}{of}")
        if (1 - share) ** after < threshold:
            found.append(f"after occasion {season.occasions[last]}{of}")
        between = slice(first, last + 1)
        if _are_too_many(empty[between], caught[between], is_level.sum() / caught[between].sum(), threshold):
            missed = np.array(season.occasions)[between][empty[between]]
            found.append(f"on occasion {', '.join(missed[:3])}{f' and {len(missed) - 3} more' * (len(missed) > 3)}{of}")
        if found:
            yield f"'{levels[level]}' is never caught {' or '.join(found)}"


def _are_too_many(empty: np.ndarray, caught: np.ndarray, share: float, threshold: float) -> bool:
    """Whether a level is absent from one large catch, or from too many of the small ones."""
    if not empty.any():
        return False
    chance = (1 - share) ** caught[caught > 0]
    tail = bdtrc(empty.sum() - 1, len(chance), chance.mean())
    return bool(tail < threshold or (1 - share) ** caught[empty].max() < threshold / len(chance))


def _on_padding_dots(model: Model) -> Iterator[str]:
    effort, histories = model.detection.effort, model.histories
    assert effort is not None
    site = next(trait.observed for trait in model.traits if trait.name == effort.name)
    sampled = effort.is_sampled & (model.calendar.planned != Kind.NONE)[:, None]
    known = ~np.isnan(site)
    opening = sampled.argmax(2)[histories.season[known], site[known].astype(int)]
    late = opening > sampled.any(1).argmax(1)[histories.season[known]]
    if late.sum() >= _FEWEST_ANIMALS and (histories.first[known] == opening)[late].all():
        yield (
            "Every animal whose sampling starts late is caught on its first sampled occasion. If the dots only fill "
            "the history before marking, N is too low: write 0 for them."
        )
