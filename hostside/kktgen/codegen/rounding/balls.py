"""Turn an expression into float operations, together with operations that bound their error.

This is running error analysis, done at generation so that most of it folds into constants.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from fractions import Fraction

from kktgen.codegen.rounding.operations import Graph, Op, ordered
from kktgen.codegen.rounding.scales import power_of_two
from kktgen.codegen.rounding.stated import stated
from kktgen.errors import LimitError
from kktgen.problem.expr import Expr, nodes

ROUNDOFF = 1.01 * stated("kkt_base.h", "ROUNDOFF")
"""One rounding. The margin covers the rounding of the bounds themselves, and second-order terms."""

_SLIGHT = 0.25
_TINY = Fraction(1, 2**64)
"""A factor under this share may underflow with what it multiplies."""

Form = dict[Op, float]
"""A sum of positive multiples of operations that are never negative."""


class Mode(Enum):
    """How an error bound is computed. Each is sound; the later ones are sharper and slower."""

    STATIC = 0
    """From the largest magnitudes over the whole region, so nothing is left to do at run time."""
    LINEAR = 1
    """From a linear function of the inputs' magnitudes that covers each magnitude in the region."""
    COARSE = 2
    """From the same expression with every term made positive."""
    FINE = 3
    """From the magnitudes of the actual operands."""


@dataclass(frozen=True)
class Ball:
    """The value `factor * op`. Constant factors are carried along, and applied only in sums."""

    op: Op
    factor: Fraction
    size: Form
    """At least the magnitude of `op`."""
    error: Form
    """At least the error of `op`."""


def _sum(*terms: tuple[float, Form]) -> Form:
    total: Form = {}
    for weight, form in terms:
        for atom, value in form.items() if weight else ():
            total[atom] = total.get(atom, 0.0) + weight * value
    return total


def widest(*forms: Form) -> Form:
    """At least each of the forms."""
    total: Form = {}
    for form in forms:
        for atom, value in form.items():
            total[atom] = max(total.get(atom, 0.0), value)
    return total


def _is_power_of_two(value: Fraction) -> bool:
    return (abs(value.numerator) * value.denominator).bit_count() == 1


def misstated(value: Fraction) -> float:
    """The relative error of the nearest float32, with the margin of ROUNDOFF."""
    mantissa = math.frexp(value)[0] * 2**24
    return 1.01 * abs(1 - round(mantissa) / mantissa) + 2.0**-52 * (value != float(value)) if value else 0.0


def _scale_of(value: Fraction) -> Fraction:
    """A power of two within a factor of two of the magnitude, at any size."""
    scale = Fraction(2) ** (abs(value.numerator).bit_length() - value.denominator.bit_length())
    return scale * power_of_two(float(abs(value) / scale))


class Lowering:
    """Lowers expressions whose symbols stand for the given balls."""

    def __init__(self, graph: Graph, mode: Mode, known: Mapping[Expr, Ball]) -> None:
        self.graph, self.mode, self.known = graph, mode, dict(known)
        self._ahead = mode in (Mode.STATIC, Mode.LINEAR)
        self._envelopes: dict[Op, Form] = {}
        for expr, ball in known.items() if mode is Mode.STATIC else ():
            folded = (
                (weight * atom.high, {graph.one: 1.0}) if atom.high < math.inf else (weight, {atom: 1.0})
                for atom, weight in ball.error.items()
            )
            self.known[expr] = replace(ball, error=_sum(*folded))

    def __call__(self, expr: Expr) -> Ball:
        if expr not in self.known:
            for node in nodes([expr]):
                if node not in self.known:
                    self.known[node] = self._lowered(node)
        return self.known[expr]

    def _lowered(self, node: Expr) -> Ball:
        if node.op == "number":
            return Ball(self.graph.one, node.value, {self.graph.one: 1.0}, {})
        a, b = self.known[node.args[0]], self.known[node.args[-1]]
        if node.op == "pow":
            return self._power(a, int(node.value))
        if node.op == "mul":
            return self._product(a, b)
        if node.op == "neg":
            return replace(a, factor=-a.factor)
        return self._total(a, b if node.op == "add" else replace(b, factor=-b.factor))

    def evaluated(self, form: Form) -> Op:
        """The operations for a form. Slight terms join the constant, and like ones share a weight."""
        graph = self.graph
        if least := form.get(graph.one):
            slight = {atom for atom, weight in form.items() if weight * atom.high <= _SLIGHT * least}
            total = least + sum(weight * atom.high for atom, weight in form.items() if atom in slight)
            form = {atom: weight for atom, weight in form.items() if atom not in slight} | {graph.one: total}
        groups: list[tuple[float, list[Op]]] = []
        for atom, weight in sorted(form.items(), key=lambda item: -item[1]):
            if atom is not graph.one:
                if not groups or weight < (0.8 if self.mode is Mode.FINE else 0.5) * groups[-1][0]:
                    groups.append((weight, []))
                groups[-1][1].append(atom)
        terms = [graph.bound(form[graph.one])] if graph.one in form else []
        for weight, atoms in groups:
            summed = functools.reduce(graph.add, atoms)
            terms.append(summed if weight == 1 else graph.mul(graph.bound(weight), summed))
        return functools.reduce(graph.add, terms) if terms else graph.constant(Fraction(0))

    def applied(self, ball: Ball, unit: Fraction) -> Ball:
        """The same value as a multiple of `unit`."""
        graph, ratio = self.graph, ball.factor / unit
        if ratio == 1:
            return ball
        weight = float(abs(ratio))
        rounding = misstated(ratio) + ROUNDOFF * (ball.op is not graph.one and not _is_power_of_two(ratio))
        op = graph.mul(graph.constant(ratio), ball.op)
        size = _sum((weight, self._size(ball)))
        # A tiny ratio's error bound is raised to a normal number, which covers its underflow.
        if 0 < abs(ratio) < _TINY:
            rounding += ROUNDOFF
        elif ball.op is not graph.one and (relative := self._relative(ball)) is not None:
            size = self._magnitude(op)
            return Ball(op, unit, size, _sum((relative + rounding, size)))
        return Ball(op, unit, size, _sum((weight, ball.error), (rounding, size)))

    def with_roundings(self, ball: Ball, count: int) -> Form:
        """The error after so many more roundings of the value."""
        return _sum((1, ball.error), (count * ROUNDOFF, self._size(ball)))

    def _magnitude(self, op: Op) -> Form:
        if self.mode is Mode.LINEAR:
            for inner in ordered([op], self._envelopes):
                self._envelopes[inner] = self._envelope(inner)
            return self._envelopes[op]
        return {self.graph.one: op.largest} if self.mode is Mode.STATIC else {self.graph.abs(op): 1.0}

    def _envelope(self, op: Op) -> Form:
        if op.kind == "mul":
            small, large = sorted(op.args, key=lambda arg: (arg.kind != "constant", arg.largest))
            return _sum((small.largest, self._envelopes[large]))
        if op.args:
            return _sum(*((1, self._envelopes[arg]) for arg in op.args))
        return {self.graph.abs(op): 1.0} if op.kind == "input" else {self.graph.one: op.largest}

    def _size(self, ball: Ball) -> Form:
        return self._magnitude(ball.op) if self._ahead else ball.size

    def _relative(self, ball: Ball) -> float | None:
        """The error as a share of the value, if it is known to be one."""
        if not ball.error:
            return 0.0
        if self._ahead or len(ball.error) > 1:
            return None
        return ball.error.get(self.graph.abs(ball.op))

    def _total(self, a: Ball, b: Ball) -> Ball:
        graph = self.graph
        if not a.factor or not b.factor:
            return b if not a.factor else a
        if a.op is b.op and a.factor == -b.factor and not (a.error or b.error):
            return Ball(graph.one, Fraction(0), {graph.one: 1.0}, {})
        if a.op is graph.one and b.op is graph.one:
            return replace(a, factor=a.factor + b.factor)
        if a.op is graph.one:
            a, b = b, a
        # The unit keeps the operations near 1, and spares a multiplication where it can.
        top = _scale_of(max(abs(a.factor), abs(b.factor)))
        free = [x.factor for x in (a, b) if x.op is not graph.one and _is_power_of_two(x.factor)]
        unit = next((factor for factor in free if 256 * abs(factor) >= top), top)
        if abs(a.factor) == abs(b.factor):
            unit = a.factor
        if a.factor == -unit:
            a, b = b, a
        minus = b.factor == -unit and b.op is not graph.one
        a, b = self.applied(a, unit), self.applied(b, -unit if minus else unit)
        op = (graph.sub if minus else graph.add)(a.op, b.op)
        # Where both terms bring their magnitudes already, those bound the sum at no further cost.
        shared = not self._ahead and bool(a.error or b.error)
        if shared and self.mode is Mode.FINE:
            shared = len(a.size) + len(b.size) > 2 and all(x.size.keys() <= x.error.keys() for x in (a, b))
        size = _sum((1, a.size), (1, b.size)) if shared else self._magnitude(op)
        return Ball(op, unit, size, _sum((1, a.error), (1, b.error), (ROUNDOFF, size)))

    def _power(self, a: Ball, exponent: int) -> Ball:
        if exponent == 1:
            return a
        half = self._power(a, exponent // 2)
        square = self._product(half, half)
        return self._product(square, a) if exponent % 2 else square

    def _product(self, a: Ball, b: Ball) -> Ball:
        graph, factor = self.graph, a.factor * b.factor
        if a.op is graph.one or b.op is graph.one or not factor:
            return replace(b if a.op is graph.one or not b.factor else a, factor=factor)
        op = graph.mul(a.op, b.op)
        size = self._magnitude(op)
        if self._ahead:
            error = _sum((b.op.largest, a.error), (a.op.largest, b.error), (ROUNDOFF, size))
            return Ball(op, factor, size, error)
        shares = self._relative(a), self._relative(b)
        if self.mode is Mode.COARSE and None in shares:
            (a_size, a_share), (b_size, b_share) = self._coarse(a), self._coarse(b)
            size = {graph.mul(a_size, b_size): 1.0}
            return Ball(op, factor, size, _sum((a_share + b_share + ROUNDOFF, size)))
        error = _sum((ROUNDOFF + sum(share or 0.0 for share in shares), size))
        a_size, b_size = graph.abs(a.op), graph.abs(b.op)
        if shares == (None, None):
            (a_error, a_weight), (b_error, b_weight) = self._gathered(a.error), self._gathered(b.error)
            b_reach = graph.add(b_size, self.evaluated({b_error: b_weight}))
            if a.op is b.op and a.error == b.error:
                spread = {graph.mul(graph.add(a_size, b_reach), a_error): a_weight}
            else:
                spread = _sum(
                    (b_weight, {graph.mul(a_size, b_error): 1}), (a_weight, {graph.mul(b_reach, a_error): 1})
                )
            return Ball(op, factor, size, _sum((1, error), (1, spread)))
        if None in shares:
            loose, other = (a, b_size) if shares[0] is None else (b, a_size)
            gathered, weight = self._gathered(loose.error)
            error = _sum((1, error), (weight, {graph.mul(other, gathered): 1}))
        return Ball(op, factor, size, error)

    def _gathered(self, form: Form) -> tuple[Op, float]:
        """A form as one operation and a weight."""
        weight = min(form.values()) if len(form) == 1 else 1.0
        if len(form) > 1 and min(form.values()) >= 0.8 * max(form.values()):
            weight = max(form.values())
        scaled = {atom: value / weight for atom, value in form.items()}
        return self.graph.one if scaled == {self.graph.one: 1.0} else self.evaluated(scaled), weight

    def _coarse(self, ball: Ball) -> tuple[Op, float]:
        """A magnitude that is at least the value's and the true one's, and the error as a share of it."""
        if (relative := self._relative(ball)) is not None:
            return self.graph.abs(ball.op), relative
        shares = [ball.error.get(atom, 0.0) / weight for atom, weight in ball.size.items() if weight]
        share = max([*shares, 3 * ROUNDOFF])
        extra = {atom: weight / share for atom, weight in ball.error.items() if atom not in ball.size}
        return self.evaluated(_sum((1, ball.size), (1, extra))), share


def unit_for(balls: list[Ball]) -> Fraction:
    """A power of two that brings the largest of these values near 1."""
    return _scale_of(max(abs(ball.factor) for ball in balls) or Fraction(1))


def coefficient_unit(balls: list[Ball], reach: float, unit: Fraction) -> Fraction:
    """The unit of a polynomial's coefficients, whose variable goes up to `reach`: as a rule the one given.

    Where a variable can be far above its scale, a coefficient that underflows may still decide the roots.
    """
    least = min((abs(ball.factor) for ball in balls if ball.factor), default=unit)
    if least >= unit * _TINY or (len(balls) - 1) * math.log2(max(reach, 1.0)) <= 20:
        return unit
    if least < unit * _TINY**3:
        raise LimitError("the variables differ too much in size for single precision. Choose other units")
    ratio = _scale_of(unit / least)
    return _scale_of(unit) / 2 ** (ratio.numerator.bit_length() // 2)


def input_ball(graph: Graph, op: Op, factor: Fraction, error: Form | None = None) -> Ball:
    return Ball(op, factor, {graph.abs(op): 1.0}, error or {})
