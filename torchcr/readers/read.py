"""The way in: files or DataFrames to one validated study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchcr.data.captures import STATE, Captures
from torchcr.data.names import find_name
from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.readers.build import assemble
from torchcr.readers.files.load import load_captures_table, load_table
from torchcr.readers.files.repeated_names import refuse_repeated_names
from torchcr.readers.layouts.frequencies import with_groups
from torchcr.readers.layouts.histories import read_histories
from torchcr.readers.layouts.layout import find_layout
from torchcr.readers.layouts.long import read_long
from torchcr.readers.layouts.states import with_state_column, with_states_as_captures
from torchcr.readers.limits import require_within_limit
from torchcr.readers.occasions.animal_sites import with_listed_sites, with_listed_states, with_sites_from_dots
from torchcr.readers.occasions.primary_periods import split_at_intervals
from torchcr.readers.occasions.scans import with_scans
from torchcr.readers.occasions.schedule import Schedule, read_schedule, season_at, with_intervals
from torchcr.readers.occasions.selection import select_rows
from torchcr.readers.occasions.site_rows import find_site_rows
from torchcr.readers.options import ReadContext, Source, as_texts
from torchcr.readers.programs.headed import with_headed_labels
from torchcr.readers.programs.secr import with_secr_columns

Names = str | Sequence[str] | None


def read_captures(
    captures: Source | Sequence[Source],
    *,
    occasions: Source | None = None,
    scans: Source | None = None,
    id: str | None = None,
    time: Names = None,
    season: str | None = None,
    where: Mapping[str, object] | None = None,
    intervals: str | Sequence[float] | None = None,
    groups: Names = None,
    columns: Names = None,
    history: Names = None,
    freq: Names = None,
    counts: bool = False,
    states: bool = False,
    pad_histories: int | None = None,
    pool: int | str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: Names = None,
    encoding: str | None = None,
    sheet: Names = None,
    status: str | None = None,
) -> Captures:
    """Read a study. Every choice made is in the result's `notes`; anything ambiguous raises `InputError`.

    Args:
        captures: A path, a DataFrame or a list of them: a row per capture, a 0/1 column per occasion, a `ch`
            column of histories, a MARK .inp file, a headed file, a capture file of secr, or EURING records.
        occasions: A row per occasion: `date` or `time`, covariates, and optionally `kind` and `unmarked`.
            Where sites were sampled on different occasions, a row per occasion and site, named as in the captures.
        scans: A row per scan of the marked share: `occasion`, `marked` and `checked`.
        id: The column that identifies the animals.
        time: The column of dates or times, or the three columns of year, month and day.
        season: The column that splits the study into seasons. "year" also works from the dates alone.
        where: Keep the rows with these values, such as {"year": 2009} or {"site": ["A", "B"]}.
        intervals: The times between successive occasions, for data without dates. A zero joins two in one season.
        groups: Names for the groups of an .inp file.
        columns: Names for the covariates of an .inp file, or for all the columns of a file with no header.
        history: The column of histories, or the occasions' columns as a list or as "first:last".
        freq: The column that counts the animals with each history, such a column for each group, or "none".
        counts: Read any count above 0 in a history as a capture.
        states: Multistate data. Each code in a history but 0 is a state, and "?" or a mark in `missing` a capture
            whose state was not recorded. With a row per capture, the states are in the column `state`.
        pad_histories: Restore the leading zeros of histories, up to this many occasions.
        pool: Pool dates into occasions of so many days, or by "week", "month" or "year".
        date_order: "dmy", "mdy" or "ymd", where the dates do not settle it.
        decimal: "." or ",", where the numbers do not settle it.
        missing: Further marks that mean no value, such as "x" or "-999".
        encoding: The files' encoding, where it is not detected rightly.
        sheet: The workbook's sheet of captures, or a list of sheets to read together. Likewise a data frame of an
            R workspace.
        status: The column that says which animals died or were found dead, or "none" to read every row as released.
    """
    reading = ReadContext(
        id=id,
        time=_joined(time),
        season=season,
        where={} if where is None else where,
        intervals=as_texts(intervals),
        groups=as_texts(groups),
        columns=as_texts(columns),
        history=as_texts(history),
        freq=_joined(freq),
        counts=counts,
        states=states,
        pad_histories=pad_histories,
        pool=None if pool is None else str(pool).casefold(),
        date_order=date_order,
        decimal=decimal,
        missing=as_texts(missing),
        encoding=encoding,
        sheets=(sheet,) if isinstance(sheet, str) else as_texts(sheet),
        status=status,
    )
    sources = captures if isinstance(captures, Sequence) and not isinstance(captures, str) else [captures]
    table = load_captures_table(sources, reading)
    table, reading = with_headed_labels(table, reading)
    table, reading = with_secr_columns(table, reading)
    table, reading = with_groups(table, reading)
    layout = find_layout(with_states_as_captures(table, reading) if states else table, reading)
    table = select_rows(table, reading, required=True)
    listed = None if occasions is None else load_table(occasions, "occasions", reading)
    sites = None if listed is None else find_site_rows(listed, table, reading)
    listed = sites.occasions if sites else listed
    if layout.time:
        schedule, detections = read_long(table, layout.time, listed, reading)
    else:
        schedule, detections = read_histories(table, layout, listed, reading)
    if states:
        detections = with_state_column(detections, reading, sites.name if sites else None)
        if sites and sites.name in table.columns and sites.name not in detections.table.columns:
            sites = sites.as_states()
    refuse_repeated_names(table, table.without(detections.table.columns).columns, reading)
    if scans is not None:
        schedule = with_scans(schedule, load_table(scans, "scans", reading), reading)
    schedule, detections = split_at_intervals(with_intervals(schedule, reading), detections, reading)
    if season is None and (unused := find_name("season", detections.table.columns)):
        reading.note(f"Column {quote(unused)} is only a covariate. {option('season', unused)} splits the study by it.")
    for index in np.flatnonzero(np.bincount(detections.season, minlength=len(schedule.seasons)) == 0):
        reading.note(f"Season {schedule.labels[index]} has occasions but no captures.")
    data = replace(assemble(schedule.template(reading), detections, reading), has_states=states)
    if sites and states and sites.name == STATE:
        return with_listed_states(sites.added_to(data, schedule))
    if sites and sites.name in data.animal_columns:
        if by_site := with_listed_sites(sites.added_to(data, schedule), required=sites.repeats):
            return by_site
        note = f"Animals move between the places in {quote(sites.name)}, so each occasion is taken to sample them all."
        note += f" {option('states')} models those moves, with one place sampled on each." * (not states)
        data = replace(data, notes=(*data.notes, note))
    elif sites and sites.repeats:
        raise InputError(f"{quote(sites.name)} cannot give the occasions' sites, as it has another role. Rename it.")
    return with_sites_from_dots(data) if any(len(own.dots) for own in data.seasons) else data


def read_occasions(occasions: Source | int, season: str | None = None) -> Captures:
    """A study with no animals, to simulate into. A number means that many equally spaced occasions."""
    reading = ReadContext(season=season)
    if isinstance(occasions, int | np.integer):
        if occasions < 1:
            raise InputError(f"A study cannot have {occasions} occasions. Give a positive number.")
        require_within_limit("occasions in a season", int(occasions), "The study", "Give a smaller number.")
        only = season_at("", np.arange(1.0, occasions + 1), dated=False, place="The study")
        return Schedule((only,), "occasion").template(reading)
    table = load_table(occasions, "occasions", reading)
    sites = find_site_rows(table, None, reading)
    schedule = read_schedule(sites.occasions if sites else table, reading)
    if season is not None and schedule.labels == [""]:
        table.require(season, option("season"))
    template = schedule.template(reading)
    return sites.added_to(template, schedule) if sites else template


def _joined(columns: Names) -> str | None:
    """One name stays as it is, since it may hold a comma."""
    return columns if columns is None or isinstance(columns, str) else ",".join(as_texts(columns))
