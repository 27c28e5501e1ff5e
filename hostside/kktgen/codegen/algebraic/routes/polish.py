"""The route that sharpens a blurred candidate by an interval Newton step on the equations as written.

An eliminant is ill-conditioned wherever two solutions share a coordinate, though each may be a simple
solution of the system.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from kktgen.codegen.algebraic.routes.cramer import newton_steps
from kktgen.codegen.algebraic.routes.drafts import Drafter
from kktgen.codegen.algebraic.routes.route import (
    POLISHABLE,
    SHARP,
    Flags,
    Level,
    Polynomial,
    Route,
    Trial,
    rate,
)
from kktgen.codegen.rounding.balls import Lowering, Mode, input_ball, unit_for, widest
from kktgen.problem.expr import nodes, symbol

_MOST_OPERATIONS = 930


def polish_route(member: Drafter) -> tuple[Route, Flags] | None:
    """The route, and the samples at which it would succeed. It reads the candidate as `w`."""
    program, system, graph, scales = member.program, member.system, member.graph, member.frame.scales
    unknowns = system.unknowns
    lines = next(newton_steps(program, system, {name: symbol("at_" + name) for name in unknowns}, {}), None)
    if lines is None or len(system.equations) > len(unknowns):
        return None
    if len(nodes(part for line in lines for part in line)) > _MOST_OPERATIONS:
        return None

    radius = graph.input("w->rad", 0.0, math.inf)
    known, inputs = dict(member.known), dict(member.trial.inputs)
    inputs[radius.name] = math.sqrt(POLISHABLE) * SHARP * member.trial.size
    for name in unknowns:
        ends = (end / scales[name] for end in member.frame.box[program.variables.index(name)])
        centre = graph.input(f"w->u[{program.variables.index(name)}]", *ends)
        known[symbol(name)] = input_ball(graph, centre, scales[name], {radius: 1.0})
        known[symbol("at_" + name)] = input_ball(graph, centre, scales[name])
        inputs[centre.name] = member.points[name] / float(scales[name])

    lower, levels, solved = Lowering(graph, Mode.FINE, known), [], dict(member.known)
    for depth, (name, (constant, slope)) in enumerate(zip(unknowns, lines, strict=True)):
        balls = [lower(constant), lower(slope * scales[name])]
        balls = [lower.applied(ball, unit_for(balls)) for ball in balls]
        errors = tuple(lower.evaluated(lower.with_roundings(ball, 1)) for ball in balls)
        polynomial = Polynomial(tuple(ball.op for ball in balls), errors, rising=False)
        levels.append(Level(name, (polynomial,), graph.sub(graph.constant(Fraction(0)), radius), radius))
        step, doubt = (
            graph.input(f"r{depth}->mid", -math.inf, math.inf),
            graph.input(f"r{depth}->rad", 0.0, math.inf),
        )
        lower.known[symbol("step_" + name)] = input_ball(graph, step, scales[name], {doubt: 1.0})
        solved[symbol(name)] = lower.applied(
            lower(symbol("at_" + name) + symbol("step_" + name)), scales[name]
        )
    lower = Lowering(graph, Mode.FINE, solved)
    for name, term in system.explicit:
        value = term.expr or program.ring.written(term.poly, nested=True)
        lower.known[symbol(name)] = lower.applied(lower(value), scales[name])
    found = [lower.known[symbol(name)] for name in program.variables]
    route = Route(
        tuple(levels), tuple(b.op for b in found), lower.evaluated(widest(*(b.error for b in found)))
    )
    everywhere = np.ones(len(member.trial.size), dtype=bool)
    trial = Trial(inputs, member.trial.size, everywhere, everywhere, {})
    return route, rate(route, [0 * trial.size] * len(levels), trial).blur < 1
