"""The signs of the Lagrange multipliers, for problems in which a KKT point is the global minimum.

That is so when each active set has at most one critical point below the level, the constraints of
each can be solved for some variables, and the cost alone bounds the variables. In coordinates that
those constraints give, each face of the feasible orthant then has connected sublevel sets, and so
has the orthant (by Mayer and Vietoris, one constraint at a time). A KKT point is a local minimum,
hence a whole component of its sublevel set, and so all of it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.ring import fraction
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, determinant
from kktgen.codegen.algebraic.routes.assessment import Assessment, Preparation, known_inputs, variable_inputs
from kktgen.codegen.rounding.balls import Lowering, Mode, input_ball
from kktgen.codegen.rounding.operations import Graph, Op
from kktgen.problem.expr import ZERO, Expr, symbol


@dataclass(frozen=True)
class Multipliers:
    pulls: tuple[tuple[Op, Op], ...]
    """Each distinct multiplier, up to a factor, and its error."""
    uses: tuple[tuple[tuple[int, bool], ...], ...]
    """For each active inequality of each sub-variety: its pull, and whether that pulls when negative."""


def _pulls(program: Formulation, system: CriticalSystem) -> list[tuple[Expr, Fraction]] | None:
    """Minus each inequality's multiplier in the cost's gradient g0, g1, ..., as a term times a number."""
    if system.pivots is None:
        return None
    ring, rows = program.ring, [program.rows[index] for index in sorted(system.active)]
    slopes = [[ring.expanded(row.expr).derivative(name) for name in system.pivots] for row in rows]
    if not (whole := ring.constant(1) * determinant(slopes)).is_constant() or whole.is_zero():
        return None
    pulls = []
    for i, row in enumerate(rows):
        minors = [
            [[*own[:j], *own[j + 1 :]] for k, own in enumerate(slopes) if k != i] for j in range(len(rows))
        ]
        weights = [ring.constant((-1) ** (i + j)) * determinant(minor) for j, minor in enumerate(minors)]
        unit = next(weight for weight in weights if not weight.is_zero()).leading_coefficient()
        total = ZERO
        for weight, name in zip(weights, system.pivots, strict=True):
            total += ring.written(weight / unit, nested=True) * symbol("g" + name[1:])
        if not row.equality:
            pulls.append((total, fraction(unit / whole.leading_coefficient())))
    return pulls


def multipliers_of(
    program: Formulation,
    frame: Frame,
    prepared: Preparation,
    assessment: Assessment,
    systems: Sequence[CriticalSystem],
) -> Multipliers | None:
    """None if some active set cannot be solved for its pivots."""
    graph = Graph()
    known = known_inputs(program, frame, prepared, graph) | variable_inputs(program, frame, graph)
    for i, ball in enumerate(assessment.gradient):
        value, error = (
            graph.input(f"g[{i}].mid", ball.op.low, ball.op.high),
            graph.input(f"g[{i}].rad", 0, math.inf),
        )
        known[symbol(f"g{i}")] = input_ball(graph, value, ball.factor, {error: 1.0})
    lower = Lowering(graph, Mode.STATIC, known)
    distinct: dict[Op, tuple[int, Op]] = {}
    uses = []
    for system in systems:
        if (pulls := _pulls(program, system)) is None:
            return None
        own = []
        for pull, sign in pulls:
            ball = lower(pull)
            index, _ = distinct.setdefault(ball.op, (len(distinct), lower.evaluated(ball.error)))
            own.append((index, sign * ball.factor < 0))
        uses.append(tuple(own))
    return Multipliers(tuple((op, error) for op, (_, error) in distinct.items()), tuple(uses))
