"""An animal's measurement that the formulas only compare with thresholds, as the category that it then is.

A step in a rate cannot be integrated over a normal covariate by smooth quadrature. Summing over bands is exact.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchcr.data.captures import Column
from torchcr.design.formulas.expressions.syntax import COMPARISONS, LOGICAL, Expression
from torchcr.design.formulas.formula import Factor
from torchcr.errors import InputError

_BAND = re.compile(r"([(\[])([^,]+),([^,]+)([)\]])")


class Edge(NamedTuple):
    at: float
    strict: bool  # a value must exceed it, not just reach it, to lie in the band above

    def passed(self, values: np.ndarray) -> np.ndarray:
        return values > self.at + tolerance(self.at) * (1 if self.strict else -1)


def tolerance(value: float) -> float:
    """Numbers closer than this are equal, since ages and times are sums of rounded intervals."""
    return 1e-8 + 1e-9 * abs(value) if math.isfinite(value) else 0.0


def band_labels(edges: Sequence[Edge]) -> list[str]:
    """As R writes them: (-inf,1], (1,3] and (3,inf)."""
    opens = ["(-inf", *(f"{'(' if edge.strict else '['}{edge.at:.12g}" for edge in edges)]
    closes = [*(f"{edge.at:.12g}{']' if edge.strict else ')'}" for edge in edges), "inf)"]
    return [f"{low},{high}" for low, high in zip(opens, closes, strict=True)]


def level_numbers(levels: Sequence[str]) -> np.ndarray | None:
    """Each level as a number, or a number inside it if it is a band; None if they are words."""
    try:
        return np.array([_inside(*edges) if (edges := _edges_of(level)) else float(level) for level in levels])
    except ValueError:
        return None


def band_holding(levels: Sequence[str], value: object) -> float:
    """The code of the band that holds a number, or NaN."""
    try:
        number = np.array(float(str(value)))
        found = [bool(edges and edges[0].passed(number) > edges[1].passed(number)) for edges in map(_edges_of, levels)]
        return float(found.index(True))
    except ValueError:
        return math.nan


def step_edges(name: str, factors: Sequence[Factor]) -> list[Edge]:
    """The thresholds that the formulas compare a measurement with, if that is all they do with it."""
    using = [factor for factor in factors if factor.variable == name]
    stepped = [factor for factor in using if name in _stepped(factor)]
    if not stepped:
        return []
    uses = [use for factor in using for use in _uses(name, factor.expression or Expression("name", value=name))]
    if None in uses:
        raise refused_step(name, factors, "the formulas use it in another way than against a fixed threshold")
    return sorted({edge for edge in uses if edge and math.isfinite(edge.at)})


def refused_step(name: str, factors: Sequence[Factor], cause: str) -> InputError:
    label = next(factor.label for factor in factors if name in _stepped(factor))
    return InputError(
        f"'{label}' is a step in the animals' '{name.strip('`')}', which cannot be fitted because {cause}. Put each "
        "animal's class in a column of its own, or use a smooth term such as s(x), pmin(x, 3) or I(x**2)."
    )


def in_bands(column: Column, edges: Sequence[Edge]) -> Column:
    """With a level for each band that holds a measurement."""
    values = np.concatenate(column.values)
    band = np.sum([edge.passed(values) for edge in edges], 0)
    occupied = np.unique(band[~np.isnan(values)])
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(occupied, band))
    levels = tuple(band_labels(edges)[k] for k in occupied)
    note = f"'{column.name}' is only compared with thresholds, so it is taken as a category: {', '.join(levels)}."
    by_season = tuple(np.split(codes, np.cumsum([len(each) for each in column.values])[:-1]))
    return replace(column, values=by_season, levels=levels, changes=False, notes=(*column.notes, note))


def _stepped(factor: Factor) -> set[str]:
    """The variables that a factor is discontinuous in."""
    if factor.expression is None:
        return set()
    nodes = factor.expression.walk()
    steps = (
        [factor.expression] if factor.function == "classes" else [n for n in nodes if n.operator in (*LOGICAL, "cut")]
    )
    return {name for node in steps for name in node.names}


def _uses(name: str, node: Expression) -> Iterator[Edge | None]:
    """The edges of each comparison of the variable with a number, and None for each other use of it."""
    own, operator, operands = Expression("name", value=name), node.operator, node.operands
    numbers = [float(operand.value) for operand in operands if operand.operator == "number"]
    if node == own:
        yield None
    elif operator == "cut" and operands[0] == own:
        yield from (Edge(number, node.value == ">") for number in numbers)
    elif operator in COMPARISONS and own in operands and numbers:
        strict = (operator in (">", "<=")) == (operands[0] == own)
        yield from (Edge(numbers[0], each) for each in ((False, True) if operator in ("==", "!=") else (strict,)))
    else:
        for operand in operands:
            yield from _uses(name, operand)


def _edges_of(level: str) -> tuple[Edge, Edge] | None:
    found = _BAND.fullmatch(level)
    return (Edge(float(found[2]), found[1] == "("), Edge(float(found[3]), found[4] == "]")) if found else None


def _inside(low: Edge, high: Edge) -> float:
    return high.at - 1 if math.isinf(low.at) else low.at + 1 if math.isinf(high.at) else (low.at + high.at) / 2
