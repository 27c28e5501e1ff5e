"""Stepping through the stages gives the condensed problem, and functions are kept as written."""

import math

import pytest
from support import DATA
from support.problem_values import assert_stages_add_up

from kktgen.problem import load_problem, parse_problem
from kktgen.problem.expr import SMOOTH, derivatives, evaluate, nodes, number, substitute
from kktgen.problem.reading.floats import FUNCTIONS

EVERYTHING = """
inputs = ["u", "w"]
horizon = 5
control_horizon = 3
stage_cost = "next(x)^2 + y^2 + u^2 + (w - prev(w))^2"
terminal_cost = "lqr"
terminal_constraints = ["x*y <= r", { soft = "x <= 0", weight = 2 }, { soft = "y == r", weight = 5 }]
subject_to = [
  "abs(u - prev(u)) <= 1", "-1 <= w <= 1", "u*w == x", "x^2 <= abs(r)", "next(y) <= y + 1",
  { soft = "-1 <= y <= 1", weight = 3, linear_weight = 7 }, { soft = "x == y", weight = 11 },
]
[states]
x = [-1, 1]
y = [-1, 1]
[parameters]
r = [-1, 1]
u_prev = [-1, 1]
w_prev = [-1, 1]
[next]
x = "sin(x) + y + w"
y = "y/(2 + x^2) + u + prev(u)"
"""


def test_the_stages_hold_all_that_a_file_can_say():
    problem = parse_problem(EVERYTHING)
    assert problem.stages.states == ("x", "y", "prev(u)", "prev(w)")
    assert_stages_add_up(problem)


@pytest.mark.parametrize("name", ["boost15", "cartpole", "pmsm", "swingup", "unicycle"])
def test_the_stages_of_published_problems(name):
    assert_stages_add_up(load_problem(DATA / "long" / f"{name}.toml"))


def term(text):
    return parse_problem(
        f'variables = ["x", "y"]\nminimize = "{text}"\n[parameters]\np = [-1, 1]\nq = [0, 1]'
    ).cost


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_value_and_its_slope(name):
    count, function = FUNCTIONS[name]
    expr, at = term(f"{name}({', '.join(['p', 'q', '0.9'][:count])})"), 1.3 if name == "acosh" else 0.7

    def true(p, q=0.4):
        return function(*[p, q, 0.9][:count])

    slopes = [derivatives([expr], word)[0] for word in "pq"]
    by_p, by_q = (true(at + 1e-6) - true(at - 1e-6)) / 2e-6, (true(at, 0.400001) - true(at, 0.399999)) / 2e-6
    assert evaluate([expr, *slopes], {"p": at, "q": 0.4}) == pytest.approx([true(at), by_p, by_q], rel=1e-7)
    (folded,) = substitute([expr], {"p": number(at), "q": number(0.4)})
    assert folded.op == "number" and float(folded.value) == pytest.approx(true(at))


@pytest.mark.parametrize(
    "text", ["x/y", "x^-2", "x^1.5", "x^-0.75", "x^0.3", "2^x", "x^y", "atan2(x, y)", "acos(y)", "sinh(x)"]
)
def test_terms_of_variables_are_kept_as_written(text):
    expr = term(text)
    assert not expr.polynomial and {node.name for node in nodes([expr]) if node.op == "call"} <= {*SMOOTH}
    true = eval(text.replace("^", "**"), vars(math) | {"x": 1.7, "y": -0.6})
    assert evaluate([expr], {"x": 1.7, "y": -0.6}) == pytest.approx([true])
