"""The nearest point of an ellipsoid by itself, with no search behind it."""

import functools

import numpy as np
import pytest
from support.solvers import awkward_points, edited, library_of

from kktgen import generate
from kktgen.check.judging.judge import Judge
from kktgen.check.judging.verdicts import Verdict
from kktgen.problem import static_problem
from kktgen.results import Status
from kktgen.targets.host import HostTarget

BOX = ["-1.5 <= x <= 1.5", "-1.5 <= y <= 1.5"]
PROBLEMS = {
    "outside": ("3*(x - a)^2 + (y - b)^2", ["(x - c)^2 + 2.5*y^2 >= 0.7", *BOX]),
    "round": ("(x - a)^2 + (y - b)^2", ["x^2 + y^2 >= 1 + c/2", *BOX]),
    "inside": ("(x - a)^2 + 7*(y - b)^2", ["(x - c/3)^2 + 3*y^2 <= 1", "x*y <= 0.2"]),
    "on": ("(x - a)^2 + 2*(y - b)^2", ["x^2 + (y - c)^2 == 1"]),
    "strip": ("(x - a)^2 + 2*(y - b)^2", ["(x - c)^2 >= 0.5", *BOX]),
}


def problem_of(cost, constraints):
    ranges = {"a": (-2, 2), "b": (-2, 2), "c": (-1, 1)}
    return static_problem(
        "near", variables=["x", "y"], minimize=cost, subject_to=constraints, parameters=ranges
    )


def alone(library):
    library = edited(library, r"status = kkt_minimize\(.*", "answer->cost = FLT_MAX;")
    library = edited(library, r"(?<=#define KKT_SHORTCUTS )\d", "0")
    return edited(library, r"(?<=#define KKT_PIVOTS )\d", "0")


@functools.cache
def case(name):
    problem = problem_of(*PROBLEMS[name])
    points = np.unique(awkward_points(problem, 700), axis=0)
    points = points[(np.abs(points) <= [2, 2, 1]).all(axis=1)]
    judge = Judge(problem)
    return alone(generate(problem)), points, judge, judge.reference.solve_batch(points)


def found_and_wrong(library, points, judge, want):
    got = HostTarget(library).solve_batch(points)
    return got.status == Status.OPTIMAL, judge.judge(points, got, want).verdict == Verdict.WRONG


@pytest.mark.parametrize("name", PROBLEMS)
def test_what_it_finds_is_the_global_minimum(name):
    found, wrong = found_and_wrong(*case(name))
    assert found.mean() > 0.15 and not wrong.any()


def test_a_point_beyond_another_limit_would_pass_without_its_test():
    library, *rest = case("inside")
    assert found_and_wrong(edited(library, r"!\(a\.standing\.touched & ~own\) &&", ""), *rest)[1].any()


@pytest.mark.parametrize("offset", [1e-3, 1e-7, 1e-12, 1e-20])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_side_of_the_goal_decides_between_two_ways_around(offset, sign):
    got = HostTarget(alone(library_of("control/keepout"))).solve([sign * offset, 0.25, 0.0, 0.0])
    assert got.status == Status.OPTIMAL
    assert got.variables == pytest.approx((sign * 0.75**0.5, 0.5), abs=1e-5 + offset)


@pytest.mark.parametrize(
    ("cost", "constraint"),
    [
        ("(x - a)^2 + (y - x - b)^2", "x^2 + (y - c)^2 >= 1"),
        ("(x - a)^2 + (y - b)^2", "x^2 - (y - c)^2 >= 1"),
    ],
)
def test_other_shapes_are_left_to_the_search(cost, constraint):
    assert "#define KKT_ELLIPSOIDS 0" in generate(problem_of(cost, [constraint, *BOX])).sources["near.c"]
