"""The classes of animal that a formula tells apart by a number, and the occasions on which each can occur."""

from collections.abc import Iterator, Mapping

import numpy as np
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.bases import distinct
from torchcr.design.formulas.cases import SinceArrival, arrival_cases
from torchcr.design.formulas.expressions.bands import tolerance
from torchcr.design.formulas.expressions.evaluation import Evaluator, evaluated
from torchcr.design.formulas.expressions.syntax import LOGICAL, Expression
from torchcr.design.formulas.formula import Factor, Formula
from torchcr.design.formulas.variables import Variable

_MOST_CLASSES = 100


class Classes:
    """`by_name` has each class's least value and its label, such as "age=2+", for the variables that have classes."""

    def __init__(
        self, role: str, formula: Formula, variables: Mapping[str, Variable], calendar: Calendar, applies: np.ndarray
    ) -> None:
        cases = arrival_cases(role, variables, calendar, applies)
        self.by_name: dict[str, list[tuple[float, str]]] = {}
        for name, variable in variables.items():
            sample = cases.values.get(name, variable.values if variable.individual else cases.of(variable))
            if isinstance(variable, SinceArrival) and variable.levels:
                self.by_name[name] = [(code, f"{name}={variable.levels[int(code)]}") for code in np.unique(sample)]
            elif classes := _classes(variable, formula, sample[np.isfinite(sample)]):
                self.by_name[name] = classes
        self.timed = [name for name in cases.values if name in self.by_name]
        self._occurs = np.zeros((applies.size, *(len(self.by_name[name]) for name in self.timed)), dtype=bool)
        self._occurs[cases.cell, *(self._index(name, cases.values[name]) for name in self.timed)] = True
        self._shape = applies.shape
        self.notes: list[str] = []
        if (
            Factor("age", "factor") in formula.written_factors
            and not np.isin(cases.values["age"], variables["age"].values).all()
        ):
            self.notes.append(
                f"In the {role} formula, factor(age) has a level only for the ages of the first cohort, and the uneven "
                "intervals give others, which share its first level. Use cut(age, [...]) or factor(I(age)) instead."
            )

    def occur(self, given: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether animals with these values can be there, (season, animal or 1, occasion)."""
        if not self.timed:
            return np.ones((1, 1, 1), dtype=bool)
        found = np.moveaxis(self._occurs, 0, -1)[tuple(self._index(name, given[name]) for name in self.timed)]
        return found.reshape(-1, *self._shape).swapaxes(0, 1)

    def reported(self, covariates: Mapping[str, Tensor], by_season: bool, by_occasion: bool) -> np.ndarray:
        """As `occur`, for rows of the summary that stand for every season, or every occasion, unless they are by it."""
        found = self.occur({name: covariates[name][0, 0].flatten().cpu().numpy() for name in self.timed})
        return np.asarray(found.any((0,) * (not by_season) + (2,) * (not by_occasion), keepdims=True))

    def _index(self, name: str, values: np.ndarray) -> np.ndarray:
        starts = [least - tolerance(least) for least, _ in self.by_name[name]]
        return (np.searchsorted(starts, values) - 1).clip(0)


def _classes(variable: Variable, formula: Formula, sample: np.ndarray) -> list[tuple[float, str]]:
    """Runs of neighbouring values that no step or plateau of the formula tells apart."""
    if variable.levels or not variable.bounded_below or not len(sample):
        return []
    name = variable.name
    itself, steps, sloped = Expression("name", value=name), [], False
    for factor in formula.written_factors:
        if factor.function == "factor" and factor.variable == name:
            steps.append(itself)
        elif name in factor.variables:
            parts = list(_parts(name, factor.expression or itself, factor.function == "classes"))
            steps += [part for part in parts if part]
            sloped |= None in parts
    if not steps or (values := distinct(sample)).tolist() == [0, 1]:
        return []
    evaluator = Evaluator(name, {name: variable}, lambda _: variable.values if variable.individual else sample)
    signature = np.column_stack([evaluated(evaluator(step), {name: values}) for step in steps])
    starts = np.flatnonzero(np.r_[True, (np.abs(np.diff(signature, axis=0)) > tolerance(0)).any(1)])
    classes = []
    for first, last in list(zip(starts, [*starts[1:] - 1, len(values) - 1], strict=True))[:_MOST_CLASSES]:
        reach = "" if sloped or first == last else "+" if last == len(values) - 1 else f"-{values[last]:g}"
        classes.append((float(values[first]), f"{name.strip('`')}={values[first]:g}{reach}"))
    return classes


def _parts(name: str, node: Expression, in_step: bool) -> Iterator[Expression | None]:
    """The largest parts that use this variable alone and make classes of it, and None where it has a slope."""
    in_step |= node.operator in (*LOGICAL, "cut", "pmin", "pmax")
    if node.names == (name,) and (in_step or node.operator == "name"):
        yield node if in_step else None
    else:
        for operand in node.operands:
            yield from _parts(name, operand, in_step)
