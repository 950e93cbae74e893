"""A fitted formula, evaluated away from the data."""

import numpy as np

from torchcr.design.formulas.columns import Columns
from torchcr.design.formulas.fixed_cells import SHARE_ROLES
from torchcr.design.formulas.formula import FROM, TO
from torchcr.design.formulas.predictor import Predictor
from torchcr.errors import InputError, suggest
from torchcr.results.record import FitData


class Terms:
    """`variables` are by the name that the user gives them. An animal's effect and a move's ends are not."""

    def __init__(self, fit: FitData, role: str) -> None:
        known = {name: predictor for name, predictor in fit.built.predictors.items() if name not in SHARE_ROLES}
        if (chain := fit.built.state_chain) and chain.transitions.linear:
            known["transition"] = chain.transitions.linear.predictor
        if not isinstance(role, str) or role not in known:
            raise InputError(f"This model has no {role} probability of its own. {suggest(str(role), known)}")
        self.predictor: Predictor = known[role]
        formula, self.classes = self.predictor.formula, self.predictor.classes.by_name
        used = [variable for name, variable in self.predictor.variables.items() if name not in ("animal", FROM, TO)]
        self.variables = {variable.name.strip("`"): variable for variable in used}
        self.has_unknown_groups = any(variable.unknown_number for variable in used)
        self._categorical = {factor.variable for factor in formula.written_factors if factor.function == "factor"}
        self._categorical |= {effect.group for effect in formula.random_effects}
        in_terms = (*formula.terms, *formula.splines, *(effect.term for effect in formula.random_effects))
        self._needed = {name for term in (*in_terms, formula.offsets) for factor in term for name in factor.variables}
        self._needed |= set(self.predictor.fixed.names)

    def is_needed(self, name: str) -> bool:
        """False for a variable that only groups a random effect, which can be left at zero."""
        return name in self.variables and self.variables[name].name in self._needed

    def sample(self, name: str) -> np.ndarray:
        variable = self.variables[name]
        values = variable.values if variable.individual else variable.values[self.predictor.applies]
        return values[~np.isnan(values)]  # an occasion whose probability is fixed needs no value

    def is_categorical(self, name: str) -> bool:
        variable = self.variables[name]
        flag = variable.bounded_below and np.isin(self.sample(name), (0, 1)).all()
        return bool(variable.levels is not None or variable.name in self._categorical or flag)

    def typical(self, name: str) -> np.ndarray:
        """Every level of a category or class of a number, the age on arrival, or else the mean."""
        if classes := self.classes.get(self.variables[name].name):
            return np.array([least for least, _ in classes])
        sample = self.sample(name)
        if self.is_categorical(name):
            return np.unique(sample)
        return np.array([sample.min() if self.variables[name].name == "age" else sample.mean()])

    def curves(self) -> list[str]:
        """The animals' numeric covariates, `age` among them."""
        return [name for name, each in self.variables.items() if each.individual and not self.is_categorical(name)]

    def refuse_unknown_classes(self, given: dict[str, np.ndarray]) -> None:
        """A class that never occurred has no coefficient, and would pass for the first one."""
        for columns in self.predictor.fixed_terms if not self.predictor.calendar.separate else ():
            for basis in columns.bases:
                if basis.every_class and not basis.every_class.given(given).any(1).all():
                    known = "; ".join(basis.every_class.labels)
                    raise InputError(f"Some of these values are in a class that the study lacks. It has: {known}.")

    def design(
        self, columns: Columns, given: dict[str, np.ndarray], season: np.ndarray, cell: np.ndarray
    ) -> np.ndarray:
        """(row, column), from each variable's coded values and each row's season and cell, which may be -1."""
        design = np.ones((len(cell), len(columns.labels)))
        for basis, pick in zip(columns.bases, columns.picks.T, strict=True):
            design *= basis.given(given)[:, pick]
        calendar = self.predictor.calendar
        if columns.name.endswith("|occasion"):
            design *= (columns.occasion_part.tocsr()[cell].toarray() != 0) & (cell >= 0)[:, None]
        if calendar.separate:
            design *= np.isin(season, columns.occasion_part.indices // calendar.occasions)[:, None]
        return design
