"""An occasions table with a row for each occasion and site."""

import re
from dataclasses import dataclass, replace

import numpy as np

from torchcr.data import names
from torchcr.data.captures import STATE, Captures
from torchcr.data.covariates import Covariates, loosely
from torchcr.data.numbers import parse_counts
from torchcr.data.season import Kind
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import listing, quote
from torchcr.errors import InputError
from torchcr.readers.files.repeated_names import refuse_repeated_names
from torchcr.readers.occasions.schedule import Schedule, parse_kinds, table_times
from torchcr.readers.occasions.selection import find_seasons, select_rows
from torchcr.readers.options import ReadContext

_EFFORT_WORDS = {"effort", "nethours", "trapnights", "trapdays", "hours", "nets", "traps"}
_WORKED = {"sampled", "open", "active", "operated", "surveyed", "visited"}
_NOTHING = re.compile(r"0(?:[.,]0*)?|no?|f(?:alse)?|closed", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class SiteRows:
    """The rows of the sites that were sampled, and the table with a row per occasion that sums them up."""

    name: str  # of the column of sites, as the captures spell it
    table: Table
    occasions: Table
    line: np.ndarray  # (rows,) the line of each row's occasion in `occasions`
    repeats: bool  # some occasion has several rows, which can mean nothing else

    def as_states(self) -> "SiteRows":
        table = self.table.without([self.name]).with_columns({STATE: self.table.columns[self.name]})
        return replace(self, name=STATE, table=table)

    def added_to(self, template: Captures, schedule: Schedule) -> Captures:
        """The study with a row of covariates for each occasion and site."""
        assert schedule.table is not None
        order = np.argsort(self.line, kind="stable")
        lines = schedule.table.line[np.concatenate(schedule.rows)]
        starts, stops = (np.searchsorted(self.line[order], lines, side) for side in ("left", "right"))
        row = np.concatenate([order[start:stop] for start, stop in zip(starts, stops, strict=True)])
        target = np.repeat(np.arange(len(lines)), stops - starts)
        covariates = Covariates.of(self.table.without(schedule.structural), row, target)
        return replace(template, occasion_covariates=covariates, site_column=self.name)


def find_site_rows(table: Table, captures: Table | None, reading: ReadContext) -> SiteRows | None:
    """The table by site, if it has a column of sites or groups that the captures also have."""
    shared = [name for name in table.columns if captures and names.find_name(name, captures.columns)]
    named = list(filter(names.is_site_name, table.columns))
    if reading.states and (state := names.find_name(STATE, table.columns)):
        shared, named = [state, *shared], [state, *named]
    others = [name for name in shared if not (names.is_occasion_name(name) or names.fold(name) in names.STRUCTURAL)]
    others = [name for name in others if not names.is_date_name(name) and names.fold(name) not in ("season", "primary")]
    if not named and not others:
        return None
    table = select_rows(table, reading, required=False)
    when = table_times(table, reading)
    if when is None:
        return None
    season_column, seasons = find_seasons(table, when, reading)
    keys = np.column_stack([(seasons or Cells.blank(len(table))).codes, when.values])
    occasion = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    repeats = bool(occasion.max() + 1 < len(table))
    candidates = [name for name in named if name in shared] + (others + named if repeats else [])
    for name in candidates:
        cells = table.columns[name].rewritten(loosely)
        is_key = len(np.unique(occasion * len(cells.texts) + cells.codes)) == len(table)
        if is_key and len(cells.texts) > 1 and name not in (*when.columns, season_column):
            is_of_seasons = len(np.unique(keys[:, 0] * len(cells.texts) + cells.codes)) == len(np.unique(keys[:, 0]))
            if not repeats and (is_of_seasons or cells.test(is_missing).any()):
                return None
            is_state = reading.states and names.fold(name) == STATE
            spelling = STATE if is_state else _spelling(name, table, captures)
            return _site_rows(table, name, spelling, occasion, repeats, reading)
    return None


def _spelling(name: str, table: Table, captures: Table | None) -> str:
    if captures is None:
        return name
    return captures.require(name, f"the sites that {table.name} lists")


def _site_rows(
    table: Table, name: str, spelling: str, occasion: np.ndarray, repeats: bool, reading: ReadContext
) -> SiteRows:
    refuse_repeated_names(table, [name], reading)
    sites = table.columns[name]
    table.refuse(name, sites.test(is_missing), "names no site. Give each site that was sampled a row of its own.")
    kind_column = names.find_name("kind", table.columns)
    kinds = parse_kinds(table, kind_column) if kind_column else np.full(len(table), int(Kind.CAPTURE))
    kinds[_without_effort(table, reading)] = Kind.NONE
    sampled = kinds != Kind.NONE
    # In order of site, so that the order of the file does not matter. An occasion's first row is a sampled one.
    rank = np.argsort(np.argsort([loosely(text) for text in sites.texts]))[sites.codes]
    order = np.lexsort([rank, ~sampled, occasion])
    first = order[np.diff(occasion[order], prepend=-1) != 0]
    if kind_column:
        complaint = "differs from another site's on that occasion. Give the captures and the resightings two occasions."
        table.refuse(kind_column, sampled & (kinds != kinds[first][occasion]), complaint)
    summed = {}
    if kind_column or not sampled[first].all():
        summed[kind_column or "kind"] = Cells.of([Kind(kind).name.lower() for kind in kinds[first]])
    if count_column := names.find_name("unmarked", table.columns):
        summed[count_column] = Cells.of(_summed_counts(table, count_column, occasion, sampled))
    kept = order[sampled[order] | np.isin(order, first)]
    by_site = table.without([name]).with_columns({spelling: replace(sites, is_factor=True)}).take(kept)
    return SiteRows(
        spelling, by_site, table.take(first).with_columns(summed), table.line[first][occasion[kept]], repeats
    )


def _without_effort(table: Table, reading: ReadContext) -> np.ndarray:
    """(rows,) bool: the site has a row, but its effort is 0."""
    idle = np.zeros(len(table), dtype=bool)
    for name, cells in table.columns.items():
        if names.fold(name) in _EFFORT_WORDS | _WORKED or _EFFORT_WORDS & set(names.words(name)):
            rows = cells.test(_NOTHING.fullmatch)
            if rows.any():
                said = listing(cells.take(rows).texts)
                reading.note(f"{table.name}: a site with {said} in {quote(name)} was not sampled on that occasion.")
            if (blank := cells.test(is_missing) & ~rows).any():
                reading.note(
                    f"{table.cell(name, blank.argmax())} was not taken to mean unsampled. If it does, write 0."
                )
            idle |= rows
    return idle


def _summed_counts(table: Table, name: str, occasion: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    counts = parse_counts(table, name)
    table.refuse(name, ~sampled & (counts > 0), "is a count at a site that was not sampled. Correct either.")
    counted = np.bincount(occasion, sampled & ~np.isnan(counts)) > 0
    if (lacking := sampled & np.isnan(counts) & counted[occasion]).any():
        raise InputError(
            f"{table.place(lacking.argmax())} has no count of unmarked animals, though another site has one on that "
            "occasion. The counts are summed over the sites, so give one for each or for none."
        )
    return np.where(counted, np.bincount(occasion, np.nan_to_num(counts)), np.nan)
