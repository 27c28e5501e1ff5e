"""The problem as the shortcut sees it: forms with multipliers, and the rest of the cost.

A form is an expression that the constraints limit, or a quadratic that the cost squares. The multiplier of
a square w q^2 is 2 w q. Forms and the cost are counted in units that bring their slopes near 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Values
from kktgen.codegen.algebraic.routes.assessment import limited_expressions
from kktgen.codegen.rounding.scales import power_of_two
from kktgen.problem.expr import ZERO, Expr, derivatives, evaluate
from kktgen.results import Floats


@dataclass(frozen=True)
class ShortcutForm:
    expr: Expr
    linear: bool
    rows: tuple[int, ...] = ()
    """The constraints that limit it."""
    low: Fraction | None = None
    high: Fraction | None = None
    give: Fraction = Fraction(0)
    """Of a square: its value is this times its multiplier."""
    span: tuple[Fraction, Fraction] | None = None
    """Holds its value at every feasible point. With it the limit is taken as (e - low) (e - high) <= 0, which
    is the same constraint, but adds curvature to the Lagrangian."""


def _degree(program: Formulation, expr: Expr) -> int:
    count = len(program.variables)
    return max((int(sum(powers[:count])) for powers in program.ring.expanded(expr).monoms()), default=0)


def _split_cost(program: Formulation) -> tuple[Expr, dict[Expr, Fraction]] | None:
    """A quadratic, and the quadratics whose squares are added to it with these positive weights."""
    rest, squares, due = ZERO, dict[Expr, Fraction](), [(program.cost, Fraction(1))]
    while due:
        node, weight = due.pop()
        if _degree(program, node) <= 2:
            rest += weight * node
            continue
        a, b = node.args[0], node.args[-1]
        if node.op in ("add", "sub"):
            due += [(a, weight), (b, weight if node.op == "add" else -weight)]
        elif node.op == "neg":
            due.append((a, -weight))
        elif node.op == "mul" and "number" in (a.op, b.op):
            due.append((b, weight * a.value) if a.op == "number" else (a, weight * b.value))
        elif a is b and node.value % 2 == 0 and weight > 0 and _degree(program, node) == 4:
            root = a if node.op == "mul" else a ** (int(node.value) // 2)
            squares[root] = squares.get(root, Fraction(0)) + weight
        else:
            return None
    return rest, squares


def gradient(program: Formulation, frame: Frame, expr: Expr) -> list[Expr]:
    """In the scaled variables."""
    return [derivatives([expr], name)[0] * frame.scales[name] for name in program.variables]


def sampled(exprs: Sequence[Expr], points: Values, *shape: int) -> Floats:
    """By point, and then in this shape."""
    count = len(next(iter(points.values())))
    columns = [value + np.zeros(count) for value in evaluate(exprs, points)]
    return np.array(columns).T.reshape(count, *shape)


def _unit(exprs: Sequence[Expr], points: Values) -> Fraction:
    size = float(np.median(np.abs(sampled(exprs, points, len(exprs))).max(axis=1)))
    return power_of_two(size * (1 + 1e-9) if np.isfinite(size) else 0.0)


def forms_of(
    program: Formulation, frame: Frame, winners: Values, unique: bool
) -> tuple[list[ShortcutForm], Expr] | None:
    """The limited forms and the squares, and the rest. All are quadratic unless the minimum is `unique`."""
    split = (program.cost, {}) if unique else _split_cost(program)
    if split is None or (not unique and any(_degree(program, row.expr) > 2 for row in program.rows)):
        return None
    rest, squares = split
    slopes = gradient(program, frame, rest)
    cost_unit = _unit([bend for slope in slopes for bend in gradient(program, frame, slope)], winners)
    forms = []
    for expr, limits in limited_expressions(program):
        unit = _unit(gradient(program, frame, expr), winners)
        rows = tuple(sorted({row for _, row in limits.values()}))
        low, high = (limits[upper][0] / unit if upper in limits else None for upper in (False, True))
        if low is not None and high is not None and low > high:
            return None
        forms.append(ShortcutForm(expr * (1 / unit), _degree(program, expr) <= 1, rows, low, high))
    for expr, weight in squares.items():
        unit = _unit(gradient(program, frame, expr), winners)
        forms.append(ShortcutForm(expr * (1 / unit), False, give=cost_unit / (2 * weight * unit**2)))
    return forms, rest * (1 / cost_unit)
