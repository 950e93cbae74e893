"""A table with a row per animal or per history: wide, a `ch` column, or MARK's .inp."""

from dataclasses import replace

import numpy as np

from torchcr.data.names import natural_order
from torchcr.data.season import Kind, Season
from torchcr.data.table import Cells, Table, rows_by_code
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.build import DetectionRows
from torchcr.readers.cells.codes import (
    BEYOND,
    CAUGHT,
    DOT,
    RESIGHTED,
    STATES_HINT,
    history_codes,
    history_length,
    refuse_live_dead,
    wide_codes,
    without_negative_codes,
)
from torchcr.readers.cells.status import parse_losses
from torchcr.readers.layouts.animals import history_ids, id_candidates, unidentified_rows
from torchcr.readers.layouts.deaths import history_losses
from torchcr.readers.layouts.frequencies import CHECK_COUNTS, count_copies, read_frequencies
from torchcr.readers.layouts.layout import Layout
from torchcr.readers.layouts.repeated import with_repeated_measurements
from torchcr.readers.layouts.states import as_captures, read_states
from torchcr.readers.limits import require_within_limit
from torchcr.readers.occasions.matching import match_seasons
from torchcr.readers.occasions.schedule import Schedule, read_schedule, season_at
from torchcr.readers.occasions.selection import find_seasons
from torchcr.readers.options import ReadContext


def read_histories(
    table: Table, layout: Layout, occasions: Table | None, reading: ReadContext
) -> tuple[Schedule, DetectionRows]:
    """The occasions and the detections of a table of histories."""
    if reading.pool is not None:
        raise InputError(f"{table.name} holds histories, and {option('pool')} needs a dated row per capture.")
    used = (layout.history,) if layout.history else layout.wide
    states = read_states(table, layout, reading) if reading.states else None
    table = as_captures(table, layout.wide) if states else table
    table, signed = without_negative_codes(table, layout.wide, reading)
    if layout.history:
        if layout.history != "ch":
            reading.note(f"{table.name}: column {quote(layout.history)} holds the histories.")
        codes = history_codes(table, layout.history, reading)
    else:
        reading.note(f"{table.name} has a column per occasion: {len(used)}, {quote(used[0])} to {quote(used[-1])}.")
        codes = wide_codes(table, layout.wide, reading)
    if reading.counts:
        reading.note(f"{table.name}: every count above 0 was taken as one capture.")
    season_column, seasons = find_seasons(table, None, reading)
    if reading.season is not None and seasons is None:
        table.require(reading.season, option("season"))
    seasons = seasons or Cells.blank(len(table))
    frequency_column, frequency = read_frequencies(table.without([*used, season_column]), codes, reading)
    if occasions is None and not reading.intervals and layout.history and not states:
        refuse_live_dead(codes, table)
    schedule, season = _schedule(table, layout, codes, seasons, occasions, reading)
    detected = (codes == CAUGHT) | (codes == RESIGHTED)
    codes[~detected.any(axis=1)] = BEYOND  # such rows are left out, so their dots and zeros say nothing
    schedule = _apply_codes(schedule, season, codes, table, layout, reading)
    copies = count_copies(table, detected, frequency, reading)
    copies[unidentified_rows(table, detected, [*used, frequency_column or ""], reading)] = 0
    if not copies.any():
        raise InputError(f"{table.name}: no history has a whole mark. Choose the right column with {option('id')}.")
    id_column, ids = history_ids(table, copies, season, [*used, frequency_column or ""], reading)
    lost_column, lost = parse_losses(table, reading)
    lost |= signed | history_losses(table.without([*used, id_column]), reading)
    record = np.repeat(np.arange(len(table)), copies)
    require_within_limit("detections", (detected | (codes == DOT)).sum(axis=1) @ copies, table.name, CHECK_COUNTS)
    animal, occasion = _expand(detected, copies)
    dot_animal, dot_occasion = _expand(codes == DOT, copies)
    row = record[animal]
    found = DetectionRows(
        table=table.without([*used, season_column, frequency_column, id_column, lost_column]),
        ids=ids.texts,
        season=season[row],
        animal=ids.codes[animal],
        occasion=occasion,
        row=row,
        lost=(lost | (frequency < 0))[row],
        dots=np.column_stack([season[record[dot_animal]], ids.codes[dot_animal], dot_occasion]),
    )
    longest = max(schedule.seasons, key=lambda own: len(own.occasions))
    found = states.added_to(found) if states else found
    return schedule, with_repeated_measurements(found, list(longest.occasions), reading)


def _expand(marks: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(animal, occasion) of each mark, once for every animal that shares its row, without copying the matrix."""
    row, occasion = np.nonzero(marks)
    repeats = copies[row]
    within = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    return np.repeat((np.cumsum(copies) - copies)[row], repeats) + within, np.repeat(occasion, repeats)


def _schedule(
    table: Table, layout: Layout, codes: np.ndarray, seasons: Cells, occasions: Table | None, reading: ReadContext
) -> tuple[Schedule, np.ndarray]:
    """The occasions that the positions in the histories stand for, and each row's season."""
    rows_of = seasons.rows_by_text()
    lengths = {
        label: history_length(codes, rows, table, layout.history) if layout.history else codes.shape[1]
        for label, rows in rows_of.items()
    }
    if occasions is None:
        return match_seasons(_default_schedule(table, layout, lengths, reading), seasons, table)
    schedule, season = match_seasons(read_schedule(occasions, reading, in_order=True), seasons, table)
    for own in schedule.seasons:
        if own.label not in lengths:
            continue
        listed, length = len(own.occasions), lengths[own.label]
        if listed > length or (codes[rows_of[own.label], listed:length] != DOT).any():
            raise InputError(
                f"The histories in {table.name} have {counted(length, 'occasion')}, but {occasions.name} lists "
                f"{listed}{f' for season {own.label}' if own.label else ''}. Give it a row for every position, "
                "unsampled ones too."
            )
        if layout.dated and layout.times is not None and own.dates is not None:
            differs = own.dates.astype(float) != layout.times[:listed]
            if differs.any():
                raise InputError(
                    f"{table.name}: column {quote(layout.wide[differs.argmax()])} stands where {occasions.name} has "
                    f"{own.occasions[differs.argmax()]}. Correct either date."
                )
    return schedule, season


def _default_schedule(table: Table, layout: Layout, lengths: dict[str, int], reading: ReadContext) -> Schedule:
    unit = "day" if layout.dated else "occasion"
    if layout.times is not None and not layout.dated and (np.diff(layout.times) != 1).any():
        unit = "time unit"
    if not reading.intervals:
        spacing = "taken as equally spaced" if unit == "occasion" else "spaced by the numbers or dates in their names"
        advice = "" if layout.dated else f" {option('intervals')} or an occasions table gives other times."
        reading.note(f"The occasions are {spacing}.{advice}")
    seasons = [
        season_at(
            label,
            np.arange(1.0, lengths[label] + 1) if layout.times is None else layout.times,
            dated=layout.dated,
            place=table.name,
        )
        for label in sorted(lengths, key=natural_order)
    ]
    return Schedule(tuple(seasons), unit)


def _apply_codes(
    schedule: Schedule, season: np.ndarray, codes: np.ndarray, table: Table, layout: Layout, reading: ReadContext
) -> Schedule:
    """Check the codes against the kinds of occasion. Dots shared by all leave `codes` as unsampled occasions."""
    seasons = []
    for own, rows in zip(schedule.seasons, rows_by_code(season, len(schedule.seasons)), strict=True):
        part = codes[rows, : len(own.occasions)]
        shared = (part == DOT).any(axis=0) & np.isin(part, (DOT, BEYOND)).all(axis=0)
        newly = np.flatnonzero(shared & (own.kinds != Kind.NONE))
        if len(newly) and (schedule.has_kinds or (own.unmarked[newly] > 0).any()):
            raise InputError(
                f"{table.name}: every history has a dot on {own.name_occasion(newly[0])}, but the occasions table "
                "says that it was sampled. Give it the kind 'none', or write 0 in the histories."
            )
        if len(newly):
            of = f" of season {own.label}" if own.label else ""
            labels = listing(own.occasions[index] for index in newly)
            reading.note(f"No history has a value on occasion {labels}{of}: taken as unsampled.")
        own = replace(
            own, kinds=np.where(shared, int(Kind.NONE), own.kinds), unmarked=np.where(shared, np.nan, own.unmarked)
        )
        _refuse_wrong_kind(own, part, rows, table, layout, reading)
        sampled = np.zeros(codes.shape[1], dtype=bool)
        sampled[: part.shape[1]] = own.kinds[: part.shape[1]] != Kind.NONE
        codes[rows] = np.where((codes[rows] == DOT) & ~sampled, 0, codes[rows])
        seasons.append(own)
    if (dots := codes == DOT).any():
        row, position = np.argwhere(dots)[0]
        reading.note(
            f"{table.cell(layout.history or layout.wide[position], row)} has no value for an occasion on which other "
            f"animals were sampled ({counted(int(dots.sum()), 'such value')}). Write 0 if it could have been caught."
        )
    return replace(schedule, seasons=tuple(seasons))


def _refuse_wrong_kind(
    season: Season, codes: np.ndarray, rows: np.ndarray, table: Table, layout: Layout, reading: ReadContext
) -> None:
    kinds = season.kinds[: codes.shape[1]]
    faulty = ((codes == RESIGHTED) & (kinds == Kind.CAPTURE)) | ((codes == CAUGHT) & (kinds == Kind.RESIGHT))
    if reading.counts or reading.states or not faulty.any():
        return
    at, position = np.argwhere(faulty)[0]
    ids = id_candidates(table, reading)
    animal = f"animal {quote(table.columns[ids[0]][rows[at]] if ids else rows[at] + 1)}"
    complaint = (
        "a 1 (caught) on {}, which is a resight occasion. Write 2 for a resighting, or correct the occasion's kind."
        if codes[at, position] == CAUGHT
        else "a 2 (resighted) on {}, which is not a resight occasion. Give it the kind 'resight' in the occasions "
        f"table. If the digits are counts, {option('counts')} reads them as caught. {STATES_HINT}"
    )
    raise InputError(
        f"{table.cell(layout.history or layout.wide[position], rows[at])} gives {animal} "
        + complaint.format(season.name_occasion(position))
    )
