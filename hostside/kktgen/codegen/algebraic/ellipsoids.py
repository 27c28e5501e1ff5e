"""The constraints that firmware/solver/algebraic/kkt_nearest.h can solve for by themselves.

Each is an ellipsoid whose axes are the variables, under a cost that is a weighted squared distance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.routes.assessment import Preparation, known_inputs
from kktgen.codegen.rounding.balls import Lowering, Mode
from kktgen.codegen.rounding.operations import Graph, Op
from kktgen.offline.rings import Poly, exact, fraction, names_in
from kktgen.problem.expr import Expr

_LEAST_SHARE = 0.01
"""Of the sampled optima. An ellipsoid that holds fewer is not worth its flash."""
_MOST_UNEVEN = 2**20
"""The most that stretches or stiffnesses may differ, so that single precision has room for them."""


@dataclass(frozen=True)
class Ellipsoid:
    row: int
    side: int
    """1 where the point must be inside it, -1 outside, and 0 on it."""
    axes: tuple[tuple[Fraction, Fraction], ...]
    """The stretch and the stiffness of each variable, as in `kkt_axis`."""
    values: dict[str, Op]
    """The operation for each midpoint in the C struct `kkt_site`."""
    errors: dict[str, Op]
    """The same for the radii."""


def _squares(program: Formulation, expr: Expr) -> tuple[list[Fraction], list[Poly], Poly] | None:
    """As a sum of constant weights times (variable - centre)^2, and a rest in the parameters alone."""
    ring = program.ring
    rest, weights, centres = ring.expanded(program.in_parameters([expr])[0]), [], []
    for name in program.variables:
        slope = rest.derivative(name)
        if not (bend := slope.derivative(name)).is_constant():
            return None
        weights.append(Fraction(0) if bend.is_zero() else fraction(bend.leading_coefficient()) / 2)
        centres.append(-slope.subs({name: 0}) / exact(2 * weights[-1] or 1))
        if not names_in(centres[-1]).isdisjoint(program.variables) or (bend.is_zero() and slope != 0):
            return None
        rest = rest.subs({name: 0}) - centres[-1] ** 2 * exact(weights[-1])
    return weights, centres, rest


def _ellipsoid(program: Formulation, frame: Frame, prepared: Preparation, row: int) -> Ellipsoid | None:
    constraint = _squares(program, program.rows[row].expr)
    if not constraint or not (cost := _squares(program, program.cost)):
        return None
    (weights, goals, _), (bends, centres, rest) = cost, constraint
    if min(weights) <= 0 or min(bends) * max(bends) < 0 or not any(bends):
        return None
    scales = [frame.scales[name] for name in program.variables]
    unit = max((bend * scale**2 for bend, scale in zip(bends, scales, strict=True)), key=abs)
    softest = min(weight / abs(bend) for weight, bend in zip(weights, bends, strict=True) if bend)
    axes, polynomials = [], {"square": (-rest, unit)}
    for i, (bend, scale) in enumerate(zip(bends, scales, strict=True)):
        # A variable that the constraint lacks stays at its goal, which then serves as its centre.
        axes.append((bend * scale**2 / unit, weights[i] / abs(bend) / softest if bend else Fraction(2)))
        centre = centres[i] if bend else goals[i]
        polynomials |= {f"centre[{i}]": (centre, scale), f"goal[{i}]": (goals[i] - centre, scale)}
    if any(0 < stretch * _MOST_UNEVEN < 1 or stiffness > _MOST_UNEVEN for stretch, stiffness in axes):
        return None
    graph = Graph()
    lower = Lowering(graph, Mode.FINE, known_inputs(program, frame, prepared, graph))
    balls = {
        place: lower.applied(lower(program.ring.written(polynomial)), scale)
        for place, (polynomial, scale) in polynomials.items()
    }
    return Ellipsoid(
        row,
        0 if program.rows[row].equality else 1 if unit > 0 else -1,
        tuple(axes),
        {f"{place}.mid": ball.op for place, ball in balls.items()},
        {f"{place}.rad": lower.evaluated(ball.error) for place, ball in balls.items()},
    )


def ellipsoids_of(
    program: Formulation, frame: Frame, prepared: Preparation, actives: Sequence[frozenset[int]]
) -> tuple[Ellipsoid, ...]:
    """`actives` has the active set of each sampled optimum."""
    rows = [
        r for r in range(len(program.rows)) if actives.count(frozenset({r})) > _LEAST_SHARE * len(actives)
    ]
    return () if frame.heavy else tuple(filter(None, (_ellipsoid(program, frame, prepared, r) for r in rows)))
