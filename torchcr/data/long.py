"""A table with a row per capture."""

from itertools import pairwise

import numpy as np

from torchcr.data import names
from torchcr.data.animals import check_ids, choose_id_column, lacks_id, parse_losses
from torchcr.data.build import Detections
from torchcr.data.dates import as_dates, years_of
from torchcr.data.matching import match_occasions, match_seasons, pool_days, pooled, seasons_by_date
from torchcr.data.moments import Moments, parse_moments
from torchcr.data.options import Reading
from torchcr.data.schedule import Schedule, read_schedule, season_at
from torchcr.data.selection import find_seasons, natural_order, one_season, rows_by_code
from torchcr.data.table import Cells, Table
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError

_DETECTION_FLAGS = {"detected", "detect", "detection", "det", "caught", "captured", "seen", "observed", "present", "y"}
_LONG_BREAK_DAYS = 120
_STRAY_DAYS = 9 * 365  # a wrong decade, or worse


def read_long(
    table: Table, time_columns: tuple[str, ...], occasions: Table | None, reading: Reading
) -> tuple[Schedule, Detections]:
    """The occasions and the detections of a table with an id and a time in each row."""
    id_column = choose_id_column(table, reading, time_columns)
    reading.note(
        f"{table.name} has a row per capture: {quote(id_column)} is the animal and {listing(time_columns)} the time."
    )
    check_ids(table, id_column, reading)
    moments = parse_moments(table, time_columns, reading)
    unmarked = table.columns[id_column].test(lacks_id)
    _report_unmarked(table, id_column, unmarked, reading)
    if (useless := unmarked & (np.isnan(moments.values) | (occasions is not None))).any():
        table, moments, unmarked = table.take(~useless), moments.take(~useless), unmarked[~useless]
    moments.require_all(table)
    season_column, seasons = find_seasons(table, moments, reading)
    if reading.season is None:
        _check_one_season(table, moments, reading)
    if occasions is None:
        if reading.season is not None and seasons is None:
            table.require(reading.season, option("season"))
        seasons = seasons or one_season(len(table))
        _check_spacing(table, moments, seasons, reading)
        moments = pooled(moments, seasons, reading)
        schedule = _distinct_times(table, moments, seasons, reading)
    else:
        schedule = read_schedule(occasions, reading)
        if seasons is not None and schedule.labels == [""] and moments.dated and len(seasons.texts) > 1:
            occasions.require(str(reading.season), option("season"))
        seasons = seasons or seasons_by_date(schedule, moments, table, reading)
        moments = pooled(moments, seasons, reading, schedule)
    schedule, season = match_seasons(schedule, seasons, table)
    occasion = match_occasions(schedule, season, moments, table, reading)
    lost_column, lost = parse_losses(table, reading)
    ids = table.columns[id_column]
    _check_detection_flags(table, ids, season, occasion, reading)
    if len(ids.texts) == len(table) > 1:
        reading.note(f"No value of {quote(id_column)} occurs twice, so nothing was recaptured. Check {option('id')}.")
    covariates = table.without([id_column, season_column, lost_column, *time_columns])
    row = np.flatnonzero(~unmarked)
    return schedule, Detections(covariates, ids.texts, season[row], ids.codes[row], occasion[row], row, lost[row])


def _report_unmarked(table: Table, id_column: str, unmarked: np.ndarray, reading: Reading) -> None:
    for source in np.unique(table.source):
        if unmarked[table.source == source].all():
            raise InputError(
                f"{table.cell(id_column, (table.source == source).argmax())} is no id, and no other row of this file "
                f"has one. Choose the right column with {option('id')}."
            )
    if unmarked.any():
        reading.note(
            f"{table.cell(id_column, unmarked.argmax())} is no id. {counted(int(unmarked.sum()), 'such row')} taken as "
            "sightings of unmarked animals and left out of the histories. To model counts of unmarked animals, give "
            "them in the column 'unmarked' of the occasions table."
        )


def _check_one_season(table: Table, moments: Moments, reading: Reading) -> None:
    """Day 5 of one year is not day 5 of the next."""
    for name in names.named(names.YEARS | {"season", "session", "primary", "period"}, table.columns):
        cells = table.columns[name]
        if name in moments.columns or moments.dated or not 1 < len(cells.texts) <= 500:
            continue
        spans = sorted(
            (v.min(), v.max()) for v in (moments.values[r] for r in rows_by_code(cells.codes, len(cells.texts)))
        )
        if any(later[0] <= earlier[1] for earlier, later in pairwise(spans)):
            raise InputError(
                f"{table.name}: the times in {quote(moments.columns[0])} start again in each {quote(name)}. Use "
                f"{option('season', name)} for separate seasons, {option('time', name)} for one occasion each, "
                f"or choose one with {option('where')}."
            )
    if moments.unit == "year" and reading.time is None and (finer := names.named(names.MONTHS, table.columns)):
        raise InputError(
            f"{table.name} has a year and a month ({quote(finer[0])}) but no day. Add a column 'day', "
            f"or use {option('time', moments.columns[0])} for one occasion a year."
        )


def _check_spacing(table: Table, moments: Moments, seasons: Cells, reading: Reading) -> None:
    """With no occasions table to check against, a mistyped year would become an occasion."""
    if not moments.dated:
        return
    days = np.unique(moments.values)
    if len(days) > 2:
        gaps = np.diff(days)
        widest = int(gaps.argmax())
        late = moments.values > days[widest]
        stray = late if 2 * late.sum() < len(late) else ~late
        few = len(np.unique(moments.values[stray])) <= max(1, len(days) // 20)
        if few and gaps[widest] > max(_STRAY_DAYS, 2 * (np.ptp(days) - gaps[widest])):
            table.refuse(
                moments.columns[0],
                stray,
                f"is {gaps[widest] / 365.25:.0f} years from the other dates. "
                "Correct the year or, if it is right, list the dates in an occasions table.",
            )
    for rows in rows_by_code(seasons.codes, len(seasons.texts)):
        days = np.unique(moments.values[rows])
        gaps = np.diff(days)
        if len(gaps) > 1 and gaps.max() > max(_LONG_BREAK_DAYS, 5 * np.median(gaps)) and reading.pool != "year":
            before, after = days[gaps.argmax() :][:2]
            row = rows[(moments.values[rows] == after).argmax()]
            years = len(np.unique(years_of(days)))
            advice = f", or use {option('season', 'year')} if each year is a season" if years > 1 else ""
            reading.note(
                f"{table.cell(moments.columns[0], row)} follows {gaps.max():,.0f} days with no captures, since "
                f"{as_dates(np.array([before]))[0]}. Check both dates{advice}."
            )


def _distinct_times(table: Table, moments: Moments, seasons: Cells, reading: Reading) -> Schedule:
    built = [
        season_at(label, np.unique(moments.values[rows]), dated=moments.dated, place=table.name)
        for label, rows in zip(seasons.texts, rows_by_code(seasons.codes, len(seasons.texts)), strict=True)
    ]
    built.sort(key=lambda season: (season.occasions[0] if moments.dated else "", natural_order(season.label)))
    if reading.pool is not None:
        days = pool_days(reading)
        span = f"{days}-day occasions from each season's first date" if days else f"calendar {reading.pool}s"
        reading.note(f"The dates were pooled into {span}.")
    what = "pooled periods" if reading.pool else "dates" if moments.dated else "times"
    reading.note(
        f"With no occasions table, the occasions are the distinct {what} in the captures. Days when you sampled and "
        f"caught nothing cannot be known; list every occasion in {option('occasions', 'FILE')} to include them."
    )
    return Schedule(tuple(built), "year" if reading.pool == "year" else moments.unit)


def _check_detection_flags(
    table: Table, ids: Cells, season: np.ndarray, occasion: np.ndarray, reading: Reading
) -> None:
    """A table with a row for every animal on every occasion also lists the times it was not caught."""
    rows_per_occasion = np.unique(season * (occasion.max() + 1) + occasion, return_counts=True)[1]
    complete = len(ids.texts) > 2 and len(rows_per_occasion) > 1 and (rows_per_occasion == len(ids.texts)).all()
    for name, cells in table.columns.items():
        is_flag = len(cells.texts) == 2 and {text.casefold() for text in cells.texts} in ({"0", "1"}, {"true", "false"})
        if not is_flag:
            continue
        varies = len(np.unique(ids.codes * 2 + cells.codes)) > len(ids.texts)
        yes = max(cells.texts, key=str.casefold)
        remedy = f"keep only the captures with {option('where', f'{name}={yes}')}"
        if names.fold(name) in _DETECTION_FLAGS and varies and complete:
            raise InputError(
                f"{table.name} has a row for every animal on every occasion, and {quote(name)} seems to say which are "
                f"captures. If so, {remedy}; if not, rename the column."
            )
        if names.fold(name) in _DETECTION_FLAGS or (varies and complete):
            reading.note(f"Every row was taken as a capture. If {quote(name)} says which rows are, {remedy}.")
