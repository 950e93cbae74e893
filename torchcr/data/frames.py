"""A study as DataFrames."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from torchcr.data.covariates import Column, Covariates, decode_levels
from torchcr.data.names import LOSSES, fold, named
from torchcr.data.season import Kind, Season
from torchcr.data.sites import SiteVisits
from torchcr.errors import InputError

ColumnReader = Callable[[str], Column]


def detections_frame(
    seasons: Sequence[Season], time_unit: str, covariates: Covariates, read: ColumnReader
) -> pd.DataFrame:
    """A row per detection: season, id, date or time, lost, and the covariates."""
    when = _when(seasons, time_unit, [season.occasion for season in seasons])
    columns = {"id": np.concatenate([season.ids[season.animal] for season in seasons]), **when}
    if any(season.lost.any() for season in seasons):
        columns["lost"] = np.concatenate([season.is_loss for season in seasons]).astype(np.int64)
    return _with_covariates(columns, covariates, read)


def occasions_frame(
    seasons: Sequence[Season], time_unit: str, covariates: Covariates, read: ColumnReader
) -> pd.DataFrame:
    """A row per occasion: season, date or time, kind, unmarked, and the covariates."""
    return _with_covariates(_occasions(seasons, time_unit), covariates, read)


def visits_frame(visits: SiteVisits, time_unit: str) -> pd.DataFrame:
    """A row per occasion and site that was sampled. An occasion's count of unmarked animals is in its first row."""
    columns = {name: values[visits.occasion] for name, values in _occasions(visits.seasons, time_unit).items()}
    if "unmarked" in columns:
        columns["unmarked"] = columns["unmarked"] * (np.diff(visits.occasion, prepend=-1) != 0)
    return _with_covariates(columns, visits.by_visit, visits.column)


def _occasions(seasons: Sequence[Season], time_unit: str) -> dict[str, np.ndarray]:
    columns = _when(seasons, time_unit, [np.arange(len(season.occasions)) for season in seasons])
    if "occasion" in columns and time_unit != "occasion":
        columns["time"] = np.concatenate([season.times for season in seasons])
    kind_names = np.array([kind.name.lower() for kind in Kind], dtype=object)
    columns["kind"] = kind_names[np.concatenate([season.kinds for season in seasons])]
    unmarked = np.concatenate([season.unmarked for season in seasons])
    if not np.isnan(unmarked).all():
        columns["unmarked"] = unmarked
    return columns


def scans_frame(seasons: Sequence[Season], time_unit: str) -> pd.DataFrame:
    """A row per scan: season, date or time, marked and checked."""
    scans = np.concatenate([season.scans for season in seasons])
    when = _when(seasons, time_unit, [season.scans[:, 0] for season in seasons])
    return pd.DataFrame({**when, "marked": scans[:, 1], "checked": scans[:, 2]})


def _when(seasons: Sequence[Season], time_unit: str, occasions: list[np.ndarray]) -> dict[str, np.ndarray]:
    """The season and time columns of these occasions, under the names that the reader looks for."""
    pairs = list(zip(seasons, occasions, strict=True))
    columns = {}
    if seasons[0].label:
        columns["season"] = np.concatenate([np.full(len(index), s.label, dtype=object) for s, index in pairs])
    if seasons[0].dates is not None:
        return {**columns, "date": np.concatenate([np.asarray(s.dates)[index] for s, index in pairs])}
    values = np.concatenate([np.array(season.occasions, dtype=float)[index] for season, index in pairs])
    name = time_unit if time_unit in ("occasion", "year") else "time"
    if not all(map(_labels_are_times, seasons)):
        name = "occasion"
    return {**columns, name: values.astype(np.int64) if (values % 1 == 0).all() else values}


def _labels_are_times(season: Season) -> bool:
    labels = np.array(season.occasions, dtype=float)
    return bool(np.array_equal(labels - labels[0], season.times))


def _with_covariates(columns: dict[str, np.ndarray], covariates: Covariates, read: ColumnReader) -> pd.DataFrame:
    size = len(next(iter(columns.values())))
    taken = set(map(fold, columns)) | LOSSES
    for name in covariates.table.columns:
        try:
            column = read(name)
            values = np.concatenate(column.values)
            values = values if column.levels is None else decode_levels(values, column.levels)
        except InputError:  # a column that cannot be used in a model is still exported, as it was typed
            values = covariates.texts(name, size)
        while named(taken, [name]) or name in columns:
            name = f"{name}_original"
        columns[name] = values
    return pd.DataFrame(columns)
