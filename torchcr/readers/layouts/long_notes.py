"""What a table with a row per capture may say that the reader takes no account of."""

import re

import numpy as np

from torchcr.data import names
from torchcr.data.table import Cells, Table, is_missing
from torchcr.data.wording import listing, option, quote
from torchcr.readers.cells.dates import as_dates, years_of
from torchcr.readers.cells.times import RowTimes
from torchcr.readers.options import ReadContext

_SPECIES = {"species", "speciesname", "speciescode", "spp", "sp", "spec", "espece", "especie", "taxon", "taxonid"}
_REPLACED = {"old", "previous", "prev", "former", "original", "replaced", "replacement", "new"}
_CLOCK = re.compile(r"(?:^|[T\s])(\d\d?)[:h]\d\d(?::\d\d)?\s*([ap]m)?", re.IGNORECASE)
_SAMPLE = 2000
_SHORT_BREAK_DAYS = 31


def note_species(table: Table, reading: ReadContext) -> None:
    """A ringing station's file holds every species that was caught."""
    for name in names.named(_SPECIES, table.columns):
        species = [text for text in table.columns[name].texts if not is_missing(text)]
        if len({text.casefold() for text in species}) > 1:
            reading.note(
                f"{table.name}: the species in {quote(name)} ({listing(species, 4)}) are taken as one population. "
                f"{option('where', f'{name}=VALUE')} keeps one."
            )


def note_replaced_marks(table: Table, id_column: str, reading: ReadContext) -> None:
    """An animal that was given a new ring appears as two."""
    ids = table.columns[id_column]
    for name, cells in table.columns.items():
        words = set(names.words(name))
        if name != id_column and words & _REPLACED and words & (names.MARKS | {"id"}):
            known = {text for text in ids.texts if not is_missing(text)}
            linked = cells.test(known.__contains__) & (cells.texts[cells.codes] != ids.texts[ids.codes])
            if linked.any():
                reading.note(
                    f"{table.cell(name, linked.argmax())} is also in {quote(id_column)}, and was kept as another "
                    "animal. If a mark was replaced, give the animal one id in all its rows."
                )


def note_resightings(table: Table, reading: ReadContext) -> None:
    """Resighting is a kind of occasion here, not a kind of row."""
    for name, cells in table.columns.items():
        if 1 < len(cells.texts) < 10 and any(text.casefold().startswith("resight") for text in cells.texts):
            reading.note(
                f"{table.name}: {quote(name)} tells of resightings, but every row was taken as a capture. To model "
                "them apart, give those occasions the kind 'resight' in the occasions table."
            )


def note_nights(table: Table, when: RowTimes, reading: ReadContext) -> None:
    """Midnight splits a night's catch between two dates."""
    if not when.dated or reading.pool is not None:
        return
    for name in (when.columns[0], *names.named({"time", "hour", "capturetime"}, table.columns)):
        clocks = filter(None, map(_CLOCK.search, table.columns[name].texts[:_SAMPLE]))
        hours = {int(c[1]) % 12 + 12 * (c[2].lower() == "pm") if c[2] else int(c[1]) for c in clocks}
        if hours and min(hours) < 4 and max(hours) > 19 and not hours & set(range(10, 16)):
            reading.note(
                f"{table.name}: the times in {quote(name)} are at night, and each calendar date is an occasion. "
                "If a night is one occasion, give its captures after midnight the date of the evening."
            )
            return


def note_split_winters(table: Table, when: RowTimes, seasons: Cells, reading: ReadContext) -> None:
    """Calendar years cut a season that runs over New Year in two. `seasons` gives each row's year."""
    days, first = np.unique(when.values, return_index=True)
    gaps = np.diff(days)
    cut = (np.diff(years_of(days)) > 0) & (np.diff(seasons.codes[first]) != 0) & (gaps <= _SHORT_BREAK_DAYS)
    if cut.any():
        before, after = as_dates(days[cut.argmax() :][:2])
        reading.note(
            f"{table.name}: {before} and {after} fall in different years. If a season runs over New Year, "
            f"add a column that names it, and give that to {option('time' if reading.pool == 'year' else 'season')}."
        )
