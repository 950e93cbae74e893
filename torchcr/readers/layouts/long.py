"""A table with a row per capture."""

import numpy as np

from torchcr.data.names import YEARS, fold, natural_order
from torchcr.data.table import Cells, Table
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.build import DetectionRows
from torchcr.readers.cells.marks import lacks_id, partial_reads, placeholders
from torchcr.readers.cells.status import Fate, parse_losses
from torchcr.readers.cells.times import RowTimes, parse_times
from torchcr.readers.layouts.animals import check_ids, choose_id_column
from torchcr.readers.layouts.deaths import row_counts, row_fates, without_minus_signs
from torchcr.readers.layouts.long_checks import (
    check_detection_flags,
    check_one_season,
    check_recapture_dates,
    check_recaptures,
    check_spacing,
)
from torchcr.readers.layouts.long_notes import (
    note_nights,
    note_replaced_marks,
    note_resightings,
    note_species,
    note_split_winters,
)
from torchcr.readers.limits import require_within_limit
from torchcr.readers.occasions.matching import match_occasions, match_seasons, seasons_by_date
from torchcr.readers.occasions.pooling import pool_days, pooled
from torchcr.readers.occasions.schedule import Schedule, read_schedule, season_at
from torchcr.readers.occasions.selection import find_seasons
from torchcr.readers.occasions.years import study_years, years_in_words
from torchcr.readers.options import ReadContext


def read_long(
    table: Table, time_columns: tuple[str, ...], occasions: Table | None, reading: ReadContext
) -> tuple[Schedule, DetectionRows]:
    """The occasions and the detections of a table with an id and a time in each row."""
    id_column = choose_id_column(table, reading, time_columns)
    reading.note(
        f"{table.name} has a row per capture: {quote(id_column)} is the animal and {listing(time_columns)} the time."
    )
    check_ids(table, id_column, reading)
    when = parse_times(table, time_columns, reading)
    when, lost = without_minus_signs(table, table.columns[id_column], when, reading)
    marked = _marked_rows(table, id_column, when, reading)
    others = table.without([id_column, *time_columns])
    count_column, counts = row_counts(others, reading)
    fates = row_fates(others, table.columns[id_column], when.values, marked, reading)
    lost_column, flagged = parse_losses(others, reading)
    lost |= flagged | (counts < 0) | (fates == Fate.LOST)
    check_recapture_dates(table, time_columns, reading)
    check_recaptures(table, id_column, when, marked, reading)
    marked &= counts != 0
    # A row without an animal still shows that there was an occasion. The finding of a dead one does not.
    kept = marked | (~np.isnan(when.values) & (occasions is None))
    kept &= lost | (fates != Fate.FOUND_DEAD)
    if not (marked & kept).any():
        raise InputError(f"{table.name}: no row is a live capture of a known animal. {' '.join(reading.notes[-1:])}")
    if not kept.all():
        table, when, marked, lost = table.take(kept), when.take(kept), marked[kept], lost[kept]
    when.require_all(table)
    season_column, seasons = find_seasons(table, when, reading)
    if when.dated and reading.pool == "year":
        note_split_winters(table, when, Cells.of(study_years(when.values, reading)), reading)
    elif when.dated and seasons is not None and fold(reading.season or "") in YEARS:
        note_split_winters(table, when, seasons, reading)
    if reading.season is None:
        check_one_season(table, when, reading)
    if occasions is None:
        if reading.season is not None and seasons is None:
            table.require(reading.season, option("season"))
        seasons = seasons or Cells.blank(len(table))
        check_spacing(table, when, seasons, reading)
        when = pooled(when, seasons, reading)
        schedule = _distinct_times(table, when, seasons, reading)
    else:
        schedule = read_schedule(occasions, reading)
        if seasons is not None and schedule.labels == [""] and when.dated and len(seasons.texts) > 1:
            occasions.require(str(reading.season), option("season"))
        seasons = seasons or seasons_by_date(schedule, when, table, reading)
        when = pooled(when, seasons, reading, schedule)
    schedule, season = match_seasons(schedule, seasons, table)
    occasion = match_occasions(schedule, season, when, table, reading)
    ids = table.columns[id_column]
    covariates = table.without([id_column, season_column, lost_column, count_column, *time_columns])
    check_detection_flags(covariates, ids, season, occasion, reading)
    note_species(table, reading)
    note_replaced_marks(table, id_column, reading)
    note_nights(table, when, reading)
    if not schedule.has_kinds:
        note_resightings(covariates, reading)
    row = np.flatnonzero(marked)
    return schedule, DetectionRows(covariates, ids.texts, season[row], ids.codes[row], occasion[row], row, lost[row])


def _marked_rows(table: Table, id_column: str, when: RowTimes, reading: ReadContext) -> np.ndarray:
    """(rows,) bool: the id is that of one animal."""
    unmarked = table.columns[id_column].test(lacks_id)
    _report_unmarked(table, id_column, unmarked, reading)
    marked = ~(unmarked | partial_reads(table, id_column, reading))
    return marked & ~placeholders(table, id_column, when.values, marked, reading)


def _report_unmarked(table: Table, id_column: str, unmarked: np.ndarray, reading: ReadContext) -> None:
    for source in np.unique(table.source):
        if unmarked[table.source == source].all():
            raise InputError(
                f"{table.cell(id_column, (table.source == source).argmax())} is no id, and no other row of this file "
                f"has one. Choose the right column with {option('id')}."
            )
    if unmarked.any():
        words = sorted(filter(None, table.columns[id_column].take(unmarked).texts))
        real = f" If any of {listing(words)} is a real mark, spell it otherwise." if words else ""
        reading.note(
            f"{table.cell(id_column, unmarked.argmax())} is no id. {counted(int(unmarked.sum()), 'such row')} taken as "
            "sightings of unmarked animals and left out of the histories. To model counts of unmarked animals, give "
            "them in the column 'unmarked' of the occasions table." + real
        )


def _occasion_values(when: RowTimes, rows: np.ndarray, reading: ReadContext) -> np.ndarray:
    """The distinct times, or every occasion number if the format or the intervals say how many there are."""
    values = np.unique(when.values[rows])
    if reading.counts_occasions and not when.dated and values[0] >= 1 and not (values % 1).any() and values[0] < 100:
        require_within_limit("occasions in a season", values[-1], quote(when.columns[0]), "Check its largest value.")
        return np.arange(1.0, values[-1] + 1)
    numbers = np.arange(1.0, len(reading.intervals) + 2)
    return (
        numbers
        if when.unit == "occasion"
        and reading.intervals
        and np.isin(values, numbers).all()
        and values[-1] == numbers[-1]
        else values
    )


def _distinct_times(table: Table, when: RowTimes, seasons: Cells, reading: ReadContext) -> Schedule:
    built = [
        season_at(label, _occasion_values(when, rows, reading), dated=when.dated, place=table.name)
        for label, rows in seasons.rows_by_text().items()
    ]
    built.sort(key=lambda season: (season.occasions[0] if when.dated else "", natural_order(season.label)))
    if reading.pool is not None:
        days = pool_days(reading)
        span = f"{days}-day occasions from each season's first date" if days else "calendar months"
        span = years_in_words(reading) if reading.pool == "year" else span
        reading.note(f"The dates were pooled into {span}.")
    what = "pooled periods" if reading.pool else "dates" if when.dated else "times"
    what = "numbers up to the last" if reading.counts_occasions else f"distinct {what}"
    reading.note(
        f"With no occasions table, the occasions are the {what} in the captures. Days when you sampled and "
        f"caught nothing cannot be known; list every occasion in {option('occasions', 'FILE')} to include them."
    )
    return Schedule(tuple(built), "year" if reading.pool == "year" else when.unit)
