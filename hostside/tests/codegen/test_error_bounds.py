"""The error bounds that the generator writes, run in single precision and held against exact values."""

import operator
import random
from fractions import Fraction

import numpy as np
import pytest

from kktgen.codegen.rounding.balls import Lowering, Mode, input_ball, unit_for
from kktgen.codegen.rounding.operations import Graph, ordered
from kktgen.problem.expr import nodes, number, symbol

EXPRESSIONS = 250
POINTS = 12
NUMBERS = [
    Fraction(text) for text in ["1", "2", "-1", "1/2", "3", "0.144", "-1/3", "1000", "0.0037", "-7.25"]
]
RANGES = [(-2.0, 2.0), (0.0, 1.5), (-64.0, 8.0), (1.0, 1.125)]


def expression(rng):
    """Later terms reuse earlier ones, as the states of a horizon do, and some nearly cancel."""
    terms = [symbol(name) for name in "xyz"]
    for _ in range(rng.randint(1, 10)):
        a, b, c = rng.choice(terms[-2:]), rng.choice(terms), number(rng.choice(NUMBERS))
        nearly = a * (1 + Fraction(1, 10 ** rng.randint(1, 8)))
        choices = [a + b, a - b, a * b, a * c, a + c, c - a, c * a + b, -a, a**2, a**3, (nearly + b) - a]
        terms.append(rng.choice([term for term in choices if term.degree <= 6]))
    return terms[-1]


@np.errstate(over="ignore")
def in_single(roots, inputs):
    values = {}
    for op in ordered(roots):
        if op.args:
            values[op] = getattr(operator, op.kind)(*(values[arg] for arg in op.args))
        else:
            values[op] = np.float32(inputs[op.name] if op.kind == "input" else float(op.value))
    return [float(values[root]) for root in roots]


def exactly(expr, point):
    values = {}
    for node in nodes([expr]):
        args = [values[arg] for arg in node.args]
        if node.op == "pow":
            values[node] = args[0] ** int(node.value)
        else:
            values[node] = getattr(operator, node.op)(*args) if args else point.get(node.name, node.value)
    return values[expr]


def shares_of_the_bound(seed, mode):
    """At each of some points, the true error over its bound. x is exact; y and z may lie in a ball."""
    rng, graph = random.Random(seed), Graph()
    expr, most = expression(rng), rng.choice((0.0, 1e-6, 1e-3, 1.0))
    radius = graph.input("rad", 0.0, rng.choice((most, np.inf)))
    ranges = {name: rng.choice(RANGES) for name in "xyz"}
    scales = {name: Fraction(2) ** rng.randint(-3, 3) for name in "xyz"}
    errors = {"x": None, "y": {radius: 1.0}, "z": rng.choice((None, {radius: 1.0}))}
    known = {
        symbol(name): input_ball(graph, graph.input(name, *ranges[name]), scales[name], errors[name])
        for name in "xyz"
    }
    lower = Lowering(graph, mode, known)
    ball = lower(expr)
    ball = lower.applied(ball, rng.choice((ball.factor or Fraction(1), unit_for([ball]))))
    bound = lower.evaluated(ball.error)
    for _ in range(POINTS):
        inputs, truth = {"rad": np.float32(most * rng.choice((0, 0.01, 0.5)))}, {}
        for name, (low, high) in ranges.items():
            inside = rng.uniform(low, high)
            mid = rng.choice((inside, inside, low, high, min(max(inside / 1000, low), high)))
            inputs[name] = np.float32(mid)
            slip = Fraction(float(inputs["rad"])) * rng.choice((-1, 1)) if errors[name] else 0
            true = Fraction(float(inputs[name])) + slip
            truth[name] = min(max(true, Fraction(low)), Fraction(high)) * scales[name]
        value, allowed = in_single([ball.op, bound], inputs)
        error = abs(Fraction(value) - exactly(expr, truth) / ball.factor)
        # The 1% in a rounding covers the rounding of a bound, but an input's radius comes without it.
        yield float(error) / allowed / (1 + 2**-19) if allowed else np.inf if error else 0.0


@pytest.mark.parametrize("mode", Mode, ids=lambda mode: mode.name)
def test_the_bounds_hold_and_are_not_idle(mode):
    worst = {seed: max(shares_of_the_bound(seed, mode)) for seed in range(EXPRESSIONS)}
    assert {seed: share for seed, share in worst.items() if share > 1} == {}
    assert np.median(list(worst.values())) > 0.1
