"""Formulas as terms and factors. Formulaic expands the algebra; nothing in a formula is ever evaluated."""

import ast
import re
from dataclasses import dataclass, replace

import formulaic
from formulaic.errors import FormulaicError

from torchcr.errors import InputError

BUILT_IN_NAMES = ("time", "occasion", "first", "age", "caught_before", "caught_last", "season", "animal")
_FUNCTIONS = "s(x), log(x), sqrt(x), I(x**2), factor(x) and mixture(k)"
_RANDOM_EFFECT = re.compile(r"\(((?:[^()|]|\([^()|]*\))*)\|\|?([^()|]*)\)")


@dataclass(frozen=True)
class Factor:
    """A variable, or a listed function of one."""

    variable: str  # in backticks when it is the user's column of a built-in name
    function: str = ""  # "", "log", "sqrt", "power", "factor", "spline" or "mixture"
    size: int | None = None  # the power, the knots or the number of groups
    linear: bool = True  # whether a spline brings its straight line along

    @property
    def label(self) -> str:
        name = self.variable.strip("`")
        written = {"log": f"log({name})", "sqrt": f"sqrt({name})", "power": f"{name}^{self.size}"}
        return (written | {"spline": f"s({name})", "mixture": "group"}).get(self.function, name)


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class RandomEffect:
    """Normal deviations of an intercept (an empty term) or a slope, one for each level of `group`."""

    term: Term
    group: str


@dataclass(frozen=True)
class Formula:
    text: str
    intercept: bool
    terms: tuple[Term, ...]
    splines: tuple[Term, ...]
    random_effects: tuple[RandomEffect, ...]

    @property
    def factors(self) -> tuple[Factor, ...]:
        terms = (*self.terms, *self.splines, *((*effect.term, Factor(effect.group)) for effect in self.random_effects))
        return tuple(dict.fromkeys(factor for term in terms for factor in term))


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term) or "1"


def parse_formula(text: str, role: str) -> Formula:
    """Parse the formula for `role` (arrival, survival, ...), which also names its latent groups and its errors."""
    if not isinstance(text, str):
        raise InputError(f'The {role} formula must be text, such as "~ 1" or "~ mass + time", not {text!r}.')
    try:
        return _Parser(text, role).formula()
    except (FormulaicError, SyntaxError, _Unreadable) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(f'The {role} formula "{text}" cannot be read: {cause}.') from None


class _Unreadable(Exception):
    pass


class _Parser:
    def __init__(self, text: str, role: str) -> None:
        self.text, self.role = text, role
        self.quoted: dict[str, str] = {}
        self.random_effects: dict[str, list[RandomEffect]] = {}

    def formula(self) -> Formula:
        left, _, body = re.sub(r"`([^`]+)`", self._hide_quoted, self.text).rpartition("~")
        if left.strip():
            raise _Unreadable("nothing goes to the left of ~")
        if not body.strip():
            raise _Unreadable('it is empty; write "~ 1" for a constant')
        intercept, written = self._terms(_RANDOM_EFFECT.sub(self._hide_random_effect, body))
        terms: dict[frozenset[Factor], Term] = {}
        splines, effects = [], []
        for term in written:
            smooth = [factor for factor in term if factor.function == "spline"]
            if any(factor.variable in self.random_effects for factor in term):
                if len(term) > 1:
                    raise _Unreadable("a random effect cannot be part of an interaction")
                effects += self.random_effects[term[0].variable]
            elif len(smooth) > 1:
                raise _Unreadable("a term can hold only one spline")
            elif smooth:
                splines.append(term)
                if smooth[0].linear:
                    line = tuple(Factor(factor.variable) if factor in smooth else factor for factor in term)
                    terms.setdefault(frozenset(line), line)
            else:
                terms.setdefault(frozenset(term), term)
        if len({factor for term in written for factor in term if factor.function == "mixture"}) > 1:
            raise _Unreadable("it can hold only one mixture()")
        for term in written:
            if any(factor.function == "mixture" and factor.size is None for factor in term):
                if len(term) > 1:
                    raise _Unreadable("in an interaction mixture() needs its number of groups, as in mixture(2)")
                if self.role in ("arrival", "marked"):
                    raise _Unreadable("mixture() belongs in survival or capture. For flocks use NormalMixture()")
        return Formula(self.text, intercept, tuple(terms.values()), tuple(splines), tuple(dict.fromkeys(effects)))

    def _hide_quoted(self, match: re.Match[str]) -> str:
        name = match[1]
        placeholder = f"quoted__{len(self.quoted)}"
        self.quoted[placeholder] = f"`{name}`" if name in BUILT_IN_NAMES else name
        return placeholder

    def _hide_random_effect(self, match: re.Match[str]) -> str:
        intercept, slopes = self._terms(match[1])
        group = self.quoted.get(match[2].strip(), match[2].strip())
        if any(factor.function not in ("", "log", "sqrt", "power") for term in slopes for factor in term):
            raise _Unreadable("only 1 and numeric columns can stand before the | of a random effect")
        placeholder = f"random__{len(self.random_effects)}"
        self.random_effects[placeholder] = [RandomEffect(term, group) for term in [()] * intercept + slopes]
        return placeholder

    def _terms(self, text: str) -> tuple[bool, list[Term]]:
        if "|" in text:
            raise _Unreadable("write a random effect in brackets, as (1|group)")
        parsed = formulaic.Formula(text)
        written = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed]
        constant = [("1", "literal")]
        terms = [tuple(self._factor(*factor) for factor in term) for term in written if term != constant]
        return constant in written, terms

    def _factor(self, text: str, method: str) -> Factor:
        if method == "lookup":
            return Factor(self.quoted.get(text, text))
        match ast.parse(text, mode="eval").body:
            case ast.Call(ast.Name("mixture"), [], []):
                return Factor(f"{self.role}_group", "mixture")
            case ast.Call(ast.Name("mixture"), [ast.Constant(int(groups))], []) if groups >= 1:
                return Factor(f"{self.role}_group", "mixture", groups)
            case ast.Call(ast.Name("log" | "sqrt" as function), [column], []):
                return Factor(self._column(column), function)
            case ast.Call(ast.Name("factor" | "C"), [column], []):
                return Factor(self._column(column), "factor")
            case ast.Call(
                ast.Name("I"), [ast.BinOp(column, ast.Pow() | ast.BitXor(), ast.Constant(int(power)))], []
            ) if 2 <= power <= 6:
                return Factor(self._column(column), "power", power)
            case ast.Call(ast.Name("s"), [column], options):
                return self._spline(Factor(self._column(column), "spline"), options)
        raise _Unreadable(f"{text} is not a column or a listed function. The functions are {_FUNCTIONS}")

    def _column(self, node: ast.expr) -> str:
        name = ast.unparse(node)
        if not re.fullmatch(r"[^\W\d][\w.]*", name):
            raise _Unreadable(f"a function takes a column name, not {name}")
        return self.quoted.get(name, name)

    @staticmethod
    def _spline(spline: Factor, options: list[ast.keyword]) -> Factor:
        for option in options:
            match option:
                case ast.keyword("linear", ast.Constant(bool(linear))):
                    spline = replace(spline, linear=linear)
                case ast.keyword("k", ast.Constant(int(knots))) if knots >= 2:
                    spline = replace(spline, size=knots)
                case _:
                    raise _Unreadable("s() takes only k=<number of knots, 2 or more> and linear=False")
        return spline
