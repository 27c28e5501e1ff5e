"""An expression as a sum of terms, and what its form shows: its degree, its squares and its convexity."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from kktgen.problem.expr import HUGE_DEGREE, ONE, ZERO, Expr, derivatives, nodes, number, substitute, symbol
from kktgen.problem.signs import extent

Ranges = Mapping[str, tuple[Fraction | None, Fraction | None]]


class Summand(NamedTuple):
    """`factor * weight * body`. The weight holds no variable, and a term that holds none has the body 1."""

    factor: Fraction
    weight: Expr
    body: Expr

    @property
    def expr(self) -> Expr:
        return self.factor * self.weight * self.body


class Square(NamedTuple):
    """`weight * base^2`, with a weight that is never negative."""

    weight: Expr
    base: Expr


def terms_of(expr: Expr, variables: Collection[str]) -> list[Summand]:
    """Sums are opened, also under factors that hold no variable. Nothing else is expanded."""
    totals: dict[tuple[Expr, Expr], Fraction] = {}
    stack = [(Fraction(1), ONE, expr)]

    def times(factor: Fraction, weight: Expr, other: Expr) -> tuple[Fraction, Expr]:
        return (factor, weight * other) if other.symbols else (factor * other.value, weight)

    while stack:
        factor, weight, node = stack.pop()
        fixed = [arg for arg in node.args if arg.symbols.isdisjoint(variables)]
        if node.symbols.isdisjoint(variables):
            factor, weight = times(factor, weight, node)
            totals[weight, ONE] = totals.get((weight, ONE), 0) + factor
        elif node.op in ("add", "sub", "neg"):
            stack.append((factor if node.op == "add" else -factor, weight, node.args[-1]))
            stack += [(factor, weight, node.args[0])] * (node.op != "neg")
        elif node.op == "mul" and fixed:
            stack.append((*times(factor, weight, fixed[0]), node.args[node.args[0] is fixed[0]]))
        else:
            totals[weight, node] = totals.get((weight, node), 0) + factor
    return [Summand(factor, *key) for key, factor in totals.items() if factor]


def total(terms: Iterable[Summand]) -> Expr:
    return sum((term.expr for term in terms), ZERO)


def degree_in(expr: Expr, variables: Collection[str]) -> int:
    degrees: dict[Expr, int] = {}
    for node in nodes([expr]):
        inner = [degrees[arg] for arg in node.args]
        if node.symbols.isdisjoint(variables):
            degrees[node] = 0
        elif node.op in ("mul", "pow"):
            degrees[node] = min(HUGE_DEGREE, sum(inner) * (int(node.value) or 1))
        else:
            degrees[node] = HUGE_DEGREE if node.op == "call" else max(inner, default=1)
    return degrees[expr]


def _is_call(expr: Expr, *names: str) -> bool:
    return expr.op == "call" and expr.name in names


def at_origin(expr: Expr, variables: Iterable[str]) -> Expr:
    return substitute([expr], dict.fromkeys(variables, ZERO))[0]


def gradient(expr: Expr, variables: Sequence[str]) -> list[Expr]:
    return [derivatives([expr], name)[0] if name in expr.symbols else ZERO for name in variables]


def _completed(quadratic: Expr, variables: Sequence[str]) -> tuple[list[Square], Expr] | None:
    """Squares and an affine rest. None unless the Hessian is constant and semidefinite."""
    slopes = gradient(quadratic, variables)
    entries = [gradient(slope, variables) for slope in slopes]
    if any(entry.symbols for row in entries for entry in row):
        return None
    matrix = [[entry.value / 2 for entry in row] for row in entries]
    linear = [Fraction(1, 2) * at_origin(slope, variables) for slope in slopes]
    squares, rest = [], at_origin(quadratic, variables)
    for i, name in enumerate(variables):
        pivot, later = matrix[i][i], [j for j in range(i + 1, len(variables)) if matrix[i][j]]
        if pivot < 0 or (not pivot and later):
            return None
        if not pivot:
            rest += 2 * linear[i] * symbol(name)
            continue
        base = sum((matrix[i][j] / pivot * symbol(variables[j]) for j in later), symbol(name))
        squares.append(Square(number(pivot), base + 1 / pivot * linear[i]))
        rest -= 1 / pivot * linear[i] ** 2
        for j in later:
            share = matrix[i][j] / pivot
            linear[j] -= share * linear[i]
            for k in later:
                matrix[j][k] -= share * matrix[i][k]
    return squares, rest


@dataclass(frozen=True)
class Form:
    """What is known of expressions in some variables, while every symbol keeps to its range."""

    variables: Sequence[str]
    ranges: Ranges

    def sign(self, expr: Expr) -> int:
        """1 if it is never negative, -1 if it is never positive, and otherwise 0."""
        low, high = extent(expr, self.ranges) if expr.symbols else (expr.value, expr.value)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def squares(self, expr: Expr) -> tuple[list[Square], list[Summand]]:
        """As many squares as can be found, and the terms that are left."""
        squares, rest = [], []
        groups: dict[Expr, list[Summand]] = {}
        for term in terms_of(expr, self.variables):
            degree = degree_in(term.body, self.variables)
            if degree == 1 or (degree == 2 and self.sign(term.weight) > 0):
                groups.setdefault(term.weight if degree == 2 else ONE, []).append(term)
            else:
                rest.append(term)
        for weight, group in groups.items():
            plain = all(term.body.op == "pow" and term.factor > 0 for term in group)
            unweighted = total(term._replace(weight=ONE) if weight is not ONE else term for term in group)
            if plain or not (done := _completed(unweighted, self.variables)):
                rest += group
            else:
                squares += [Square(weight * square.weight, square.base) for square in done[0]]
                rest += terms_of(weight * done[1], self.variables)
        left = []
        for term in rest:
            body, weight = term.body, term.factor * term.weight
            if body.op == "pow" and body.value % 2 == 0 and self.sign(weight) > 0:
                squares.append(Square(weight, body.args[0] ** int(body.value / 2)))
            else:
                left.append(term)
        return squares, terms_of(total(left), self.variables)

    def is_convex(self, expr: Expr) -> bool:
        """By the rules of composition. It may say no of a function that is."""
        squares, rest = self.squares(expr)
        return all(self._has_convex_size(square.base) for square in squares) and all(
            term.body is ONE or self._bends(term.body, self.sign(term.factor * term.weight)) for term in rest
        )

    def _has_convex_size(self, expr: Expr) -> bool:
        if degree_in(expr, self.variables) <= 1:
            return True
        if expr.op == "pow":
            return self._has_convex_size(expr.args[0])
        return (sign := self.sign(expr)) != 0 and self.is_convex(sign * expr)

    def _bends(self, body: Expr, sign: int) -> bool:
        """Whether `sign * body` is convex. A sign of 0 stands for either."""
        if degree_in(body, self.variables) <= 1:
            return True
        if not sign:
            return False
        if body.op == "mul":
            return sign > 0 and any(self._is_convex_product(*pair) for pair in (body.args, body.args[::-1]))
        inner = body.args[0]
        if body.op == "pow":
            return (sign > 0 if body.value % 2 == 0 else self.sign(inner) == sign) and self._has_convex_size(
                inner
            )
        if body.name == "sqrt" and sign > 0:
            squares, rest = self.squares(inner)
            return all(self._has_convex_size(square.base) for square in squares) and all(
                term.body is ONE and self.sign(term.expr) > 0 for term in rest
            )
        if body.name == "recip":
            return self.sign(inner) == sign and self.is_convex(-sign * inner)
        if body.name in ("sqrt", "log"):
            return self.is_convex(-inner) if sign < 0 else self._is_log_convex(inner)
        if body.name == "exp" and (power := self._as_power(inner)):
            exponent, base = power
            if 0 < exponent < 1:
                return sign < 0 and self.is_convex(-base)
            if exponent >= 1:
                return sign > 0 and degree_in(base, self.variables) <= 1
        return body.name == "exp" and sign > 0 and self.is_convex(inner)

    def _as_power(self, logarithm: Expr) -> tuple[Fraction, Expr] | None:
        """The c and the a of c*log(a)."""
        match terms_of(logarithm, self.variables):
            case [Summand(factor, weight, body)] if weight is ONE and _is_call(body, "log"):
                return factor, body.args[0]
        return None

    def _is_convex_product(self, first: Expr, second: Expr) -> bool:
        """A square over something concave and positive, or a*log(a) or a*sqrt(a) of an affine a."""
        if _is_call(second, "recip"):
            divisor, (squares, rest) = second.args[0], self.squares(first)
            return (
                not rest
                and all(self._has_convex_size(square.base) for square in squares)
                and self.sign(divisor) > 0
                and self.is_convex(-divisor)
            )
        if not _is_call(second, "log", "sqrt") or degree_in(first, self.variables) > 1:
            return False
        match terms_of(second.args[0], self.variables):
            case [Summand(factor, weight, body)] if body is first:
                return self.sign(factor * weight) > 0
        return second.args[0] is first

    def _is_log_convex(self, expr: Expr) -> bool:
        """A sum of exponentials of convex terms and constants, none of them negative."""
        return all(
            self.sign(term.factor * term.weight) > 0
            and (term.body is ONE or (_is_call(term.body, "exp") and self.is_convex(term.body.args[0])))
            for term in terms_of(expr, self.variables)
        )
