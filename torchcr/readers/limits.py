"""Sizes far above any real study, past which reading stops at once."""

from torchcr.errors import InputError

LIMITS = {
    "bytes": 500_000_000,
    "rows": 5_000_000,
    "columns": 10_000,
    "cells": 100_000_000,
    "animals": 2_000_000,
    "detections": 10_000_000,
    "occasions in a season": 5_000,
    "seasons": 500,
}


def require_within_limit(what: str, size: float, place: str, remedy: str) -> None:
    """Refuse a size past its limit. Call it before allocating anything of that size."""
    if size > LIMITS[what]:
        raise InputError(f"{place}: {size:,.0f} {what} is past the limit of {LIMITS[what]:,}. {remedy}")


def require_table_within_limits(rows: int, columns: int, place: str, other_cells: int = 0) -> None:
    """Refuse a table that is too long, too wide or, with the `other_cells` of its file, too large."""
    for what, size in (("columns", columns), ("rows", rows), ("cells", rows * columns + other_cells)):
        require_within_limit(what, size, place, "Keep only the rows and columns you need.")
