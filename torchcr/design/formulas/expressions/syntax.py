"""Arithmetic, comparisons and logic inside a formula, read into a tree of listed operations. None is run as Python."""

import ast
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

COMPARISONS = (">", ">=", "<", "<=", "==", "!=")
LOGICAL = (*COMPARISONS, "and", "or", "not")
QUOTED_TEXT = r""""[^"]*"|'[^']*'"""
_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.And: "and", ast.Or: "or",
    ast.Gt: ">", ast.GtE: ">=", ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
# R's signs bind more loosely than comparisons, as Python's words do.
_FROM_R = {r"&&?": " and ", r"\|\|?": " or ", r"!(?!=)": " not ", r"\^": "**", r"%in%": " in ", r"\bTRUE\b": "True",
           r"\bFALSE\b": "False", r"\b(\d+):(\d+)\b": r"through(\1, \2)"}  # fmt: skip
_LONGEST_RANGE = 200


class Unreadable(Exception):
    """Why a formula cannot be read, as the end of a sentence."""


@dataclass(frozen=True)
class Expression:
    """An operation on its operands, or a leaf: a "name", "number" or "text" with that `value`.

    A "cut" counts how many of its other operands the first one exceeds, or with the value ">=" reaches.
    """

    operator: str
    operands: tuple["Expression", ...] = ()
    value: float | str = ""

    def walk(self) -> Iterator["Expression"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(str(node.value) for node in self.walk() if node.operator == "name"))


def syntax_tree(text: str) -> ast.expr:
    """Of a call written with R's operators or Python's."""
    pieces = re.split(f"({QUOTED_TEXT})", text)
    for pattern, replacement in _FROM_R.items():
        pieces[::2] = [re.sub(pattern, replacement, piece) for piece in pieces[::2]]
    return ast.parse("".join(pieces), mode="eval").body


class ExpressionReader:
    """`column` gives the name of the variable that a node stands for, or None if it is no column."""

    def __init__(self, column: Callable[[ast.expr], str | None]) -> None:
        self._column = column

    def __call__(self, node: ast.expr) -> Expression:
        if (number := _number(node)) is not None:
            return Expression("number", value=number)
        if name := self._column(node):
            return Expression("name", value=name)
        match node:
            case ast.Constant(str(text)):
                return Expression("text", value=text)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return Expression(_OPERATORS[type(operator)], (self(left), self(right)))
            case ast.BoolOp(operator, operands):
                return Expression(_OPERATORS[type(operator)], tuple(map(self, operands)))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return Expression("not", (self(operand),))
            case ast.UnaryOp(ast.USub(), operand):
                return Expression("-", (Expression("number", value=0.0), self(operand)))
            case ast.Compare(left, operators, rights):
                links = tuple(map(self._comparison, [left, *rights], operators, rights))
                return links[0] if len(links) == 1 else Expression("and", links)
            case ast.Call(ast.Name("I"), [operand], []):
                return self(operand)
            case ast.Call(ast.Name("log" | "sqrt" | "exp" | "abs" | "scale" as function), [operand], []):
                if function == "scale" and len(self(operand).names) != 1:
                    raise Unreadable("scale() takes one column")
                return Expression(function, (self(operand),))
            case ast.Call(ast.Name("pmin" | "pmax" as function), [_, _, *_] as operands, []):
                return Expression(function, tuple(map(self, operands)))
            case ast.Call(ast.Name("cut"), [operand, *breaks], options):
                return self._cut(operand, breaks, options)
            case ast.Call(_, _, [_, *_]) if "=" in ast.unparse(node) and ast.unparse(node).startswith("I("):
                raise Unreadable("a comparison for equality is written ==")
        raise Unreadable(
            f"{ast.unparse(node)} is not a column or a listed function. The functions are s(x), log(x), sqrt(x), "
            "exp(x), abs(x), I(x**2), I(x > 1), cut(x, [1, 3]), pmin(x, 3), pmax(x, 3), scale(x), lag(x), offset(x), "
            "factor(x) and mixture(k)"
        )

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Expression:
        if type(operator) in _OPERATORS:
            return Expression(_OPERATORS[type(operator)], (self(left), self(right)))
        if not isinstance(operator, ast.In | ast.NotIn) or not (members := _members(right)):
            raise Unreadable("write a set of values as in x %in% c(2, 3)")
        among = Expression("or", tuple(Expression("==", (self(left), self(member))) for member in members))
        return among if isinstance(operator, ast.In) else Expression("not", (among,))

    def _cut(self, operand: ast.expr, written: list[ast.expr], options: list[ast.keyword]) -> Expression:
        comparison = ">"
        for option in options:
            match option:
                case ast.keyword("right", ast.Constant(bool(right))):
                    comparison = ">" if right else ">="
                case ast.keyword("breaks", breaks) if not written:
                    written = [breaks]
                case _:
                    raise Unreadable("cut() takes only its breaks and right=False")
        numbers = [_number(each) for each in (_members(written[0]) if len(written) == 1 else written)]
        finite = sorted({number for number in numbers if number is not None and math.isfinite(number)})
        if None in numbers or not finite:
            raise Unreadable("cut() needs a list of the numbers to cut at, as in cut(age, [1, 3])")
        return Expression("cut", (self(operand), *(Expression("number", value=x) for x in finite)), comparison)


def _number(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.Name("Inf" | "inf"):
            return math.inf
        case ast.UnaryOp(ast.USub(), operand) if (positive := _number(operand)) is not None:
            return -positive
    return None


def _members(node: ast.expr) -> list[ast.expr]:
    """Of [1, 2], (1, 2), c(1, 2) or 1:2; none for anything else."""
    match node:
        case ast.List(members) | ast.Tuple(members) | ast.Set(members) | ast.Call(ast.Name("c"), members, []):
            return [each for member in members for each in _members(member) or [member]]
        case ast.Call(ast.Name("through"), [ast.Constant(int(low)), ast.Constant(int(high))], []):
            if high - low > _LONGEST_RANGE:
                raise Unreadable(f"the range {low}:{high} is too long; compare with its ends instead")
            return [ast.Constant(number) for number in range(low, high + 1)]
    return []
