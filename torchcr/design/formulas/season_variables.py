"""Variables that place a season among the others: its year, its days, and what holds for the whole of it."""

import numpy as np
import pandas as pd

from torchcr.data.captures import Captures, Column, Season
from torchcr.design.calendar import Calendar
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError

_YEAR = 365


def season_variable(name: str, calendar: Calendar, categorical: bool) -> Variable | None:
    """`day`, `year` or `trend`, unless a column has that name; or a column of the captures with one value a season."""
    data, column_name = calendar.data, name.strip("`")
    if column_name in data.occasion_columns:
        return None
    if column_name in data.animal_columns:
        several = calendar.seasons > 1
        return _constant(name, data.animal_column(column_name, categorical=categorical), calendar) if several else None
    if name == "day":
        return Variable(name, season_days(calendar))
    if name not in ("year", "trend"):
        return None
    years = season_years(data)
    if years is None:
        raise InputError(
            f"A formula uses '{name}', which needs seasons of different years. Name their column with season=, and "
            "give the occasions dates or the seasons numbers for names."
        )
    return Variable(name, _each_occasion(years - years.min() * (name == "trend"), calendar))


def season_years(data: Captures) -> np.ndarray | None:
    """The seasons' names if all are numbers, and otherwise the years in which they began; None if these are all one."""
    years = pd.to_numeric(np.array([season.label for season in data.seasons], dtype=object), errors="coerce")
    if not np.isfinite(years).all() and (firsts := _first_dates(data)) is not None:
        years = _new_years(firsts).astype("datetime64[Y]").astype(int) + 1970
    return years.astype(float) if np.isfinite(years).all() and np.ptp(years) else None


def season_days(calendar: Calendar) -> np.ndarray:
    """Each occasion on a clock that all seasons share, (season, occasion).

    For dates it is the day of the year, which runs on past 365 in a winter. Without dates it is the user's own time
    where the seasons overlap in that, and otherwise the time since the season began.
    """
    data = calendar.data
    firsts = _first_dates(data)
    if firsts is not None and data.time_unit == "day":
        starts = (firsts - _new_years(firsts)) / np.timedelta64(1, "D") + 1
    else:
        starts = np.array([_written_start(season) for season in data.seasons])
        ends = starts + [season.times[-1] for season in data.seasons]
        starts = starts if starts.max() <= ends.min() else np.zeros(len(starts))
    return starts[:, None] + calendar.times


def _first_dates(data: Captures) -> np.ndarray | None:
    dates = [season.dates[0] for season in data.seasons if season.dates is not None]
    return np.array(dates) if len(dates) == len(data.seasons) else None


def _new_years(firsts: np.ndarray) -> np.ndarray:
    """The 1 January that each season counts from: the year before's, if it began in January and others in December."""
    years = firsts.astype("datetime64[Y]")
    day = (firsts - years.astype(firsts.dtype)) / np.timedelta64(1, "D")
    ordered = np.sort(day)
    earliest = ordered[np.diff(ordered, prepend=ordered[-1] - _YEAR).argmax()]  # ends the longest gap of the year
    return (years - (day < earliest).astype("timedelta64[Y]")).astype(firsts.dtype)


def _written_start(season: Season) -> float:
    try:
        return float(season.occasions[0])
    except ValueError:
        return 0.0


def _constant(name: str, column: Column, calendar: Calendar) -> Variable | None:
    distinct = [np.unique(values[~np.isnan(values)]) for values in column.values]
    if any(len(values) != 1 for values in distinct):
        return None
    return Variable(name, _each_occasion(np.concatenate(distinct), calendar), column.levels)


def _each_occasion(by_season: np.ndarray, calendar: Calendar) -> np.ndarray:
    return np.repeat(by_season[:, None], calendar.occasions, 1)
