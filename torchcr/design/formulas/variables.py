"""What the names in a formula stand for."""

from dataclasses import dataclass

import numpy as np

from torchcr.data.captures import Kind
from torchcr.design.calendar import Calendar
from torchcr.design.formulas.formula import BUILT_IN_NAMES
from torchcr.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Variable:
    """A name's values, with text coded as an index into `levels`.

    For a variable of the occasions they are (season, occasion). For one of the animals they are a typical sample,
    which sets the scale of default priors and the knots of splines; the model supplies the real values as it runs.
    """

    name: str
    values: np.ndarray
    levels: tuple[str, ...] | None = None
    bounded_below: bool = True  # false where the model gives an animal any real value
    latent: bool = False  # never observed, as an animal's mixture group
    unknown_number: bool = False  # its levels are unordered slots, of which only some hold a group
    seasons: np.ndarray | None = None  # the season of each measurement in a sample of the animals, in rising order

    @property
    def individual(self) -> bool:
        return self.values.ndim == 1


def refuse_shadowed(name: str, calendar: Calendar) -> None:
    data = calendar.data
    if name in BUILT_IN_NAMES and name in (*data.animal_columns, *data.occasion_columns):
        raise InputError(
            f"'{name}' is both a column of your data and a built-in name of the formulas. "
            f"Write `{name}` in backticks to use your column, as in '~ `{name}`' (a shell needs those single quotes), "
            "or rename the column to use the built-in."
        )


def built_in_variable(name: str, calendar: Calendar) -> Variable:
    seasons = calendar.data.seasons
    season, occasion = np.indices(calendar.times.shape).astype(float)
    match name:
        case "time":
            return Variable(name, calendar.times)
        case "first":
            return Variable(name, (occasion == 0).astype(float))
        case "occasion":
            numbered = tuple(str(t + 1) for t in range(calendar.occasions))
            return Variable(name, occasion, seasons[0].occasions if len(seasons) == 1 else numbered)
        case "season":
            if not calendar.season_axes:
                raise InputError("A formula uses 'season', but the data have none. Name its column with season=.")
            return Variable(name, season, calendar.season_axes[0].labels)
        case "age":
            return Variable(name, calendar.times[calendar.within] + calendar.typical_interval)
        case "animal":
            return Variable(name, np.array([-1.0, 1.0]), bounded_below=False)
    return Variable(name, np.array([0.0, 1.0]))


def occasion_variable(name: str, calendar: Calendar, categorical: bool) -> tuple[Variable, tuple[str, ...]]:
    """A column of the occasions table, and the reader's notes on it."""
    data = calendar.data
    column_name = name.strip("`")
    if column_name not in data.occasion_columns:
        known = (*data.animal_columns, *data.occasion_columns, *BUILT_IN_NAMES)
        raise InputError(f"'{column_name}' is not a column of the captures or the occasions. {suggest(name, known)}")
    if (visits := data.site_visits) and visits.varies(column_name, categorical=categorical):
        # Each animal has the value at its own site, so to a formula it is a variable of the animals.
        column = visits.column(column_name, categorical=categorical)
        season = np.repeat(np.arange(calendar.seasons), calendar.lengths)[visits.occasion]
        used = ~np.isnan(column.values[0]) & (calendar.planned[calendar.within] != Kind.NONE)[visits.occasion]
        return Variable(name, column.values[0][used], column.levels, seasons=season[used]), column.notes
    column = data.occasion_column(column_name, categorical=categorical)
    return Variable(name, calendar.pad(column.values, np.nan), column.levels), column.notes
