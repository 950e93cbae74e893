"""The columns that one factor of a formula contributes, as a function of its variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.expressions.bands import Edge, band_labels, tolerance
from torchcr.design.formulas.expressions.evaluation import Evaluator
from torchcr.design.formulas.expressions.syntax import LOGICAL
from torchcr.design.formulas.formula import Factor
from torchcr.design.formulas.splines import ThinPlateSpline
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError
from torchcr.ops.constant import Constant


@dataclass(frozen=True, eq=False)
class Basis:
    variable: Variable
    labels: tuple[str, ...]
    evaluate: Callable[..., Tensor]  # the values of each of `variables`, (...) -> (..., column)
    indicator: bool = False  # every column is 0 or 1
    others: tuple[Variable, ...] = ()  # of an expression
    constants: tuple[float, ...] = ()  # taken from the data, in which bases of the same labels may differ
    every_class: "Basis | None" = None  # with a column for each class that occurs, the first one too

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.variable, *self.others

    @property
    def individual(self) -> bool:
        return any(variable.individual for variable in self.variables)

    def at(self, *values: np.ndarray) -> np.ndarray:
        return self.evaluate(*(torch.tensor(each, dtype=torch.float64, device="cpu") for each in values)).numpy()

    def given(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.at(*(values[variable.name] for variable in self.variables))

    def centred(self, *sample: np.ndarray) -> "Basis":
        if self.indicator:
            return self
        mean = float(self.at(*sample).mean())
        return replace(self, evaluate=lambda *values: self.evaluate(*values) - mean)


def distinct(values: np.ndarray) -> np.ndarray:
    """In rising order, counting those that differ by rounding alone as one."""
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > [tolerance(value) for value in values]]


def level_basis(label: str, variable: Variable, sample: np.ndarray, contrasts: bool) -> Basis:
    """An indicator for each level in `sample`; with `contrasts`, all but the first."""
    codes = np.unique(sample)[int(contrasts) :]
    names = [variable.levels[int(code)] if variable.levels else f"{code:g}" for code in codes]
    labels = tuple(f"{label}={name}" for name in names)
    levels = Constant(codes)
    return Basis(variable, labels, lambda x: (x[..., None] == levels.beside(x)).to(x.dtype), indicator=True)


def expression_basis(
    factor: Factor, variables: Sequence[Variable], sample: Sequence[np.ndarray], evaluator: Evaluator
) -> Basis:
    """The one column of an expression's values. `sample` has each variable's values, case by case."""
    assert factor.expression is not None
    evaluate, names = evaluator(factor.expression), factor.variables

    def column(*values: Tensor) -> Tensor:
        return evaluate(dict(zip(names, values, strict=True)))[..., None]

    basis = Basis(variables[0], (factor.label,), column, False, tuple(variables[1:]), tuple(evaluator.constants))
    found = basis.at(*sample)[:, 0]
    for case in np.flatnonzero(~np.isfinite(found))[:1]:
        where = " and ".join(f"'{name}' is {values[case]:g}" for name, values in zip(names, sample, strict=True))
        raise InputError(f"{factor.label} is undefined where {where}.")
    discrete = all(variable.bounded_below for variable in variables)
    return replace(basis, indicator=discrete and bool(np.isin(found, (0, 1)).all()))


def class_basis(factor: Factor, number: Basis, sample: Sequence[np.ndarray], contrasts: bool) -> Basis:
    """An indicator for each value that the expression in `number` takes; with `contrasts`, all but the first."""
    assert factor.expression is not None
    codes, expression = distinct(number.at(*sample)), factor.expression
    if expression.operator == "cut":
        bands = band_labels([Edge(float(edge.value), expression.value == ">") for edge in expression.operands[1:]])
        stem = factor.variable.strip("`") if expression.operands[0].operator == "name" else factor.label
        labels = [f"{stem}={bands[int(code)]}" for code in codes]
    elif expression.operator in LOGICAL:
        labels = [factor.label if code else f"not ({factor.label})" for code in codes]
    else:
        labels = [f"{factor.label}={code:g}" for code in codes]

    def indicators(start: int) -> Basis:
        levels, margin = Constant(codes[start:]), tolerance(np.abs(codes).max(initial=0))

        def columns(*values: Tensor) -> Tensor:
            value = number.evaluate(*values)
            return ((value - levels.beside(value)).abs() <= margin).to(value.dtype)

        return replace(number, labels=tuple(labels[start:]), evaluate=columns, indicator=True)

    return replace(indicators(int(contrasts)), every_class=indicators(0))


def numeric_basis(factor: Factor, variable: Variable, sample: np.ndarray) -> Basis:
    if variable.levels is not None:
        raise InputError(f"{factor.label} needs numbers, but '{variable.name}' holds categories.")
    if factor.function == "spline":
        spline = ThinPlateSpline(variable.name, sample, factor.size, factor.linear, variable.individual)
        return Basis(variable, tuple(f"{factor.label}.{k + 1}" for k in range(len(spline.knots))), spline)
    if factor.function in ("log", "sqrt"):
        _check_domain(factor, variable, sample)
    functions: dict[str, Callable[[Tensor], Tensor]] = {
        "": lambda x: x,
        "log": torch.log,
        "sqrt": torch.sqrt,
        "power": lambda x: x ** (factor.size or 1),
    }
    function = functions[factor.function]
    indicator = variable.bounded_below and bool(np.isin(sample, (0, 1)).all())
    return Basis(variable, (factor.label,), lambda x: function(x)[..., None], indicator)


def _check_domain(factor: Factor, variable: Variable, sample: np.ndarray) -> None:
    if not variable.bounded_below:
        raise InputError(
            f"{factor.label} is undefined for negative values, which the model of '{variable.name}' allows. "
            "Put the transformed values in a column of their own."
        )
    if sample.min() < 0 or (factor.function == "log" and sample.min() == 0):
        raise InputError(f"{factor.label} is undefined where '{variable.name}' is {sample.min():g}.")
