"""Which rows of a table are wanted, and which season each belongs to."""

import re
from collections.abc import Iterable

from torchcr.data.names import YEARS, find_name, fold, natural_order
from torchcr.data.table import Cells, Table, cell_text, is_missing
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError
from torchcr.readers.cells.dates import years_of
from torchcr.readers.cells.times import RowTimes, chosen_time_columns, find_date_columns, parse_times
from torchcr.readers.files.repeated_names import refuse_repeated_names
from torchcr.readers.limits import LIMITS, require_within_limit
from torchcr.readers.occasions.years import first_month, study_years, years_in_words
from torchcr.readers.options import ReadContext


def select_rows(table: Table, reading: ReadContext, *, required: bool) -> Table:
    """The rows that meet `where`. Unless `required`, a condition on a column that the table lacks is passed over."""
    if reading.where:
        reading.whole_tables[table.sources] = table
    for name, wanted in reading.where.items():
        cells = _column_or_years(table, str(name), reading)
        if cells is None:
            if required:
                table.require(str(name), option("where"))
            continue
        values = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        texts = [cell_text(value).strip() for value in values]
        accepted = set(map(_comparable, texts))
        compared = cells.rewritten(_comparable)
        keep = compared.test(accepted.__contains__)
        absent = [text for text in texts if _comparable(text) not in compared.texts]
        if not keep.any() or (absent and required):
            raise InputError(
                f"{table.name}: no row has {listing(absent)} in {quote(name)}, as {option('where')} asks. "
                f"Its values are {listing(sorted(cells.texts, key=natural_order), 20)}."
            )
        folded = {text.casefold() for text in accepted}
        near = ~keep & compared.rewritten(str.casefold).test(folded.__contains__)
        if near.any():
            reading.note(
                f"{table.place(near.argmax())}: {quote(cells[near.argmax()])} in {quote(name)} differs from the "
                f"wanted value only in case; {counted(int(near.sum()), 'such row')} left out."
            )
        reading.note(f"{table.name}: kept {keep.sum():,} of {len(table):,} rows, where {name} is {listing(texts)}.")
        table = table.take(keep)
    return table


def find_seasons(table: Table, when: RowTimes | None, reading: ReadContext) -> tuple[str | None, Cells | None]:
    """The season column and each row's season. 'year' is taken from the dates if no column is called so."""
    if reading.season is None:
        return None, None
    name = find_name(reading.season, table.columns)
    if name is not None:
        seasons = table.columns[name].rewritten(_without_zero_decimals)
        table.refuse(name, seasons.test(is_missing), "gives no season. Fill it in, or remove the row.")
        _note_like_seasons(table, name, seasons, reading)
    elif fold(reading.season) in YEARS and when is not None and when.dated:
        seasons = Cells.of(study_years(when.values, reading))
        reading.note(f"{table.name}: the seasons are {years_in_words(reading)}.")
    else:
        return None, None
    require_within_limit("seasons", len(seasons.texts), table.name, f"Check the column given to {option('season')}.")
    return name, seasons


def _note_like_seasons(table: Table, name: str, seasons: Cells, reading: ReadContext) -> None:
    seen: dict[str, str] = {}
    for text in seasons.texts[: LIMITS["seasons"]]:
        if (earlier := seen.setdefault(fold(text), text)) != text and not text[-1].isdigit():
            reading.note(
                f"{table.cell(name, seasons.test(text.__eq__).argmax())} and {quote(earlier)} were kept as two "
                "seasons. If they are one, spell them alike."
            )


def _without_zero_decimals(text: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def _comparable(text: str) -> str:
    return {"true": "1", "false": "0"}.get(text.casefold()) or _without_zero_decimals(text)


def _column_or_years(table: Table, name: str, reading: ReadContext) -> Cells | None:
    if found := find_name(name, table.columns):
        refuse_repeated_names(table, [found], reading)
        return table.columns[found]
    if fold(name) not in YEARS:
        return None
    chosen = reading.time and find_name(reading.time, table.columns)
    columns = chosen_time_columns(table, chosen) if chosen else find_date_columns(table)
    when = parse_times(table, columns, reading) if columns else None
    if when is None or not when.dated:
        return None
    when.require_all(table)
    if first_month(when.values) > 1:
        reading.note(
            f"{table.name}: the sampling runs over New Year, and {option('where')} keeps calendar years. "
            "To keep one winter, add a column that names it."
        )
    return Cells.of(years_of(when.values))
