"""Convexity as the form of a cost shows it, held against the Hessian at random points."""

import numpy as np
import pytest

from kktgen import parse_problem
from kktgen.codegen.newton.chain import chain_of
from kktgen.codegen.newton.terms import gradient
from kktgen.problem.expr import evaluate

CONVEX = [
    *(
        "x^2 - x*y + y^2",
        "(x - p)^4",
        "exp(x - y)",
        "1/(x + y)",
        "-log(x + y)",
        "-sqrt(x)",
        "hypot(x - p, y)",
    ),
    *("log(exp(x) + 2*exp(p*y))", "log(1 + exp(x^2))", "log(cosh(x - y))", "x*log(x)", "2*x*log(x/3)"),
    *("(x + y)*log(x + y)", "x^1.5", "x^2.7", "-x^0.3", "x^-0.3", "(x - p)^2/y", "(x^2 + 3*y^2)/sqrt(y)"),
]
OTHERS = [
    *("x*y", "p*x^2", "(x^2 - 1)^2", "sqrt(x)", "log(x + y)", "-exp(x)", "exp(-x^2)", "sin(3*x)", "x/y"),
    *("log(exp(x) - 1)", "-log(exp(x) + exp(y))", "log(1 + exp(-x^2))", "x*log(y)", "-x*log(x)", "x*sqrt(y)"),
    *("x^0.3", "-x^2.7", "-x^1.5", "x^2/y^2", "-x^2/y", "x^2/(y - 3)", "(x^2 - 1)/y", "(2 - x^2/4)^2.7"),
]


@pytest.mark.parametrize("cost", CONVEX + OTHERS)
def test_the_form_agrees_with_the_hessian(cost):
    rules = 'subject_to = ["0.1 <= x <= 2", "0.1 <= y <= 2"]\nparameters.p = [-1, 1]'
    problem = parse_problem(f'variables = ["x", "y"]\nminimize = "{cost} + x + y"\n{rules}')
    x, y, p = np.random.default_rng(0).uniform([0.1, 0.1, -1], [2, 2, 1], (200, 3)).T
    entries = [entry for slope in gradient(problem.cost, "xy") for entry in gradient(slope, "xy")]
    values = np.broadcast_arrays(x, *evaluate(entries, {"x": x, "y": y, "p": p}))[1:]
    least = np.linalg.eigvalsh(np.array(values, dtype=float).T.reshape(-1, 2, 2)).min()
    assert chain_of(problem).convex == (least > -1e-9) == (cost in CONVEX)
