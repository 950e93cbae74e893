"""Several files of captures to one table."""

import numpy as np

from torchcr.data.names import find_name, is_date_name, is_id_name
from torchcr.data.table import Cells, Table
from torchcr.data.wording import listing, quote
from torchcr.errors import InputError
from torchcr.readers.options import ReadContext


def stack(tables: list[Table], reading: ReadContext) -> Table:
    """The rows of all the tables, their columns matched by name."""
    parts: dict[str, dict[int, Cells]] = {}
    for position, table in enumerate(tables):
        earlier = [name for name in parts if name not in table.columns]
        for name, cells in table.columns.items():
            parts.setdefault(name if name in parts else find_name(name, earlier) or name, {})[position] = cells
    for position, table in enumerate(tables):
        if absent := [name for name, part in parts.items() if position not in part]:
            if essential := [name for name in absent if is_id_name(name) or is_date_name(name)]:
                _refuse_renamed(
                    essential, table, [name for name, part in parts.items() if len(part) == len(tables)], reading
                )
            reading.note(f"{table.name} has no column {listing(absent)}; its rows are taken as missing there.")
    columns = {name: _stack_cells(part, tables) for name, part in parts.items()}
    decimals = {table.decimal for table in tables}
    return Table(
        columns,
        tuple(table.sources[0] for table in tables),
        np.repeat(np.arange(len(tables), dtype=np.int32), [len(table) for table in tables]),
        np.concatenate([table.line for table in tables]),
        decimals.pop() if len(decimals) == 1 else None,
    )


def _refuse_renamed(absent: list[str], table: Table, shared: list[str], reading: ReadContext) -> None:
    for is_role, chosen in ((is_id_name, reading.id), (is_date_name, reading.time or reading.history)):
        lacking = [name for name in absent if is_role(name) and (not chosen or find_name(str(chosen), [name]))]
        if lacking and not any(map(is_role, shared)):
            raise InputError(
                f"{table.name} has no column {quote(lacking[0])}, which another capture file has. "
                "Give the column the same name in every file."
            )


def _stack_cells(part: dict[int, Cells], tables: list[Table]) -> Cells:
    texts: list[str] = []
    codes = []
    for position, table in enumerate(tables):
        cells = part.get(position) or Cells.blank(len(table))
        codes.append(cells.codes + len(texts))
        texts.extend(cells.texts)
    return Cells.indexed(texts, np.concatenate(codes), is_factor=any(cells.is_factor for cells in part.values()))
