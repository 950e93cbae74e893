"""Probabilities at covariate values of the user's choosing."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from torchcr.design.columns import Columns
from torchcr.design.predictor import Predictor
from torchcr.design.variables import Variable
from torchcr.errors import InputError, suggest

if TYPE_CHECKING:
    from torchcr.results.fit import Fit

STATISTICS = ("mean", "sd", "q2.5", "q50", "q97.5")
_CELL = ("season", "occasion")
_ROWS_AT_ONCE = 2000


def predictor_of(fit: "Fit", role: str) -> Predictor:
    known = {name: predictor for name, predictor in fit._built.predictors.items() if name != "arrival"}
    if role not in known:
        raise InputError(f"This model has no {role} probability of its own. {suggest(str(role), known)}")
    return known[role]


def formula_variables(predictor: Predictor) -> dict[str, Variable]:
    """By the name that the user gives them. The random effect of an animal is not one."""
    variables = (basis.variable for columns in _terms(predictor) for basis in columns.bases)
    return {variable.name.strip("`"): variable for variable in variables if variable.name != "animal"}


def is_categorical(predictor: Predictor, variable: Variable) -> bool:
    bases = (basis for columns in _terms(predictor) for basis in columns.bases)
    return variable.levels is not None or any(basis.indicator for basis in bases if basis.variable is variable)


def predict(fit: "Fit", role: str, table: pd.DataFrame | Mapping | None, crossed: Mapping[str, Any]) -> pd.DataFrame:
    """The rows of `table`, crossed with every combination of the values in `crossed`."""
    predictor = predictor_of(fit, role)
    variables = formula_variables(predictor)
    rows = _asked(table, crossed, [*variables, *(name for name in _CELL if name not in variables)], role)
    groupings = {effect.group.strip("`") for effect in predictor.formula.random_effects}
    in_terms = {factor.variable.strip("`") for term in predictor.formula.terms for factor in term}
    needed = [name for name in variables if name in in_terms or name not in groupings]
    rows, cell = _on_occasions(fit, predictor, rows, needed)

    for name, variable in variables.items():
        sample = variable.values if variable.individual else variable.values[predictor.applies]
        if name not in rows and cell is not None and not variable.individual:
            rows[name] = _shown(variable, variable.values.ravel()[cell])
        elif name not in rows and name in needed:
            levels = np.unique(sample) if is_categorical(predictor, variable) else np.array([sample.mean()])
            rows = rows.merge(pd.DataFrame({name: _shown(variable, levels)}), how="cross")
            cell = None if cell is None else cell.repeat(len(levels))
    given = {"animal": np.zeros(len(rows))}
    for name, variable in variables.items():
        if variable.name in _CELL and cell is not None:
            given[name] = variable.values.ravel()[cell]
        else:  # a grouping without a value matches no level, which leaves its random effect at zero
            given[variable.name] = _coded(predictor, variable, rows[name]) if name in rows else given["animal"] + np.nan

    design = np.hstack([_design(columns, given, cell) for columns in _terms(predictor)])
    if not np.isfinite(design).all():
        raise InputError(f'The {role} formula "{predictor.formula.text}" is undefined at some of these values.')
    coefficients = fit._values[role].numpy()
    blocks = np.array_split(design, -(-len(design) // _ROWS_AT_ONCE))
    summary = np.concatenate([_summarised(expit(coefficients @ block.T)) for block in blocks])
    return pd.concat([rows, pd.DataFrame(summary, columns=STATISTICS)], axis=1)


def _terms(predictor: Predictor) -> list[Columns]:
    return [*predictor.fixed_terms, *(block.columns for block in predictor.coefficients.penalised)]


def _asked(
    table: pd.DataFrame | Mapping | None, crossed: Mapping[str, Any], known: list[str], role: str
) -> pd.DataFrame:
    if isinstance(table, Mapping):
        table, crossed = None, {**table, **crossed}
    if not (table is None or isinstance(table, pd.DataFrame)):
        raise InputError(f"Give new values by name, as in mass=[3, 4], or as a DataFrame, not as {table!r}.")
    rows = pd.DataFrame(index=[0]) if table is None else table.reset_index(drop=True)
    for name, values in crossed.items():
        if name in rows:
            raise InputError(f"'{name}' is given twice: in the table and by name. Leave one out.")
        rows = rows.merge(pd.DataFrame({name: np.ravel(np.array(values, dtype=object))}).infer_objects(), how="cross")
    for name in rows:
        if name not in known:
            raise InputError(f"The {role} formula does not use '{name}'. {suggest(str(name), known)}")
    if not len(rows):
        raise InputError("There are no values to predict at. Give at least one.")
    return rows


def _on_occasions(
    fit: "Fit", predictor: Predictor, rows: pd.DataFrame, needed: list[str]
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Where occasions are named, or the formula has a value for each, the rows with their (season, occasion) cells."""
    own = {name for name, variable in formula_variables(predictor).items() if variable.name != name}
    if "season" in rows and "season" not in own:
        rows["season"] = [fit.data.seasons[fit._season_index(season)].label for season in rows["season"]]
    if "occasion" in own or not ("occasion" in rows or "occasion" in needed):
        return rows, None
    seasons = fit.data.seasons
    cells = pd.DataFrame(
        [(seasons[s].label, seasons[s].occasions[t]) for s, t in np.argwhere(predictor.applies)], columns=list(_CELL)
    ).assign(**{"#cell": np.flatnonzero(predictor.applies)})
    if "season" in own or (len(seasons) == 1 and "season" not in rows):
        cells = cells.drop(columns="season")
    if "occasion" in rows:
        rows["occasion"] = [occasion_label(occasion) for occasion in rows["occasion"]]
    keys = [name for name in _CELL if name in rows and name in cells]
    rows = rows.merge(cells, on=keys, how="left") if keys else rows.merge(cells, how="cross")
    for label in rows["occasion"][rows["#cell"].isna()]:
        known = cells["occasion"].unique()
        raise InputError(f"The {predictor.role} formula applies to no occasion '{label}'. {suggest(str(label), known)}")
    return rows, rows.pop("#cell").to_numpy(dtype=int)


def occasion_label(occasion: object) -> str:
    """As the data spell it, from text, a number or any kind of date."""
    if isinstance(occasion, np.datetime64):
        occasion = pd.Timestamp(occasion)
    return str(occasion).removesuffix(" 00:00:00").removesuffix(".0")


def _shown(variable: Variable, codes: np.ndarray) -> np.ndarray:
    return codes if variable.levels is None else np.array(variable.levels, dtype=object)[codes.astype(int)]


def _coded(predictor: Predictor, variable: Variable, values: pd.Series) -> np.ndarray:
    if variable.levels is None:
        codes = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
        if values.dtype.kind in "mM" or not np.isfinite(codes).all():
            wrong = values.iloc[np.argmin(np.isfinite(codes))]
            raise InputError(f"'{values.name}' takes numbers, and '{wrong}' is not one. Name a date with occasion=.")
    else:
        index = {level: float(code) for code, level in enumerate(variable.levels)}
        codes = np.array([index.get(str(value), index.get(occasion_label(value), np.nan)) for value in values])
    if is_categorical(predictor, variable):
        met = np.unique(variable.values if variable.individual else variable.values[predictor.applies])
        for value in values[~np.isin(codes, met)]:
            known = map(occasion_label, _shown(variable, met))
            raise InputError(f"The fit knows nothing of {values.name} = '{value}'. {suggest(str(value), known)}")
    return codes


def _design(columns: Columns, given: dict[str, np.ndarray], cell: np.ndarray | None) -> np.ndarray:
    design = columns.at(given)
    if not columns.name.endswith("|occasion"):
        return design
    return design * (0 if cell is None else columns.occasion_part.tocsr()[cell].toarray() != 0)


def _summarised(draws: np.ndarray) -> np.ndarray:
    return np.column_stack([draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.025, 0.5, 0.975], axis=0)])
