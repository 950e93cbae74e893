"""An expression as a fixed sequence of tensor operations on its variables."""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.expressions.bands import level_numbers, tolerance
from torchcr.design.formulas.expressions.syntax import COMPARISONS, Expression
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError, suggest
from torchcr.ops.constant import Constant

Evaluate = Callable[[Mapping[str, Tensor]], Tensor]
"""From the variables' values by name, which broadcast together. Logic gives 0 or 1."""

_UNARY: dict[str, Callable[[Tensor], Tensor]] = {
    "log": torch.log,
    "sqrt": torch.sqrt,
    "exp": torch.exp,
    "abs": torch.abs,
    "not": lambda x: (x == 0).double(),
}
_BINARY: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "pmin": torch.minimum,
    "pmax": torch.maximum,
    "and": lambda x, y: ((x != 0) & (y != 0)).double(),
    "or": lambda x, y: ((x != 0) | (y != 0)).double(),
}


class Evaluator:
    """`sample` gives the values of a variable that scale() is to standardise, and `label` names the term in errors."""

    def __init__(self, label: str, variables: Mapping[str, Variable], sample: Callable[[str], np.ndarray]) -> None:
        self._label, self._variables, self._sample = label, variables, sample
        self.constants: list[float] = []  # taken from the data

    def __call__(self, node: Expression) -> Evaluate:
        operator = node.operator
        if operator == "number":
            number = _constant(node.value)
            return lambda _: number
        if operator == "name":
            return self._numbers(self._variables[str(node.value)])
        if operator == "text":
            raise InputError(f"In {self._label}, '{node.value}' can only be compared with a column of categories.")
        if operator in COMPARISONS:
            return self._comparison(operator, *node.operands)
        if operator == "cut":
            steps = [self._comparison(str(node.value), node.operands[0], edge) for edge in node.operands[1:]]
            return lambda given: reduce(torch.add, (step(given) for step in steps))
        self._refuse_undefined(node)
        operands = list(map(self, node.operands))
        if operator == "scale":
            return self._scaled(operands[0], node.names[0])
        if operator in _UNARY:
            return lambda given: _UNARY[operator](operands[0](given))
        if operator == "**" and node.operands[1].operator == "number":
            return lambda given: operands[0](given) ** float(node.operands[1].value)
        return lambda given: reduce(_BINARY[operator], (operand(given) for operand in operands))

    def _numbers(self, variable: Variable) -> Evaluate:
        if variable.levels is None:
            return lambda given: given[variable.name]
        numbers = level_numbers(variable.levels)
        if numbers is None:
            raise InputError(
                f"{self._label} needs numbers, but '{variable.name}' holds categories. Compare it with one of them in "
                f"quotes, as in I({variable.name} == '{variable.levels[-1]}')."
            )
        return _by_level(variable, numbers)

    def _comparison(self, operator: str, left: Expression, right: Expression) -> Evaluate:
        if left.operator == "text" and right.operator == "name":
            return self._comparison(operator.translate(str.maketrans("<>", "><")), right, left)
        if left.operator == "name" and right.operator == "text":
            return self._with_level(operator, self._variables[str(left.value)], str(right.value))
        first, second = self(left), self(right)
        margin = max(tolerance(float(side.value) if side.operator == "number" else 0) for side in (left, right))
        return lambda given: _compared(operator, first(given) - second(given), margin)

    def _with_level(self, operator: str, variable: Variable, text: str) -> Evaluate:
        """Levels are in the order of the summary. A date need not be an occasion to be before or after one."""
        levels = variable.levels
        if levels is None:
            raise InputError(f"In {self._label}, '{variable.name}' holds numbers: write {text} without quotes.")
        if text in levels:
            difference = np.arange(len(levels)) - levels.index(text)
        elif operator not in ("==", "!=") and (dates := _dates([*levels, text])) is not None:
            difference = np.sign((dates[:-1] - dates[-1]).astype(float))
        else:
            raise InputError(f"In {self._label}, '{variable.name}' has no level '{text}'. {suggest(text, levels)}")
        return _by_level(variable, _compared(operator, _constant(difference), 0.5).numpy())

    def _scaled(self, operand: Evaluate, name: str) -> Evaluate:
        sample = operand({name: _constant(self._sample(name))}).numpy()
        if len(np.unique(sample)) < 2:
            raise InputError(f"{self._label} cannot be scaled, since '{name}' is constant where the formula applies.")
        mean, sd = float(sample.mean()), float(sample.std(ddof=1))
        self.constants += [mean, sd]
        return lambda given: (operand(given) - mean) / sd

    def _refuse_undefined(self, node: Expression) -> None:
        """A normal covariate takes every value, so it cannot go where zero or a negative number is undefined."""
        exponent = node.operands[-1]
        whole = exponent.operator == "number" and float(exponent.value) >= 0 and float(exponent.value).is_integer()
        if node.operator in ("log", "sqrt", "/") or (node.operator == "**" and not whole):
            for name in node.operands[node.operator == "/"].names:
                if not self._variables[name].bounded_below:
                    raise InputError(
                        f"{self._label} is undefined for zero or negative values, which the model of '{name}' allows. "
                        "Put the transformed values in a column of their own."
                    )


def evaluated(evaluate: Evaluate, given: Mapping[str, np.ndarray]) -> np.ndarray:
    return evaluate({name: _constant(values) for name, values in given.items()}).numpy()


def _constant(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _by_level(variable: Variable, values: np.ndarray) -> Evaluate:
    table = Constant(values)
    return lambda given: table.beside(given[variable.name])[given[variable.name].long()]


def _compared(operator: str, difference: Tensor, margin: float) -> Tensor:
    if operator in ("==", "!="):
        holds = difference.abs() <= margin if operator == "==" else difference.abs() > margin
    else:
        holds = (difference if ">" in operator else -difference) > (-margin if "=" in operator else margin)
    return holds.double()


def _dates(texts: list[str]) -> np.ndarray | None:
    try:
        return np.array(texts, dtype="datetime64[s]") if all(text.count("-") == 2 for text in texts) else None
    except ValueError:
        return None
