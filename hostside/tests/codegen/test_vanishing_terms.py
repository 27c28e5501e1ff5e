"""Parameters at which whole equations vanish, and the tiny ones beside them that a settling loop gives.

The solver may be uncertain there. Any verdict that it gives must be the reference's.
"""

import itertools

import numpy as np
import pytest

from kktgen import codegen, solve_batch
from kktgen.problem import static_problem
from kktgen.results import Status

VALUES = [0.0, 1e-40, -1e-33, 3e-33, 1e-20, -2e-15, 1e-15, -3e-8, 1e-4, 0.3, -0.7]
BOX = ["-2 <= x <= 2", "-2 <= y <= 2"]
PROBLEMS = {
    "direction": ("a*x + b*y", ["x^2 + y^2 <= 1"]),
    "ratio": ("x^2 + y^2", ["a*x == b", *BOX[:1]]),
    "cube_root": ("(x - 1)^2 + y^2", ["a*x + b*y == 0", "x^3 <= a", *BOX]),
    "shrinking_disc": ("(x - 1)^2 + y^2", ["a*x + b*y <= 0", "x^2 + y^2 <= a^2 + b^2"]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_verdict_is_wrong(name):
    cost, constraints = PROBLEMS[name]
    ranges = {"a": (-1, 1), "b": (-1, 1)}
    problem = static_problem(
        name, variables=["x", "y"], minimize=cost, subject_to=constraints, parameters=ranges
    )
    points = np.array(list(itertools.product(VALUES, VALUES)), dtype=np.float32).astype(float)
    got, want = (solve_batch(problem, points, on=on) for on in ("host", "reference"))
    size = np.abs(want.variables).max(axis=1, initial=1.0)
    elsewhere = np.abs(got.variables - want.variables).max(axis=1) > 1e-4 * size
    # With no cost at all, every feasible point is a minimizer.
    elsewhere &= points.any(axis=1) | (name != "direction")
    wrong = (got.status != want.status) | (elsewhere & (got.status == Status.OPTIMAL))
    assert points[wrong & (got.status != Status.UNCERTAIN)].tolist() == []
    assert Status.UNCERTAIN not in got.status[np.abs(points).min(axis=1) > 0.1]


@pytest.mark.parametrize(
    "constraints",
    [
        ["a*x >= b", "x >= 0"],
        ["a*x + b*y == 1", "x >= y", "y >= 0"],
        ["a*x^2 + b*y^2 >= 1"],
        ["x + y == 1", "x + (a + 1)*y == b"],
    ],
)
def test_infeasible_is_proved_though_the_optimizer_runs_off_to_infinity(constraints):
    ranges = {"a": (-1, 1), "b": (-1, 1)}
    problem = static_problem(
        "runaway", variables=["x", "y"], minimize="x^2 + 2*y^2", subject_to=constraints, parameters=ranges
    )
    assert not codegen.generate(problem).level_proved
    points = np.array(list(itertools.product([-1, -0.25, 0, 0.375, 0.75], repeat=2)))
    got, want = (solve_batch(problem, points, on=on).status for on in ("host", "reference"))
    assert got.tolist() == want.tolist()
    assert set(got) == {Status.OPTIMAL, Status.INFEASIBLE}
    beside = np.array(list(itertools.product([1e-30, -1e-30, 1e-6, -1e-6], [-0.5, 0.5])))
    got, want = (solve_batch(problem, beside, on=on).status for on in ("host", "reference"))
    assert ((got == want) | (got == Status.UNCERTAIN)).all()


def test_the_search_proves_infeasible_where_the_gain_is_not_near_zero():
    problem = static_problem(
        "gain",
        variables=["x", "y"],
        minimize="x^2 + 2*y^2",
        subject_to=["(a*x + 1)^2 + (y + b)^2 <= 0.5", "y >= 0.125"],
        parameters={"a": (-1, 1), "b": (-1, 1)},
    )
    gains = [-1, -0.1, 0.1, 0.75]
    assert set(solve_batch(problem, [(a, 0.75) for a in gains]).status) == {Status.INFEASIBLE}
    assert set(solve_batch(problem, [(a, 0.5) for a in gains]).status) == {Status.OPTIMAL}
    # Nearer zero it is feasible still, at a cost above any level.
    beside = [(sign * 10.0**-power, 0.5) for sign in (1, -1) for power in range(2, 12)]
    assert Status.INFEASIBLE not in solve_batch(problem, beside).status
