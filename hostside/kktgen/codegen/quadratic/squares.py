"""Completing the squares in the cost, from the last node to the first.

Along a horizon this is the Riccati recursion, with held moves and slacks as further states. For a static
problem it is Cholesky's method. Terms that hold a given value are set aside and not carried along, so the
result grows linearly with the horizon even where every step has parameters of its own.
"""

from __future__ import annotations

import decimal
import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import TypeAlias

from kktgen.codegen.quadratic.forms import NodeProgram, NotQuadraticError, node_program
from kktgen.problem import Problem

DIGITS = decimal.Context(prec=70)
"""So many that a zero pivot is told from a small one, and that every platform gets the same tables."""
_ZERO = Decimal("1e-45")
"""Below this share of the terms that made it, a pivot or a weight is rounding."""

Terms: TypeAlias = dict[int, Decimal]


@dataclass(frozen=True)
class Squares:
    """The cost is half the sum of w^2, plus each given value times its price.

    A variable is the sum of its terms, plus its w over the root of its pivot.
    """

    program: NodeProgram
    terms: list[Terms]
    """Of each node."""
    pivots: dict[int, Decimal]
    """By a variable's node. Where it is zero, 1 stands in its place."""
    curvatures: dict[int, float]
    """The pivots as the cost alone gives them."""
    prices: list[Terms]
    """For each given value, and then for the centre of each stiffened variable."""
    stiffness: Mapping[int, float]


def _decimal(value: Fraction) -> Decimal:
    return Decimal(value.numerator) / value.denominator


class _Elimination:
    """The cost is z'Qz/2 in the nodes that are left, plus the priced terms."""

    def __init__(self, program: NodeProgram, stiffness: Mapping[int, float]) -> None:
        self.q: list[Terms] = [defaultdict(Decimal) for _ in program.nodes]
        self.prices: list[Terms] = [defaultdict(Decimal) for _ in range(len(program.given) + len(stiffness))]
        for (a, b), value in program.cost.items():
            if a < 0:
                self.prices[~a][b] += _decimal(value)
            else:
                self.q[a][b] += _decimal(value)
                self.q[b][a] += _decimal(value)
        self.peak = [abs(row.get(i, Decimal())) for i, row in enumerate(self.q)]
        for g, (i, weight) in enumerate(stiffness.items(), len(program.given)):
            self.prices[g] |= {i: -Decimal(weight), ~g: Decimal(weight) / 2}

    def take(self, i: int) -> tuple[Decimal, Terms]:
        """Removes a node from Q. Returns its own entry, and its couplings."""
        row = self.q[i]
        own = row.pop(i, Decimal())
        for j in row:
            del self.q[j][i]
        return own, {j: value for j, value in row.items() if value}

    def add_product(self, left: Terms, right: Terms) -> None:
        """The cost gains the product of two sums of nodes."""
        for j, a in left.items():
            row = self.q[j]
            for k, b in right.items():
                value = a * b
                row[k] += value
                self.q[k][j] += value
            if j in right:
                self.peak[j] = max(self.peak[j], abs(a * right[j]), abs(row[j]))

    def substitute(self, i: int, terms: Terms) -> None:
        own, couplings = self.take(i)
        if not own and not couplings:
            return
        moving = {j: value for j, value in terms.items() if j >= 0}
        half = {j: couplings.get(j, 0) + own * moving.get(j, 0) / 2 for j in {**couplings, **moving}}
        self.add_product(moving, half)
        for g in terms.keys() - moving.keys():
            price = self.prices[~g]
            for j, value in couplings.items():
                price[j] += terms[g] * value
            for j, value in terms.items():
                price[j] += terms[g] * own * value / (1 if j >= 0 else 2)

    def complete(self, i: int, stiffness: float) -> tuple[Decimal, Terms]:
        """A variable's pivot without its stiffness, and its feedback."""
        own, couplings = self.take(i)
        if abs(own) <= _ZERO * self.peak[i]:
            own = Decimal()
            if any(value**2 > _ZERO * self.peak[i] * self.peak[j] for j, value in couplings.items()):
                raise NotQuadraticError
            return own, {}
        if own < 0:
            raise NotQuadraticError
        couplings = {j: v for j, v in couplings.items() if v**2 > _ZERO**2 * self.peak[i] * self.peak[j]}
        feedback = {j: -value / (own + Decimal(stiffness)) for j, value in couplings.items()}
        self.add_product(feedback, {j: value / 2 for j, value in couplings.items()})
        return own, feedback


def completed(program: NodeProgram, stiffness: Mapping[int, float]) -> Squares:
    """With `stiffness*(variable - centre)^2/2` added for some variables. Raises NotQuadraticError."""
    terms: list[Terms] = []
    pivots, curvatures = {}, {}
    with decimal.localcontext(DIGITS):
        cost = _Elimination(program, stiffness)
        for i, node in reversed(list(enumerate(program.nodes))):
            if node.terms is None:
                own, feedback = cost.complete(i, stiffness.get(i, 0.0))
                pivots[i], curvatures[i] = own + Decimal(stiffness.get(i, 0.0)) or Decimal(1), float(own)
                terms.append(feedback)
            else:
                terms.append({key: _decimal(value) for key, value in node.terms.items()})
                cost.substitute(i, terms[-1])
    prices = [{key: value for key, value in price.items() if value} for price in cost.prices]
    return Squares(program, terms[::-1], pivots, curvatures, prices, stiffness)


_known: weakref.WeakKeyDictionary[Problem, Squares | None] = weakref.WeakKeyDictionary()


def squares_of(problem: Problem) -> Squares | None:
    """None unless the problem is a convex quadratic program with constant matrices."""
    if problem not in _known:
        try:
            _known[problem] = completed(node_program(problem), {})
        except NotQuadraticError:
            _known[problem] = None
    return _known[problem]


def suits(problem: Problem) -> bool:
    """Whether the Hessian is constant and positive semidefinite, and each constraint's gradient constant."""
    return not problem.listed and squares_of(problem) is not None
