"""The columns that one factor of a formula contributes, as a function of its variable."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.formula import Factor
from torchcr.design.formulas.splines import ThinPlateSpline
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError


@dataclass(frozen=True, eq=False)
class Basis:
    variable: Variable
    labels: tuple[str, ...]
    evaluate: Callable[[Tensor], Tensor]  # (...) -> (..., column)
    indicator: bool = False  # every column is 0 or 1

    def at(self, values: np.ndarray) -> np.ndarray:
        return self.evaluate(torch.tensor(values, dtype=torch.float64, device="cpu")).numpy()


def level_basis(label: str, variable: Variable, sample: np.ndarray, contrasts: bool) -> Basis:
    """An indicator for each level in `sample`; with `contrasts`, all but the first."""
    codes = np.unique(sample)[int(contrasts) :]
    names = [variable.levels[int(code)] if variable.levels else f"{code:g}" for code in codes]
    labels = tuple(f"{label}={name}" for name in names)
    return Basis(variable, labels, lambda x: (x[..., None] == x.new_tensor(codes)).to(x.dtype), indicator=True)


def numeric_basis(factor: Factor, variable: Variable, sample: np.ndarray, centred: bool = False) -> Basis:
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
    plain = Basis(variable, (factor.label,), lambda x: function(x)[..., None], indicator)
    if not centred or indicator:
        return plain
    mean = float(plain.at(sample).mean())
    return Basis(variable, plain.labels, lambda x: plain.evaluate(x) - mean)


def _check_domain(factor: Factor, variable: Variable, sample: np.ndarray) -> None:
    if not variable.bounded_below:
        raise InputError(
            f"{factor.label} is undefined for negative values, which the model of '{variable.name}' allows. "
            "Put the transformed values in a column of their own."
        )
    if sample.min() < 0 or (factor.function == "log" and sample.min() == 0):
        raise InputError(f"{factor.label} is undefined where '{variable.name}' is {sample.min():g}.")
