"""Formulas as terms and factors. Formulaic expands the algebra; nothing in a formula is ever evaluated."""

import ast
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import formulaic
from formulaic.errors import FormulaicError

from torchcr.design.formulas.expressions.syntax import (
    LOGICAL,
    QUOTED_TEXT,
    Expression,
    ExpressionReader,
    Unreadable,
    syntax_tree,
)
from torchcr.errors import InputError

BUILT_IN_NAMES = ("time", "occasion", "first", "age", "caught_before", "caught_last", "season", "animal")
FROM, TO = "`from`", "`to`"
"""The ends of a move in a transition formula, in backticks so that no column is taken for them."""

_CALL = re.compile(r"(?<![\w.])[^\W\d][\w.]*\s*\(")
_RANDOM_EFFECT = re.compile(r"\(((?:[^()|]|\([^()|]*\))*)\|\|?([^()|]*)\)")


@dataclass(frozen=True)
class Factor:
    """A variable, a listed function of one, or an expression whose first variable it is."""

    variable: str  # in backticks when it is the user's column of a built-in name
    function: str = ""  # "", "log", "sqrt", "power", "factor", "spline", "mixture"; or as below
    size: int | None = None  # the power, the knots or the number of groups
    linear: bool = True  # whether a spline brings its straight line along
    expression: Expression | None = None  # which gives a "number", the "classes" of a category, or an "offset"
    text: str = ""  # of the expression

    @property
    def variables(self) -> tuple[str, ...]:
        return self.expression.names if self.expression else (self.variable,)

    @property
    def label(self) -> str:
        if self.expression:
            return self.text
        name = self.variable.strip("`")
        written = {"log": f"log({name})", "sqrt": f"sqrt({name})", "power": f"{name}^{self.size}"}
        return (written | {"spline": f"s({name})", "mixture": "group"}).get(self.function, name)


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class RandomEffect:
    """Normal deviations of an intercept (an empty term) or a slope, one for each level of `group`."""

    term: Term
    group: str


class Lag(NamedTuple):
    """A variable that holds what another did so many occasions earlier."""

    name: str
    source: str
    occasions: int


@dataclass(frozen=True)
class Formula:
    text: str
    intercept: bool
    terms: tuple[Term, ...]
    splines: tuple[Term, ...]
    random_effects: tuple[RandomEffect, ...]
    offsets: tuple[Factor, ...] = ()
    lags: tuple[Lag, ...] = ()

    @property
    def written_factors(self) -> tuple[Factor, ...]:
        terms = (*self.terms, *self.splines, *((*effect.term, Factor(effect.group)) for effect in self.random_effects))
        return tuple(dict.fromkeys(factor for term in (*terms, self.offsets) for factor in term))

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Each factor once for every column or built-in name that it draws on, which is then its `variable`."""
        sources = {lag.name: lag.source for lag in self.lags}
        each = (replace(f, variable=sources.get(name, name)) for f in self.written_factors for name in f.variables)
        return tuple(dict.fromkeys(each))


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term) or "1"


def parse_formula(text: str, role: str) -> Formula:
    """Parse the formula for `role` (arrival, survival, ...), which also names its latent groups and its errors."""
    if not isinstance(text, str):
        raise InputError(f'The {role} formula must be text, such as "~ 1" or "~ mass + time", not {text!r}.')
    try:
        return _Parser(text, role).formula()
    except (FormulaicError, SyntaxError, ValueError, OverflowError, RecursionError, Unreadable) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(f'The {role} formula "{text}" cannot be read: {cause}.') from None


class _Parser:
    def __init__(self, text: str, role: str) -> None:
        self.text, self.role = text, role
        self.quoted: dict[str, str] = {}
        self.random_effects: dict[str, list[RandomEffect]] = {}
        self.calls: dict[str, Factor] = {}
        self.lags: dict[Lag, None] = {}

    def formula(self) -> Formula:
        text = re.sub(r"`([^`]+)`", self._hide_quoted, self.text)
        if self.role == "transition":  # Python could not parse `from` inside a call
            text = re.sub(rf"{QUOTED_TEXT}|(?<![\w.])(from|to)(?![\w.])", self._hide_end, text)
        left, _, body = self._hide_calls(text).rpartition("~")
        if left.strip():
            raise Unreadable("nothing goes to the left of ~")
        if not body.strip():
            raise Unreadable('it is empty; write "~ 1" for a constant')
        intercept, written = self._terms(_RANDOM_EFFECT.sub(self._hide_random_effect, body))
        terms: dict[frozenset[Factor], Term] = {}
        splines, effects, offsets = [], [], []
        for term in written:
            smooth = [factor for factor in term if factor.function == "spline"]
            if any(factor.variable in self.random_effects for factor in term):
                if len(term) > 1:
                    raise Unreadable("a random effect cannot be part of an interaction")
                effects += self.random_effects[term[0].variable]
            elif any(factor.function == "offset" for factor in term):
                if len(term) > 1:
                    raise Unreadable("an offset cannot be part of an interaction; multiply inside it")
                offsets.append(term[0])
            elif len(smooth) > 1:
                raise Unreadable("a term can hold only one spline")
            elif smooth:
                splines.append(term)
                if smooth[0].linear:
                    line = tuple(Factor(factor.variable) if factor in smooth else factor for factor in term)
                    terms.setdefault(frozenset(line), line)
            else:
                terms.setdefault(frozenset(term), term)
        if len({factor for term in written for factor in term if factor.function == "mixture"}) > 1:
            raise Unreadable("it can hold only one mixture()")
        for term in written:
            if any(factor.function == "mixture" and factor.size is None for factor in term):
                if len(term) > 1:
                    raise Unreadable("in an interaction mixture() needs its number of groups, as in mixture(2)")
                if self.role in ("arrival", "marked", "recruitment"):
                    raise Unreadable("mixture() belongs in survival or capture. For flocks use NormalMixture()")
        parts = tuple(terms.values()), tuple(splines), tuple(dict.fromkeys(effects))
        return Formula(self.text, intercept, *parts, tuple(offsets), tuple(self.lags))

    def _hide_calls(self, text: str) -> str:
        """With a placeholder for each call, inside which | and ~ are not the formula's own signs."""
        while opening := _CALL.search(text):
            depth = 0
            for token in re.compile(f"{QUOTED_TEXT}|[()]").finditer(text, opening.start()):
                depth += {"(": 1, ")": -1}.get(token[0], 0)
                if not depth:
                    break
            else:
                raise Unreadable(f"the bracket of {opening[0]} is not closed")
            factor = self._call(syntax_tree(text[opening.start() : token.end()]))
            placeholder = next((name for name, met in self.calls.items() if met == factor), f"call__{len(self.calls)}")
            self.calls[placeholder] = factor
            text = f"{text[: opening.start()]} {placeholder} {text[token.end() :]}"
        return text

    def _hide_quoted(self, match: re.Match[str]) -> str:
        name = match[1]
        placeholder = f"quoted__{len(self.quoted)}"
        self.quoted[placeholder] = f"`{name}`" if name in BUILT_IN_NAMES else name
        return placeholder

    def _hide_end(self, match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        name = f"`{match[1]}`"
        placeholder = next((key for key, met in self.quoted.items() if met == name), f"quoted__{len(self.quoted)}")
        self.quoted[placeholder] = name
        return placeholder

    def _hide_random_effect(self, match: re.Match[str]) -> str:
        intercept, slopes = self._terms(match[1])
        group = self.quoted.get(match[2].strip(), match[2].strip())
        if group in self.calls:
            raise Unreadable("only a column's name can stand after the | of a random effect")
        if any(factor.function not in ("", "log", "sqrt", "power", "number") for term in slopes for factor in term):
            raise Unreadable("only 1 and numeric columns can stand before the | of a random effect")
        placeholder = f"random__{len(self.random_effects)}"
        self.random_effects[placeholder] = [RandomEffect(term, group) for term in [()] * intercept + slopes]
        return placeholder

    def _terms(self, text: str) -> tuple[bool, list[Term]]:
        if "|" in text:
            raise Unreadable("write a random effect in brackets, as (1|group)")
        parsed = formulaic.Formula(text)
        written = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed]
        constant = [("1", "literal")]
        terms = [tuple(self._factor(*factor) for factor in term) for term in written if term != constant]
        return constant in written, terms

    def _factor(self, text: str, method: str) -> Factor:
        if method == "lookup":
            return self.calls.get(text) or Factor(self.quoted.get(text, text))
        raise Unreadable(f"{text} is not a column or a listed function")

    def _call(self, node: ast.expr) -> Factor:
        if lagged := self._column(node):
            return Factor(lagged)
        match node:
            case ast.Call(ast.Name("mixture"), [], []):
                return Factor(f"{self.role}_group", "mixture")
            case ast.Call(ast.Name("mixture"), [ast.Constant(int(groups))], []) if groups >= 1:
                return Factor(f"{self.role}_group", "mixture", groups)
            case ast.Call(ast.Name("log" | "sqrt" as function), [column], []) if name := self._column(column):
                return Factor(name, function)
            case ast.Call(ast.Name("factor" | "C"), [column], []):
                return Factor(name, "factor") if (name := self._column(column)) else self._expression(column, "classes")
            case ast.Call(ast.Name("I"), [ast.BinOp(column, ast.Pow(), ast.Constant(int(power)))], []) if (
                2 <= power <= 6 and (name := self._column(column))
            ):
                return Factor(name, "power", power)
            case ast.Call(ast.Name("s"), [column], options):
                if not (name := self._column(column)):
                    raise Unreadable(f"s() takes a column name, not {ast.unparse(column)}")
                return self._spline(Factor(name, "spline"), options)
            case ast.Call(ast.Name("offset"), [operand], []):
                offset = self._expression(operand, "offset")
                return replace(offset, text=f"offset({offset.text})")
            case ast.Call(ast.Name("I"), [operand], []):
                return self._expression(operand)
        return self._expression(node)

    def _expression(self, node: ast.expr, function: str = "") -> Factor:
        expression = ExpressionReader(self._column)(node)
        text = re.sub(r"quoted__\d+", lambda found: self.quoted.get(found[0], found[0]).strip("`"), ast.unparse(node))
        text = re.sub(r"through\((\d+), (\d+)\)", r"\1:\2", text)
        if not expression.names:
            raise Unreadable(f"{text} uses no column")
        function = function or ("classes" if expression.operator in (*LOGICAL, "cut") else "number")
        return Factor(expression.names[0], function, expression=expression, text=text)

    def _column(self, node: ast.expr) -> str | None:
        """The variable that a name, or lag() of one, stands for."""
        match node:
            case ast.Call(ast.Name("lag"), [column, *more], options):
                steps = [*more, *(option.value for option in options if option.arg in ("k", "n"))] or [ast.Constant(1)]
                match self._column(column), steps, len(more) + len(options):
                    case str(source), [ast.Constant(int(occasions))], 0 | 1 if occasions >= 1:
                        lag = Lag(f"lag({source.strip('`')}{f', {occasions}' * (occasions > 1)})", source, occasions)
                        if any(source == earlier.name for earlier in self.lags):
                            raise Unreadable("write lag(x, 2) for two occasions earlier")
                        self.lags[lag] = None
                        return lag.name
                raise Unreadable("lag() takes a column, and perhaps a number of occasions, as in lag(rain, 2)")
        name = ast.unparse(node)
        return self.quoted.get(name, name) if re.fullmatch(r"[^\W\d][\w.]*", name) else None

    @staticmethod
    def _spline(spline: Factor, options: list[ast.keyword]) -> Factor:
        for option in options:
            match option:
                case ast.keyword("linear", ast.Constant(bool(linear))):
                    spline = replace(spline, linear=linear)
                case ast.keyword("k", ast.Constant(int(knots))) if knots >= 2:
                    spline = replace(spline, size=knots)
                case _:
                    raise Unreadable("s() takes only k=<number of knots, 2 or more> and linear=False")
        return spline
