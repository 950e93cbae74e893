"""Which of a study's occasions have happened."""

import numpy as np

from torchcr.data.captures import Captures, Kind
from torchcr.data.wording import counted, option, quote
from torchcr.errors import InputError, suggest
from torchcr.inference.smc.schedule import Moment, known_at
from torchcr.readers.cells.dates import occasion_label

_RECENT, _ABRUPT = 5, 5.0  # occasions; and the detections that the next so many would have had at the recent rate


def as_of(data: Captures, until: object, under_way: bool = False) -> tuple[Captures, list[str]]:
    """The study with its later occasions planned and unsampled, and cautions if which they are had to be inferred.

    Empty occasions at the end are taken as planned if the study is known to be `under_way` or the captures stop
    abruptly, and otherwise as sampled.
    """
    begun = [s for s, season in enumerate(data.seasons) if len(season.ids)]
    if not begun:
        raise InputError("The study has no animals yet, so it says nothing about them.")
    s, season = begun[-1], data.seasons[begun[-1]]
    if until is not None:
        return known_at(data, _named(data, until, s)), []
    cautions = [f"Season {later.label} has no animals yet, and is left out." for later in data.seasons[s + 1 :]]
    last = int(np.concatenate([season.occasion, season.scans[:, 0], np.isfinite(season.unmarked).nonzero()[0]]).max())
    sampled, stop = np.flatnonzero(season.kinds != Kind.NONE), len(season.occasions) - 1
    if season.planned is None and (empty := int((sampled > last).sum())):
        recent = np.bincount(season.occasion, minlength=last + 1)[sampled[sampled <= last][-_RECENT:]]
        taken = "to have been sampled"
        if under_way or recent.mean() * min(empty, _RECENT) >= _ABRUPT:
            stop, taken = last, "to be still to come"
        cautions.append(
            f"Nothing was recorded on the {counted(empty, 'occasion')} after {season.name_occasion(last)}, taken "
            f"{taken}. If not, name the last occasion that was sampled with {option('until')}."
        )
    return known_at(data, (s, stop)), cautions


def _named(data: Captures, until: object, latest: int) -> Moment:
    """An occasion's label, after its season's if need be. A label that seasons share is that of the `latest`."""
    label, by_label = occasion_label(until), dict[str, Moment]()
    for s, season in sorted(enumerate(data.seasons), key=lambda pair: pair[0] == latest):
        for t, own in enumerate(season.occasions):
            by_label[own] = by_label[f"{season.label},{own}".lstrip(",")] = (s, t)
    if label not in by_label:
        known = data.seasons[latest].occasions
        raise InputError(f"{option('until')} is {quote(label)}, which is not an occasion. {suggest(label, known)}")
    return by_label[label]
