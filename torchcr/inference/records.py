"""The typed records that a checkpoint may hold. Reading one builds these classes and no others."""

from typing import TypeVar

RECORDS: dict[str, type] = {}

Record = TypeVar("Record", bound=type)


def saved(record: Record) -> Record:
    """Register a NamedTuple. Its name and its fields' names are part of the format on disk."""
    RECORDS[record.__name__] = record
    return record
