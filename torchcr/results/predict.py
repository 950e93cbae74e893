"""Probabilities at covariate values of the user's choosing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from torchcr.data.covariates import decode_levels
from torchcr.design.formulas.expressions.bands import band_holding
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError, suggest
from torchcr.readers.cells.dates import occasion_label
from torchcr.results.record import FitData
from torchcr.results.terms import Terms

STATISTICS = ("mean", "sd", "q2.5", "q50", "q97.5")
_PLACE = ("season", "occasion")
_SEASON, _CELL = "#season", "#cell"  # working columns
_ROWS_AT_ONCE = 1000


def predict(
    fit: FitData, role: str, table: pd.DataFrame | Mapping | None, crossed: Mapping[str, Any], draws: bool = False
) -> pd.DataFrame:
    """The rows of `table`, crossed with every combination of the values in `crossed`."""
    terms = Terms(fit, role)
    design = Design(fit, terms, table, crossed, over_groups=terms.has_unknown_groups)
    blocks = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(design.rows), _ROWS_AT_ONCE)]
    if draws:
        found = np.hstack([design.probabilities(some) for some in blocks])
        return pd.DataFrame(found, columns=row_names(design.rows, role)).rename_axis("draw")
    summary = [summarised(design.probabilities(some)) for some in blocks]
    return pd.concat([design.rows, pd.DataFrame(np.concatenate(summary), columns=STATISTICS)], axis=1)


class Design:
    """`rows` is what was asked for, with what was left out filled in.

    With `over_groups` the latent groups are no column of it, but the last axis of the results.
    """

    def __init__(
        self,
        fit: FitData,
        terms: Terms,
        table: pd.DataFrame | Mapping | None,
        crossed: Mapping[str, Any],
        over_groups: bool,
    ) -> None:
        self._terms, self._values = terms, fit.values
        self._groups = terms.variables[f"{terms.predictor.role}_group"] if over_groups else None
        variables = {name: variable for name, variable in terms.variables.items() if variable is not self._groups}
        rows = _placed(
            fit, terms, _asked(table, crossed, [*{**variables, **dict.fromkeys(_PLACE)}], terms.predictor.role)
        )
        asked, has_cells = set(rows), bool((rows[_CELL] >= 0).all())
        for name, variable in variables.items():
            if name not in rows and has_cells and not variable.individual:
                rows[name] = _shown(variable, variable.values.ravel()[rows[_CELL]])
            elif name not in rows and terms.is_needed(name):
                rows = rows.merge(pd.DataFrame({name: typical_values(terms, name)}), how="cross")
        if {"caught_before", "caught_last"} <= set(rows) - asked:
            rows = rows[rows["caught_before"] >= rows["caught_last"]].reset_index(drop=True)
        rows = _occurring(terms, rows, asked)
        self._season, self._cell = rows.pop(_SEASON).to_numpy(dtype=int), rows.pop(_CELL).to_numpy(dtype=int)
        self.rows, self._given = rows, {"animal": np.zeros(len(rows))}
        for name, variable in variables.items():
            if has_cells and (variable.name in _PLACE or not (variable.individual or name in asked)):
                self._given[name] = variable.values.ravel()[self._cell]
            elif name in rows:
                self._given[variable.name] = _coded(terms, name, rows[name])
            else:  # a grouping without a value matches no level, which leaves its random effect at zero
                self._given[variable.name] = np.full(len(rows), np.nan)

    def probabilities(self, rows: slice) -> np.ndarray:
        """(draw, row), averaged over the groups by their shares."""
        return (expit(self.logits(rows)) * self.shares(rows)).sum(2)

    def logits(self, rows: slice, also: Mapping[str, float] | None = None) -> np.ndarray:
        """(draw, row, group or 1). `also` has the codes of variables that are no column of the rows."""
        predictor, season, cell, each = self._terms.predictor, self._season[rows], self._cell[rows], []
        given = {name: values[rows] for name, values in self._given.items()}
        given |= {name: np.full(len(cell), code) for name, code in (also or {}).items()}
        for group in self._groups.values if self._groups else [0]:
            given |= {self._groups.name: np.full(len(cell), group)} if self._groups else {}
            design = np.hstack([self._terms.design(columns, given, season, cell) for columns in predictor.columns])
            fixed = predictor.fixed.probabilities(given, cell, season)
            free = np.isnan(fixed)
            self._terms.refuse_unknown_classes({name: values[free] for name, values in given.items()})
            if not np.isfinite(design[free]).all():
                formula = f'The {predictor.role} formula "{predictor.formula.text}"'
                raise InputError(f"{formula} is undefined at some of these values.")
            each.append(np.where(free, self._values[predictor.role].numpy() @ design.T, logit(fixed)))
        return np.stack(each, 2)

    def shares(self, rows: slice) -> np.ndarray:
        """Of the groups. It broadcasts against `logits`."""
        shares = self._values.get(f"{self._groups.name}_share") if self._groups else None
        if shares is None:
            return np.ones((len(self._values[self._terms.predictor.role]), 1, 1))
        return shares.numpy()[:, self._season[rows]] if shares.shape[1] > 1 else shares.numpy()


def typical_values(terms: Terms, name: str) -> np.ndarray:
    return _shown(terms.variables[name], terms.typical(name))


def can_occur(terms: Terms, rows: pd.DataFrame, cell: np.ndarray) -> np.ndarray:
    """Whether each row's class of age and cohort can be there in its cell, or in any if that is -1."""
    classes = terms.predictor.classes
    if not classes.timed or not set(classes.timed) <= set(rows):
        return np.ones(len(rows), dtype=bool)
    occurs = classes.occur({name: _coded(terms, name, rows[name]) for name in classes.timed})
    by_cell = occurs.transpose(1, 0, 2).reshape(len(rows), -1)
    return np.where(cell >= 0, by_cell[np.arange(len(rows)), cell], by_cell.any(1))


def _asked(
    table: pd.DataFrame | Mapping | None, crossed: Mapping[str, Any], known: list[str], role: str
) -> pd.DataFrame:
    if isinstance(table, Mapping):
        return _asked(None, {**table, **crossed}, known, role)
    if not (table is None or isinstance(table, pd.DataFrame)):
        raise InputError(f"Give new values by name, as in mass=[3, 4], or as a DataFrame, not as {table!r}.")
    rows = pd.DataFrame(index=[0]) if table is None else table.reset_index(drop=True)
    for name, values in crossed.items():
        if name in rows:
            raise InputError(f"'{name}' is given twice: in the table and by name. Leave one out.")
        listed = list(values) if pd.api.types.is_list_like(values) else [values]
        rows = rows.merge(pd.DataFrame({name: listed}), how="cross")
    for name in rows:
        if name not in known:
            raise InputError(f"The {role} formula does not use '{name}'. {suggest(str(name), known)}")
    if not len(rows):
        raise InputError("There are no values to predict at. Give at least one.")
    return rows


def _placed(fit: FitData, terms: Terms, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows in their seasons and cells, where these are named or each has a value of its own; otherwise -1."""
    seasons, applies = fit.data.seasons, terms.predictor.applies
    if terms.predictor.calendar.over_seasons:
        return _placed_between_seasons(fit, terms, rows)
    # A user's column called season or occasion is a covariate like any other.
    own = {name for name, variable in terms.variables.items() if variable.name != name}
    named = [name for name in _PLACE if name in rows and name not in own]
    if "season" in named:
        rows["season"] = [seasons[fit.season_index(season)].label for season in rows["season"]]
    if "occasion" in named:
        rows["occasion"] = [occasion_label(occasion) for occasion in rows["occasion"]]
    # A value that is fixed on some occasions has rows of its own, unless their covariates are asked for instead.
    fixed, of_occasions = terms.predictor.fixed, [name for name, each in terms.variables.items() if not each.individual]
    shows_fixed = not set(rows) & set(of_occasions) or not fixed.free.any()
    needs_occasion = terms.is_needed("occasion") or (fixed.by_occasion and shows_fixed)
    by_occasion = "occasion" not in own and ("occasion" in named or needs_occasion)
    if not (by_occasion or terms.predictor.calendar.separate or "season" in named or (fixed.by_season and shows_fixed)):
        return rows.assign(**{_SEASON: -1, _CELL: -1})
    cells = [(s, seasons[s].label, seasons[s].occasions[t]) for s, t in np.argwhere(applies)]
    places = pd.DataFrame(cells, columns=[_SEASON, *_PLACE]).assign(**{_CELL: np.flatnonzero(applies)})
    if not by_occasion:
        places = places.drop_duplicates(_SEASON).drop(columns="occasion").assign(**{_CELL: -1})
    if "season" in own or (len(seasons) == 1 and "season" not in named):
        places = places.drop(columns="season")
    rows = rows.merge(places, on=named, how="left") if named else rows.merge(places, how="cross")
    for label in rows[named[-1]][rows[_CELL].isna()] if named else ():
        remedy = suggest(str(label), places[named[-1]].unique())
        raise InputError(f"The {terms.predictor.role} formula applies to no {named[-1]} '{label}'. {remedy}")
    for name, variable in terms.variables.items():
        if name not in rows and not variable.individual and not _varies_within_seasons(variable, applies):
            rows[name] = _shown(variable, variable.values[rows[_SEASON], applies.argmax(1)[rows[_SEASON]]])
    return rows


def _placed_between_seasons(fit: FitData, terms: Terms, rows: pd.DataFrame) -> pd.DataFrame:
    """There a cell is a season."""
    predictor, labels = terms.predictor, np.array([season.label for season in fit.data.seasons], dtype=object)
    if "occasion" in rows:
        raise InputError(f"The {predictor.role} formula is by season, so name one with season= and not occasion=.")
    if "season" in rows:
        cell = np.array([fit.season_index(season) for season in rows["season"]])
        for label in labels[cell[~predictor.applies[0, cell]]]:
            remedy = suggest(label, labels[predictor.applies[0]])
            raise InputError(f"The {predictor.role} formula applies to no season '{label}'. {remedy}")
        return rows.assign(**{"season": labels[cell], _SEASON: 0, _CELL: cell})
    if any(map(terms.is_needed, _PLACE)) or predictor.fixed.by_occasion:
        cell = np.flatnonzero(predictor.applies)
        return rows.merge(pd.DataFrame({"season": labels[cell], _SEASON: 0, _CELL: cell}), how="cross")
    return rows.assign(**{_SEASON: -1, _CELL: -1})


def _occurring(terms: Terms, rows: pd.DataFrame, asked: set[str]) -> pd.DataFrame:
    """Without the classes of age or cohort that were filled in where they cannot occur."""
    if set(terms.predictor.classes.timed) <= asked:
        return rows
    kept = can_occur(terms, rows, rows[_CELL].to_numpy(dtype=int))
    if not kept.any():
        raise InputError("No animal can be there with these values. Ask for a later occasion or an earlier cohort.")
    return rows[kept].reset_index(drop=True)


def row_names(rows: pd.DataFrame, role: str) -> pd.Index:
    """By the values that tell the rows apart. Those that follow from earlier ones are left out."""
    telling: list[str] = []
    for name in rows:
        if len(rows[[*telling, name]].drop_duplicates()) > (len(rows[telling].drop_duplicates()) if telling else 1):
            telling.append(name)
    if len(telling) > 1:
        return pd.MultiIndex.from_frame(rows[telling])
    return pd.Index(rows[(telling or list(rows))[0]] if len(rows.columns) else [role] * len(rows))


def _varies_within_seasons(variable: Variable, applies: np.ndarray) -> bool:
    first = np.take_along_axis(variable.values, applies.argmax(1, keepdims=True), 1)
    return bool((variable.values != first)[applies].any())


def _shown(variable: Variable, codes: np.ndarray) -> np.ndarray:
    return codes if variable.levels is None else decode_levels(codes, variable.levels)


def _coded(terms: Terms, name: str, values: pd.Series) -> np.ndarray:
    variable = terms.variables[name]
    if variable.levels is None:
        codes = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
        if values.dtype.kind in "mM" or not np.isfinite(codes).all():
            wrong = values.iloc[np.argmin(np.isfinite(codes))]
            raise InputError(f"'{name}' takes numbers, and '{wrong}' is not one. Name a date with occasion=.")
    else:
        index = {level: float(code) for code, level in enumerate(variable.levels)}
        codes = np.array([index.get(str(value), index.get(occasion_label(value), np.nan)) for value in values])
        unknown = np.isnan(codes)
        codes[unknown] = [band_holding(variable.levels, value) for value in values[unknown]]
    if terms.is_categorical(name):
        met = np.unique(terms.sample(name))
        for value in values[~np.isin(codes, met)]:
            known = map(occasion_label, _shown(variable, met))
            raise InputError(f"The fit knows nothing of {name} = '{value}'. {suggest(str(value), known)}")
    return codes


def summarised(draws: np.ndarray) -> np.ndarray:
    return np.column_stack([draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.025, 0.5, 0.975], axis=0)])
