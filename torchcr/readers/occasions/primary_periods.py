"""MARK's way of writing a robust design: an interval of zero joins two occasions in one season."""

from dataclasses import replace

import numpy as np

from torchcr.data.wording import counted, listing, number_text, option
from torchcr.errors import InputError
from torchcr.readers.build import DetectionRows
from torchcr.readers.occasions.schedule import Schedule, season_at
from torchcr.readers.options import ReadContext


def split_at_intervals(
    schedule: Schedule, found: DetectionRows, reading: ReadContext
) -> tuple[Schedule, DetectionRows]:
    """A season for each run of occasions at one time. As in RMark it is named by that time, counting from 1."""
    whole = schedule.seasons[0]
    if not reading.intervals or np.diff(whole.times).all():
        return schedule, found
    if schedule.labels != [""]:
        raise InputError(
            f"The zeros in {option('intervals')} divide the study into seasons, and so does {option('season')}. "
            "Leave one out."
        )
    times, starts, season = np.unique(whole.times, return_index=True, return_inverse=True)
    if len(times) < 2:
        raise InputError(f"Every one of {option('intervals')} is zero. For one closed season, leave them out.")
    parts, place = np.split(np.arange(len(season)), starts[1:]), np.arange(len(season)) - starts[season]
    seasons = []
    for time, part in zip(times, parts, strict=True):
        own = season_at(number_text(round(time + 1, 9)), place[part] + 1.0, dated=False, place="The study")
        scans = whole.scans[np.isin(whole.scans[:, 0], part)] - [part[0], 0, 0]
        seasons.append(replace(own, kinds=whole.kinds[part], unmarked=whole.unmarked[part], scans=scans))
    reading.note(
        f"The zeros in {option('intervals')} make {counted(len(parts), 'season')}, with "
        f"{', '.join(str(len(part)) for part in parts)} occasions. They are named by their times: "
        f"{listing(own.label for own in seasons)}."
    )
    rows = tuple(schedule.rows[0][part] for part in parts) if schedule.rows else ()
    schedule = replace(schedule, seasons=tuple(seasons), rows=rows, time_unit="occasion")

    # A history's loss is flagged on all its detections, and belongs to the last season alone.
    own_season, last = season[found.occasion], np.zeros(len(found.ids), dtype=np.int64)
    np.maximum.at(last, found.animal, own_season)
    always_flagged = np.bincount(found.animal, ~found.lost, len(found.ids)) == 0
    lost = found.lost & ((own_season == last[found.animal]) | ~always_flagged[found.animal])
    _, animal, occasion = found.dots.T
    is_seen = np.isin(animal * len(parts) + season[occasion], found.animal * len(parts) + own_season)
    dots = np.column_stack([season[occasion], animal, place[occasion]])[is_seen]
    return schedule, replace(found, season=own_season, occasion=place[found.occasion], lost=lost, dots=dots)
