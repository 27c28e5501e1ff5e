"""What is computed once for a solve, and once for each candidate: gates, constraints and the cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Values
from kktgen.codegen.rounding.balls import ROUNDOFF, Ball, Lowering, Mode, input_ball, misstated, unit_for
from kktgen.codegen.rounding.operations import Graph, Op, ordered, run
from kktgen.codegen.rounding.scales import coarse
from kktgen.problem.expr import ZERO, Expr, derivatives, evaluate, nodes, symbol
from kktgen.results import Floats

_GATE_ROUNDINGS = 2
"""A gate allows for so many of each parameter and of its range, so a state that rides its limit passes."""
_TIE_SHARE = 2.0**-37
"""Of the cost's swing. Two such errors and the gap that they hide stay under the documented 1e-10."""
COST_SHARE = 2.0**-14
"""The relative error that the runtime allows the reported cost."""
_LARGEST_OFFSET = 2**60
"""In units of the cost, so that it cannot overflow."""
_LOSS = 2
"""A cheaper error bound is taken if it is, nearly everywhere, at most this much wider than the sharpest."""
_ROUGH_LOSS = 2**9
"""The same for a rough bound. Where that leaves a doubt, pivoting asks for the sharp one."""
_ROUGH_COST_LOSS = 2**4
"""The same for the cost, where a rough bound must still show that it is good enough to report."""
_SHORTER = 4
"""Written forms share their steps with each other, so an expanded one must be this much shorter."""
_USUAL_RADIUS = 2.0**-18
"""Of a candidate, beside its size."""


@dataclass(frozen=True)
class Test:
    """A constraint's value and the bound on its error."""

    value: Op
    error: Op
    equality: bool
    negated: bool


@dataclass(frozen=True)
class Range:
    """An expression, and the constraints that limit it, each with its row."""

    value: Op
    error: Op
    rough: Op
    """A wider bound that takes less time."""
    unit: Fraction
    """The expression as it was written is the value times this."""
    low: tuple[Fraction, int] | None = None
    high: tuple[Fraction, int] | None = None


@dataclass(frozen=True)
class Preparation:
    """The entries of `p`: the scaled parameters, then the derived ones and any offset, with their errors."""

    stored: tuple[Op, ...]
    """From the first derived one on."""
    factors: dict[str, Fraction]
    gates: tuple[Test, ...]
    conflicts: tuple[tuple[Test, ...], ...]
    """The excess of each, and then its signs."""
    offset_scale: Fraction
    """The unit of the offset. 0 if there is none."""


@dataclass(frozen=True)
class Assessment:
    ranges: tuple[Range, ...]
    gradient: tuple[Ball, ...]
    """Of the cost. The error of each is a single operation."""
    rough_gradient: tuple[Op, ...]
    """Wider bounds on those errors."""
    cost: Op
    cost_error: Op
    rough_cost_error: Op
    cost_scale: Fraction
    tie: float
    """A cost that is known to within this may tie with another, however small both are."""
    cost_floor: float
    """The reported cost may be off by this, beside its relative error."""
    wander: float
    """How far the error of the gradient could move an optimizer at worst, as a share of its size."""
    cancels: bool
    """At some samples, or between them, single precision cannot state the cost so well."""


def _parameter_balls(
    program: Formulation, frame: Frame, graph: Graph, roundings: int = 0
) -> dict[Expr, Ball]:
    known = {}
    for i, (name, given) in enumerate(zip(program.parameters, program.problem.parameters, strict=True)):
        low, high = (float(end / frame.scales[name]) for end in given.served)
        op = graph.input(f"p[{i}]", low, high)
        error = dict.fromkeys((graph.abs(op), graph.one), roundings * ROUNDOFF) if roundings else {}
        known[symbol(name)] = input_ball(graph, op, frame.scales[name], error)
    return known


def _test(lower: Lowering, expr: Expr, equality: bool) -> Test:
    ball = lower(expr)
    value = ball.op if ball.factor else lower.graph.constant(Fraction(0))
    return Test(value, lower.evaluated(ball.error), equality, ball.factor < 0)


def prepare(program: Formulation, frame: Frame) -> Preparation:
    graph = Graph()
    lower = Lowering(graph, Mode.FINE, _parameter_balls(program, frame, graph))
    balls = {name: lower(expr) for name, expr in program.derived.items()}
    offsets = [] if program.offset is ZERO else [lower(program.offset)]
    offsets = [lower.applied(ball, unit_for([ball])) for ball in offsets]
    stored = [op for ball in (*balls.values(), *offsets) for op in (ball.op, lower.evaluated(ball.error))]
    lenient = Lowering(graph, Mode.FINE, _parameter_balls(program, frame, graph, _GATE_ROUNDINGS))
    gates = tuple(_test(lenient, gate.expr, gate.equality) for gate in program.gates)
    conflicts = tuple(
        (_test(lenient, conflict.excess, False), *(_test(lower, sign, False) for sign in conflict.signs))
        for conflict in frame.conflicts
    )
    factors = {name: ball.factor for name, ball in balls.items()}
    return Preparation(
        tuple(stored), factors, gates, conflicts, offsets[0].factor if offsets else Fraction(0)
    )


def known_inputs(program: Formulation, frame: Frame, prepared: Preparation, graph: Graph) -> dict[Expr, Ball]:
    """The parameters, given and derived, as the routes read them."""
    known = _parameter_balls(program, frame, graph)
    for j, (name, factor) in enumerate(prepared.factors.items()):
        value, error = (
            graph.input(f"p[{len(program.parameters) + k}]", prepared.stored[k].low, prepared.stored[k].high)
            for k in (2 * j, 2 * j + 1)
        )
        known[symbol(name)] = input_ball(graph, value, factor, {error: 1.0})
    return known


def sampled_inputs(
    program: Formulation, frame: Frame, prepared: Preparation, values: Values
) -> dict[str, Any]:
    inputs = {
        f"p[{i}]": values[name] / float(frame.scales[name]) for i, name in enumerate(program.parameters)
    }
    results: dict[Op, Any] = {}
    run(prepared.stored, results, inputs)
    return inputs | {f"p[{len(inputs) + k}]": results[op] for k, op in enumerate(prepared.stored)}


def variable_inputs(program: Formulation, frame: Frame, graph: Graph) -> dict[Expr, Ball]:
    """A candidate, as the functions that judge it read it."""
    radius = graph.input("rad", 0.0, math.inf)
    known = {}
    for name, (low, high) in zip(program.variables, frame.box, strict=True):
        scale = frame.scales[name]
        known[symbol(name)] = input_ball(
            graph, graph.input(name, low / scale, high / scale), scale, {radius: 1.0}
        )
    return known


def assess(program: Formulation, frame: Frame, prepared: Preparation, winners: Values) -> Assessment:
    """`winners` are optimal points, at which the modes of the error bounds are compared."""
    graph = Graph()
    known = known_inputs(program, frame, prepared, graph) | variable_inputs(program, frame, graph)
    scaled = {name: winners[name] / float(frame.scales[name]) for name in program.variables}
    radius = _USUAL_RADIUS * frame.size(winners)
    inputs = sampled_inputs(program, frame, prepared, winners) | scaled | {"rad": radius}
    lowerings = [Lowering(graph, mode, known) for mode in Mode]
    values: dict[Op, Any] = {}

    def bounded(expr: Expr, unit: Fraction | None = None, loss: float = _LOSS) -> Ball:
        balls = [lower.applied(lower(expr), unit or lower(expr).factor or Fraction(1)) for lower in lowerings]
        errors = [lower.evaluated(ball.error) for lower, ball in zip(lowerings, balls, strict=True)]
        run(errors, values, inputs)
        fit = [
            op for op in errors if len(radius) and np.mean(values[op] <= loss * values[errors[-1]]) >= 0.95
        ]
        error = min(fit or errors[-1:], key=lambda op: len(ordered([op], ordered([balls[-1].op]))))
        return input_ball(graph, balls[-1].op, balls[-1].factor, {error: 1.0})

    ranges = []
    for inner, limits in limited_expressions(program):
        ball = bounded(_shortest(program, inner))
        bounds = [*ball.error, *bounded(_shortest(program, inner), loss=_ROUGH_LOSS).error]
        ends = {
            "high" if upper == (ball.factor > 0) else "low": (limit / ball.factor, row)
            for upper, (limit, row) in limits.items()
        }
        if slip := max(misstated(edge) * float(abs(edge)) for edge, _ in ends.values()):
            bounds = [graph.add(error, graph.bound(slip)) for error in bounds]
        ranges.append(Range(ball.op, bounds[0], bounds[1], ball.factor, **ends))
    slopes = [_shortest(program, derivatives([program.cost], name)[0]) for name in program.variables]
    gradient = tuple(bounded(slope, loss=2 * _LOSS) for slope in slopes)
    rough = tuple(error for slope in slopes for error in bounded(slope, loss=_ROUGH_LOSS).error)
    scale = max(unit_for([lowerings[0](program.cost)]), prepared.offset_scale / _LARGEST_OFFSET)
    cost = bounded(program.cost, scale)
    (error,), (rough_cost,) = cost.error, bounded(program.cost, scale, _ROUGH_COST_LOSS).error
    swing = frame.swing / scale * (1 + 1e-9)
    exact: dict[Op, Any] = {}
    run([cost.op, error], exact, inputs | {"rad": 0 * radius})
    costs, errors = (exact[op] + 0 * radius for op in (cost.op, error))
    if share := float(prepared.offset_scale / scale):
        last = len(program.parameters) + len(prepared.stored) - 1
        costs, errors = costs + share * inputs[f"p[{last - 1}]"], errors + share * inputs[f"p[{last}]"]
    usual = min(float(1 / scale), float(np.median(np.abs(costs))) if len(costs) else 0.0) * (1 + 1e-9)
    floor = coarse(max(2.0**-28 * swing, 2.0**-21 * usual), up=False)
    crosses = costs.min(initial=0.0) < 0 < costs.max(initial=0.0)
    cancels = bool((errors > floor + (0 if crosses else COST_SHARE * np.abs(costs))).any())
    tie = coarse(_TIE_SHARE * swing, up=False)
    doubts = [values[next(iter(ball.error))] * float(abs(ball.factor)) + 0 * radius for ball in gradient]
    wander = _wander(program, frame, winners, np.array(doubts).T)
    return Assessment(
        tuple(ranges), gradient, rough, cost.op, error, rough_cost, scale, tie, floor, wander, cancels
    )


def _wander(program: Formulation, frame: Frame, winners: Values, doubts: Floats) -> float:
    """`doubts` has the errors of the gradient at each winner. Only where the cost is convex counts."""
    scales = np.array([float(frame.scales[name]) for name in program.variables])
    gradient = [derivatives([program.cost], name)[0] for name in program.variables]
    bends = evaluate([bend for name in program.variables for bend in derivatives(gradient, name)], winners)
    shape = len(doubts), len(scales), len(scales)
    hessians = np.array([bend + np.zeros(len(doubts)) for bend in bends]).T.reshape(shape) * np.outer(
        scales, scales
    )
    convex = np.isfinite(hessians).all(axis=(1, 2))
    convex[convex] = np.linalg.eigvalsh(hessians[convex])[:, 0] > 0
    moves = np.abs(np.linalg.pinv(hessians[convex], 1e-14)) @ (doubts * scales)[convex, :, None]
    return float((moves.max(axis=(1, 2), initial=0.0) / frame.size(winners)[convex]).max(initial=0.0))


def _shortest(program: Formulation, expr: Expr) -> Expr:
    """Multiplied out if it is linear and that is far shorter, as over a long horizon with few moves.

    Each step of a prediction adds to the bound on the rounding error, which the short form is spared.
    """
    if expr.degree > 1:
        return expr
    short = program.ring.written(program.ring.expanded(expr))
    return short if _SHORTER * len(nodes([short])) < len(nodes([expr])) else expr


def split_limit(expr: Expr) -> tuple[Expr, Fraction, bool]:
    """A constraint `expr <= 0` as an expression, its limit, and whether that is an upper one."""
    if expr.op == "neg":
        inner, limit, upper = split_limit(expr.args[0])
        return inner, limit, not upper
    if expr.op == "sub":
        left, right = expr.args
        if "number" in (left.op, right.op):
            return (left, right.value, True) if right.op == "number" else (right, left.value, False)
    return expr, Fraction(0), True


def limited_expressions(program: Formulation) -> list[tuple[Expr, dict[bool, tuple[Fraction, int]]]]:
    """Each limited expression, with at most one upper and one lower limit and their rows."""
    groups: list[tuple[Expr, dict[bool, tuple[Fraction, int]]]] = []
    for index, row in enumerate(program.rows):
        inner, limit, upper = split_limit(row.expr)
        ends = dict.fromkeys((True, False) if row.equality else (upper,), (limit, index))
        if own := next((own for expr, own in groups if expr is inner and own.keys().isdisjoint(ends)), None):
            own |= ends
        else:
            groups.append((inner, ends))
    return groups
