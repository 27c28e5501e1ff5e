"""The choice of method, and what must hold under each."""

import itertools

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support.solvers import awkward_points

from kktgen import LimitError, Status, codegen, parse_problem, solve_batch
from kktgen.codegen.method import choose

LAG = """
method = "{method}"
inputs = ["u"]
horizon = {horizon}
stage_cost = "(next(x) - r)^2 + {more}"
subject_to = {rules}
states.x = [-1, 1]
parameters.r = [-1, 1]
next.x = "0.9*x + u"
"""
ENGINES = {
    "algebraic": ("auto", 1, "0"),
    "quadratic": ("newton", 3, "0"),
    "newton": ("newton", 2, "(u^2 - 0.3)^2"),
}


def lag(method, horizon, more, rules=("-1 <= u <= 1",)):
    return parse_problem(LAG.format(method=method, horizon=horizon, more=more, rules=list(rules)))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_constant_in_the_cost_changes_no_answer(engine):
    method, horizon, more = ENGINES[engine]
    plain, raised = lag(method, horizon, more), lag(method, horizon, f"{more} + 1e7")
    assert choose(plain).engine == choose(raised).engine == engine
    points = awkward_points(plain, 500)
    got, want = solve_batch(raised, points), solve_batch(plain, points)
    answered = want.answered
    assert got.status.tolist() == want.status.tolist() and answered.sum() > 20
    assert got.variables[answered] == pytest.approx(want.variables[answered], abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_time_budget_stops_each_engine_and_says_what_to_do(engine):
    method, horizon, more = ENGINES[engine]
    with pytest.raises(LimitError, match=r"^problem: .*the time budget ran out.* more time"):
        codegen.generate(lag(method, horizon, f"{more} + 0.37*u^2"), time_budget=1e-9)


def test_a_linear_plant_with_thousands_of_closed_forms_is_not_given_to_the_algebra():
    assert choose(lag("auto", 8, "0.1*u^2")).engine == "quadratic"


def test_moves_that_an_equation_keeps_on_or_off():
    problem = lag("auto", 3, "0.1*u", ["u*(1 - u) == 0"])
    points = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    plans = np.array(list(itertools.product([0, 1], repeat=3)))
    moves = plans @ np.triu(0.9 ** -np.subtract.outer(range(3), range(3)))
    for (x, r), got in zip(points, solve_batch(problem, points), strict=True):
        costs = ((x * 0.9 ** np.arange(1, 4) + moves - r) ** 2 + 0.1 * plans).sum(axis=1)
        assert got.status == Status.OPTIMAL
        assert got.variables == pytest.approx(plans[costs.argmin()], abs=1e-4)


def test_a_mix_of_listed_and_continuous_inputs_against_each_plan():
    text = LAG.format(method="auto", horizon=2, more="u^2 + 0.1*w", rules=["w in {0, 1}", "-0.2 <= u <= 0.2"])
    problem = parse_problem(text.replace('["u"]', '["u", "w"]').replace("x + u", "x + u + w"))
    points, response = np.random.default_rng(0).uniform(-1, 1, (40, 2)), np.array([[1, 0], [0.9, 1]])

    def best(x, r, w):
        errors = r - x * np.array([0.9, 0.81]) - response @ w
        fit = lsq_linear(np.r_[response, np.eye(2)], np.r_[errors, 0, 0], (-0.2, 0.2), method="bvls")
        return 2 * fit.cost + 0.1 * sum(w), fit.x[0], w[0], fit.x[1], w[1]

    for (x, r), got in zip(points, solve_batch(problem, points), strict=True):
        assert got.status == Status.OPTIMAL
        want = min(best(x, r, w) for w in itertools.product([0, 1], repeat=2))
        assert (got.cost, *got.variables) == pytest.approx(want, abs=1e-4)
