"""Parquet files."""

import re
from typing import Any

from torchcr.data.table import Cells, Table, cell_text, tidy
from torchcr.readers.files.frames import labelled_table
from torchcr.readers.formats.libraries import opened_as
from torchcr.readers.limits import require_table_within_limits, require_within_limit
from torchcr.readers.options import ReadContext

_ROWS_PER_BATCH = 20_000
_REMEDY = "Keep only the rows and columns you need."


def read_parquet(raw: bytes, name: str, reading: ReadContext) -> Table:
    """The file's table. What pandas or R recorded beside the values is not interpreted."""
    with opened_as("a Parquet file", name):
        import pyarrow as pa
        from pyarrow import parquet

        file = parquet.ParquetFile(pa.BufferReader(raw))
        schema = file.schema_arrow
        _check_stated_size(file.metadata, name)
        # Read as dictionaries, a long text that many rows share is held once.
        texts = [column.path for column in file.schema if column.physical_type == "BYTE_ARRAY"]
        batches, size = [], 0
        for batch in parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=texts).iter_batches(_ROWS_PER_BATCH):
            batches.append(batch)
            size += batch.nbytes
            require_within_limit("bytes", size, f"{name}, unpacked", _REMEDY)
        table = pa.Table.from_batches(batches) if batches else schema.empty_table()
        labels, columns = [], []
        for field, column in zip(schema, table.columns, strict=True):
            if pa.types.is_nested(field.type):
                reading.note(f"{name}: column '{field.name}' holds lists or records, and was left out.")
                continue
            labels.append(re.sub(r"^__index_level_\d+__$", "", field.name))
            columns.append(_cells(column, is_factor=pa.types.is_dictionary(field.type)))
    return labelled_table(labels, columns, name, reading)


def _check_stated_size(metadata: Any, name: str) -> None:
    require_table_within_limits(metadata.num_rows, metadata.num_columns, name)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    require_within_limit("cells", sum(chunk.num_values for chunk in chunks), name, _REMEDY)
    require_within_limit("bytes", sum(chunk.total_uncompressed_size for chunk in chunks), f"{name}, unpacked", _REMEDY)


def _cells(column: Any, *, is_factor: bool) -> Cells:
    import pyarrow as pa

    if pa.types.is_float32(column.type) or pa.types.is_null(column.type):
        column = column.cast(pa.string())  # the shortest digits: 3.3, not 3.299999952
    coded = column.dictionary_encode().unify_dictionaries().combine_chunks()
    values = [*coded.dictionary.to_pylist(), None]
    texts = (value.decode(errors="replace") if isinstance(value, bytes) else cell_text(value) for value in values)
    codes = coded.indices.cast(pa.int32()).fill_null(len(values) - 1).to_numpy()
    return Cells.indexed(map(tidy, texts), codes, is_factor=is_factor).take(slice(None))
