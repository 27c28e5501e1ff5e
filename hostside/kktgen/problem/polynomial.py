"""Turn a parsed expression into an exact one, or point at the term that cannot be solved for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

from kktgen.errors import InputError, LimitError
from kktgen.problem.expr import ONE, ZERO, Expr, call, number
from kktgen.problem.functions import OF_ANYTHING, OF_PARAMETERS, PI, power
from kktgen.problem.limits import MAX_DEGREE, MAX_EXPONENT
from kktgen.problem.numbers import IRRATIONAL_DIGITS, checked, rounded, whole_power
from kktgen.problem.reading.floats import PI_NAMES, function_of, reference, unknown_name
from kktgen.problem.reading.source import shown
from kktgen.problem.reading.syntax import Formula, Node


class NotPolynomialError(InputError):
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
    given: frozenset[str] = frozenset()
    """The symbols that no choice of the variables changes."""

    def polynomial(self, formula: Formula, node: Node | None = None) -> Expr:
        node = formula.root if node is None else node
        try:
            result = self._lower(formula, node)
            if result.op == "number":
                checked(result.value)
        except OverflowError as error:
            raise formula.error(str(error), node, LimitError) from None
        if result.polynomial and result.degree > MAX_DEGREE:
            message = f"the degree is {result.degree:,}; the limit is {MAX_DEGREE:,}"
            raise formula.error(message, node, LimitError)
        return result

    def _lower(self, formula: Formula, node: Node) -> Expr:
        if (name := reference(node)) is not None:
            return self._look_up(formula, node, name)
        if node.kind == "number":
            return number(node.value)
        if node.kind == "negative":
            return -self.polynomial(formula, node.args[0])
        if node.kind == "sum":
            total = ZERO
            for term in node.args:
                if term.kind == "negative":
                    total -= self.polynomial(formula, term.args[0])
                else:
                    total += self.polynomial(formula, term)
                if total.op == "number":
                    checked(total.value)
            return total
        if node.kind == "product":
            # One coefficient in front, so that x*18/125 and 0.144*x are the same expression.
            coefficient, product = Fraction(1), ONE
            for arg in node.args:
                factor = self.polynomial(formula, arg)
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
            raise formula.error("next() takes a state and prev() an input, in an MPC problem", node)
        plain_names = [known for known in self.values if "(" not in known]
        raise formula.error(unknown_name(name, plain_names), node)

    def _function(self, formula: Formula, node: Node) -> Expr:
        """A power, a division or a call."""
        function = function_of(formula, node, self.values) if node.kind == "call" else math.pow
        if node.kind == "power":
            exponent = replace(self, approximate=None).polynomial(formula, node.args[1])
            if exponent.op == "number" and exponent.value.denominator == 1 and exponent.value >= 0:
                return self._whole_power(formula, node, int(exponent.value))
        references = {reference(inner) for inner in node.walk()}
        varies = any(name in self.values and self.values[name].symbols for name in references if name)
        if varies and self.approximate and (fitted := self.approximate(formula, node, self)) is not None:
            return fitted
        args = [self.polynomial(formula, arg) for arg in node.args]
        if any(arg.symbols for arg in args):
            return self._as_written(formula, node, args)
        return number(_constant(formula, node, function, [arg.value for arg in args]))

    def _as_written(self, formula: Formula, node: Node, args: list[Expr]) -> Expr:
        if node.kind == "reciprocal":
            return call("recip", *args)
        if node.kind == "power":
            if abs(args[1].value) > MAX_EXPONENT:
                raise formula.error(f"the exponent is beyond the limit of {MAX_EXPONENT}", node, LimitError)
            if not args[0].symbols and args[0].value <= 0:
                raise formula.error("where the exponent varies, the base must be above zero", node)
            return power(*args)
        known = OF_PARAMETERS if all(arg.symbols <= self.given for arg in args) else OF_ANYTHING
        if node.name not in known:
            raise formula.error(_not_smooth(formula, node, args), node, NotPolynomialError)
        return known[node.name](*args)

    def _whole_power(self, formula: Formula, node: Node, exponent: int) -> Expr:
        base = self.polynomial(formula, node.args[0])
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


def _not_smooth(formula: Formula, node: Node, args: list[Expr]) -> str:
    what = f"{shown(formula.quote(node))} has a kink or a jump, which only a function of parameters may have"
    names = sorted(set().union(*(arg.symbols for arg in args)))
    varying = [arg for arg, value in zip(node.args, args, strict=True) if value.symbols]
    if len(names) == 1:
        key = names[0].removesuffix(")").rpartition("(")[2]
    elif len(varying) == 1 and len(formula.quote(varying[0])) <= 60:
        key = f'"{formula.quote(varying[0])}"'
    else:
        return what
    return f"{what}. To replace it by a fit, add under [fit]: {key} = {{ range = [low, high], degree = 3 }}"
