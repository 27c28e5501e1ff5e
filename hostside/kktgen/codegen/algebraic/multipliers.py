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

import numpy as np

from kktgen.codegen.algebraic.equations.frame import Frame, box_of
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Critical
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, determinant
from kktgen.codegen.algebraic.routes.assessment import Assessment, Preparation, known_inputs, variable_inputs
from kktgen.codegen.rounding.balls import Lowering, Mode, input_ball
from kktgen.codegen.rounding.operations import Graph, Op
from kktgen.offline.region.signs import has_no_point
from kktgen.offline.rings import Poly, fraction
from kktgen.problem.expr import ZERO, Expr, derivatives, evaluate, substitute, symbol

_PROOF_BUDGET = 200_000
"""Bernstein coefficients for one sub-variety: about a hundredth of a second's worth."""


@dataclass(frozen=True)
class Multipliers:
    rows: frozenset[int]
    """The constraints of which this is so. The solver pivots on them, and searches if others matter."""
    pulls: tuple[tuple[Op, Op], ...]
    """Each distinct multiplier, up to a factor, and its error."""
    uses: dict[frozenset[int], tuple[tuple[int, bool], ...]]
    """For each inequality of each active set: its pull, and whether that pulls when negative."""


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


def _never_pushes(program: Formulation, frame: Frame, system: CriticalSystem, points: Critical) -> bool:
    ring = program.ring
    if not (pulls := _pulls(program, system)):
        return False
    slopes = {"g" + name[1:]: derivatives([program.cost], name)[0] for name in program.variables}
    pushes = [
        -sign * pull for (_, sign), pull in zip(pulls, substitute([p for p, _ in pulls], slopes), strict=True)
    ]
    if np.logical_and.reduce([value >= 0 * points.cost for value in evaluate(pushes, points.values)]).any():
        return False
    terms = {name: ring.expanded(expr) for name, expr in program.derived.items()}

    def on_it(polynomial: Poly) -> Poly:
        for name, term in reversed(system.explicit):
            polynomial = ring.replaced(polynomial, {name: term.poly})
        return ring.replaced(polynomial, terms)

    ranges = {
        name: (float(given.served[0]), float(given.served[1]))
        for name, given in zip(program.parameters, program.problem.parameters, strict=True)
    }
    box = box_of(program, frame, system.active) if system.unknowns else frame.box
    ranges |= dict(zip(program.variables, box, strict=True))
    return has_no_point(
        [on_it(ring.expanded(push)) for push in pushes],
        [on_it(term.poly) for term in system.equations],
        ranges,
        _PROOF_BUDGET,
    )


def never_wins(
    program: Formulation, frame: Frame, systems: Sequence[CriticalSystem], critical: Sequence[Critical]
) -> list[bool]:
    """Whether each sub-variety is proved to have a negative multiplier all over, and so needs no code."""
    return [_never_pushes(program, frame, *pair) for pair in zip(systems, critical, strict=True)]


def pivoting_rows(
    program: Formulation, firm: frozenset[int], systems: Sequence[CriticalSystem], single: Sequence[bool]
) -> frozenset[int] | None:
    """As many constraints as keep each active set to one point that has pivots. None if the firm do not."""
    pairs = zip(systems, single, strict=True)
    unfit = [system.active for system, one in pairs if not one or _pulls(program, system) is None]
    if not systems or systems[0].active != firm or firm in unfit:
        return None
    rows = frozenset(range(len(program.rows)))
    while unfit := [active for active in unfit if active <= rows]:
        rows -= {max(sorted(rows - firm), key=lambda row: sum(row in active for active in unfit))}
    return rows


def multipliers_of(
    program: Formulation,
    frame: Frame,
    prepared: Preparation,
    assessment: Assessment,
    systems: Sequence[CriticalSystem],
    rows: frozenset[int],
) -> Multipliers:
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
    uses = {}
    for system in systems:
        if not system.active <= rows:
            continue
        own = []
        for pull, sign in _pulls(program, system) or ():
            ball = lower(pull)
            index, _ = distinct.setdefault(ball.op, (len(distinct), lower.evaluated(ball.error)))
            own.append((index, sign * ball.factor < 0))
        uses[system.active] = tuple(own)
    return Multipliers(rows, tuple((op, error) for op, (_, error) in distinct.items()), uses)
