"""Turn a parsed expression into an exact one, or point at the term that cannot be solved for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field, replace
from fractions import Fraction

from kktgen.errors import InputError, LimitError
from kktgen.problem.expr import ONE, ZERO, Expr, call, number
from kktgen.problem.functions import OF_ANYTHING, OF_LISTED, OF_PARAMETERS, PI, power
from kktgen.problem.limits import MAX_BACK, MAX_DEGREE, MAX_EXPONENT
from kktgen.problem.numbers import IRRATIONAL_DIGITS, checked, rounded, whole_power
from kktgen.problem.reading.floats import PI_NAMES, function_of, reference, unknown_name
from kktgen.problem.reading.source import shown
from kktgen.problem.reading.syntax import Formula, Node

_MAX_QUOTED = 80


class KinkError(InputError):
    """A term such as `abs(x)`, with a kink or a jump in a variable, for which no fit was asked."""


@dataclass(frozen=True)
class Scope:
    """What the names of an expression stand for."""

    values: Mapping[str, Expr]
    """`next(x)` and `prev(u)` are looked up as one word."""
    barred: Mapping[str, str] = field(default_factory=dict)
    """Names that exist but cannot be used here, each with the reason."""
    approximate: Callable[[Formula, Node, Scope], Expr | None] | None = None
    """Gives a polynomial for a term that is not one, where the user asked for that."""
    given: Set[str] = frozenset()
    """The symbols that no choice of the variables changes."""
    by_step: Callable[[Formula, Node, Scope], Expr | None] | None = None
    """Gives a symbol for a function of the step `k`, which is worked out for each step."""
    kinks: bool = False
    """Whether `abs`, `min` and `max` may hold a variable."""

    def lower(self, formula: Formula, node: Node | None = None) -> Expr:
        node = formula.root if node is None else node
        try:
            result = self._term(formula, node)
            if result.op == "number":
                checked(result.value)
        except OverflowError as error:
            raise formula.error(str(error), node, LimitError) from None
        if result.polynomial and result.degree > MAX_DEGREE:
            message = f"the degree is {result.degree:,}; the limit is {MAX_DEGREE:,}"
            raise formula.error(message, node, LimitError)
        return result

    def _term(self, formula: Formula, node: Node) -> Expr:
        if (name := reference(node)) is not None:
            return self._look_up(formula, node, name)
        if node.kind == "number":
            return number(node.value)
        if node.kind == "negative":
            return -self.lower(formula, node.args[0])
        if node.kind == "sum":
            total = ZERO
            for term in node.args:
                if term.kind == "negative":
                    total -= self.lower(formula, term.args[0])
                else:
                    total += self.lower(formula, term)
                if total.op == "number":
                    checked(total.value)
            return total
        if node.kind == "product":
            # One coefficient in front, so that x*18/125 and 0.144*x are the same expression.
            coefficient, product = Fraction(1), ONE
            for arg in node.args:
                factor = self.lower(formula, arg)
                if factor.op == "number":
                    coefficient = checked(coefficient * factor.value)
                else:
                    product *= factor
            return coefficient * product
        return self._function(formula, node)

    def _look_up(self, formula: Formula, node: Node, name: str) -> Expr:
        if name in self.values:
            return self.values[name]
        if name in self.barred:
            raise formula.error(self.barred[name], node)
        if name in PI_NAMES:
            return PI
        if node.kind == "call":
            self._look_up(formula, node.args[0], node.args[0].name)
            if (first := f"prev({node.args[0].name})") in self.barred and node.name == "prev":
                raise formula.error(self.barred[first], node)
            if node.args[1:] and first in self.values:
                raise formula.error(
                    f"this goes back further than the limit of {MAX_BACK} steps", node, LimitError
                )
            raise formula.error(
                "next() takes a state or an output and prev() an input, in an MPC problem", node
            )
        plain_names = [known for known in self.values if "(" not in known]
        raise formula.error(unknown_name(name, plain_names), node)

    def _function(self, formula: Formula, node: Node) -> Expr:
        """A power, a division or a call."""
        function = function_of(formula, node, self.values) if node.kind == "call" else math.pow
        if self.by_step and (scheduled := self.by_step(formula, node, self)) is not None:
            return scheduled
        if node.kind == "pick":
            return self._pick(formula, node)
        if node.kind == "power":
            exponent = replace(self, approximate=None).lower(formula, node.args[1])
            if exponent.op == "number" and exponent.value.denominator == 1 and exponent.value >= 0:
                return self._whole_power(formula, node, int(exponent.value))
        references = {reference(inner) for inner in node.walk()}
        varies = any(name in self.values and self.values[name].symbols for name in references if name)
        if varies and self.approximate and (fitted := self.approximate(formula, node, self)) is not None:
            return fitted
        args = [self.lower(formula, arg) for arg in node.args]
        if any(arg.symbols for arg in args):
            return self._as_written(formula, node, args)
        return number(_constant(formula, node, function, [arg.value for arg in args]))

    def _pick(self, formula: Formula, node: Node) -> Expr:
        index, count = self.lower(formula, node.args[0]), len(node.args) - 1
        if index.symbols:
            raise formula.error("an index may depend on the step k, and on nothing else", node)
        if index.value.denominator != 1 or not 0 <= index.value < count:
            message = (
                f"there is no such entry among the {count}; round brackets count from 1, square ones from 0"
            )
            raise formula.error(message, node)
        return self.lower(formula, node.args[1 + int(index.value)])

    def _as_written(self, formula: Formula, node: Node, args: list[Expr]) -> Expr:
        if node.kind == "reciprocal":
            return call("recip", *args)
        if node.kind == "power":
            if abs(args[1].value) > MAX_EXPONENT:
                raise formula.error(f"the exponent is beyond the limit of {MAX_EXPONENT}", node, LimitError)
            if not args[0].symbols and args[0].value <= 0:
                raise formula.error("where the exponent varies, the base must be above zero", node)
            return power(*args)
        known = OF_LISTED if self.kinks else OF_ANYTHING
        known = OF_PARAMETERS if all(arg.symbols <= self.given for arg in args) else known
        if node.name not in known:
            raise formula.error(_not_smooth(formula, node), node, KinkError)
        try:
            return known[node.name](*args)
        except ArithmeticError:
            raise formula.error(f"{shown(formula.quote(node))} has no real value", node) from None

    def _whole_power(self, formula: Formula, node: Node, exponent: int) -> Expr:
        base = self.lower(formula, node.args[0])
        if base.op == "number":
            return number(whole_power(base.value, exponent))
        if exponent > MAX_EXPONENT:
            raise formula.error(f"the exponent is beyond the limit of {MAX_EXPONENT}", node, LimitError)
        return base**exponent


def _constant(formula: Formula, node: Node, function: Callable[..., float], args: list[Fraction]) -> Fraction:
    try:
        if node.kind == "reciprocal":
            return 1 / args[0]
        if node.kind == "power" and args[1].denominator == 1:
            return whole_power(args[0], int(args[1]))
        value = function(*args)
    except ZeroDivisionError:
        raise formula.error("division by zero", node) from None
    except ValueError:
        raise formula.error(f"{shown(formula.quote(node))} has no real value", node) from None
    if not isinstance(value, float):
        return Fraction(value)
    if node.name in ("sin", "cos", "tan"):
        return call(node.name, number(args[0])).value
    return rounded(value, IRRATIONAL_DIGITS)


def _not_smooth(formula: Formula, node: Node) -> str:
    """What is wrong with `abs(x)` and its like, and something smooth to write for it."""
    x, y = (formula.quote(node.args[i]) for i in (0, -1))
    is_entry = any(inner.kind == "name" and inner.name != formula.quote(inner) for inner in node.walk())
    square = ".^2" if is_entry else "^2"
    smooth = {
        "abs": f"write sqrt(({x}){square} + 1e-4)",
        "sign": f"write tanh(({x})/0.01)",
        "max": f"write ({x} + {y} + sqrt(({x} - ({y})){square} + 1e-4))/2",
        "min": f"write ({x} + {y} - sqrt(({x} - ({y})){square} + 1e-4))/2",
    }
    if formula.quote(node).startswith("norm") and node.name == "abs":
        smooth["abs"] = f"write sum(sqrt(({x}).^2 + 1e-4))"
    elif node.name in ("max", "min") and node.args[0].span == node.args[1].span:
        del smooth[node.name]  # It is that of a whole vector.
    what = f"{shown(formula.quote(node))} has a kink or a jump, which only a function of parameters may have"
    if node.name in smooth and len(x + y) <= _MAX_QUOTED:
        return f"{what}. To round it off, {smooth[node.name]}, with a small number that suits its unit"
    if node.name in ("floor", "ceil"):
        return f"{what}. For whole numbers, list a variable's values, as in n in {{0, 1, 2}}"
    return f"{what}. State a saturation as a constraint, or round the term off"
