"""What a study holds, as plain values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchcr.data.captures import Captures, Column, Kind, Season
from torchcr.data.marray import m_array
from torchcr.errors import InputError

WIDEST_M_ARRAY = 1000


def describe(data: Captures) -> dict[str, Any]:
    """Totals, notes, counts per occasion, m-arrays and the coverage of each covariate, ready for JSON."""
    return {
        **data.totals(),
        "time_unit": data.time_unit,
        "notes": list(data.notes),
        "by_season": [_describe_season(season) for season in data.seasons],
        "covariates": [
            *(_describe_column(name, "captures", data.animal_column, data) for name in data.animal_columns),
            *(_describe_column(name, "occasions", data.occasion_column, data) for name in data.occasion_columns),
        ],
    }


def _describe_season(season: Season) -> dict[str, Any]:
    size = len(season.occasions)
    lost = season.is_loss
    by_occasion: dict[str, list[Any]] = {
        "occasion": list(season.occasions),
        "time": season.times.tolist(),
        "kind": [Kind(kind).name.lower() for kind in season.kinds],
        "detected": np.bincount(season.occasion, minlength=size).tolist(),
        "new": np.bincount(season.occasion[season.is_first], minlength=size).tolist(),
        "lost": np.bincount(season.occasion[lost], minlength=size).tolist(),
        "released": np.bincount(season.occasion[~lost], minlength=size).tolist(),
    }
    if not np.isnan(season.unmarked).all():
        by_occasion["unmarked"] = [None if np.isnan(count) else int(count) for count in season.unmarked]
    if len(season.scans):
        for name, counts in (("marked", season.scans[:, 1]), ("checked", season.scans[:, 2])):
            by_occasion[name] = np.bincount(season.scans[:, 0], counts, minlength=size).astype(int).tolist()
    return {
        "season": season.label,
        "animals": len(season.ids),
        "occasions": size,
        "captures": len(season.animal),
        "losses": int(season.lost.sum()),
        "by_occasion": by_occasion,
        "m_array": m_array(season)[1].tolist() if size <= WIDEST_M_ARRAY else None,
    }


def _describe_column(name: str, table: str, read: Callable[[str], Column], data: Captures) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": name, "table": table}
    try:
        column = read(name)
    except InputError as error:
        return {**entry, "type": "unusable", "notes": [str(error)]}
    values = np.concatenate(column.values)
    known = values[~np.isnan(values)]
    entry |= {"known": len(known), "of": len(values), "notes": list(column.notes)}
    if table == "captures":
        pairs = zip(data.seasons, column.values, strict=True)
        entry["animals_known"] = sum(len(np.unique(season.animal[~np.isnan(own)])) for season, own in pairs)
    if not len(known):
        return {**entry, "type": "empty"}
    if column.levels is not None:
        return {**entry, "type": "text", "levels": list(column.levels)}
    return {**entry, "type": "changing number" if column.changes else "number", "range": [known.min(), known.max()]}
