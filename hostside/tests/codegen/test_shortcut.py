"""The shortcut by itself, also on problems where it must often decline."""

import dataclasses
import functools
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from support.solvers import awkward_points, edited, library_of, stored, with_shortcut

from kktgen import solve_batch
from kktgen.codegen.algebraic.shortcut import model
from kktgen.problem import static_problem
from kktgen.results import Status
from kktgen.targets.host import HostTarget

PROBLEMS = {
    "outside_two_discs": (
        "(x - a)^2 + 2*(y - b)^2",
        ["(x - 0.3)^2 + y^2 >= 1", "(x + 1)^2 + (y - 1)^2 >= 0.5"],
    ),
    "wells": ("(x^2 - a)^2 + 0.1*(x - b)^2 + (y - x)^2 + (y - b)^4", ["x + y <= 0.5"]),
    "on_a_hyperbola": ("(x - a)^2 + (y - b)^2", ["x*y == 0.25", "x <= 1", "y >= -1.25"]),
    "product_in_a_wedge": ("(x*y - a)^2 + 0.01*((x - b)^2 + y^2)", ["x + y <= 1", "x - y <= 1", "y <= 0.7"]),
    # The limit is far from most values that its left side takes, but near all of them where it is active.
    "saddle_at_a_moving_limit": (
        "0.2*(x - 1)^2 + (y - b)^2 + 1.5*x*y",
        ["a + 0.2*(b + 3)*x <= 0.3", "-1 <= x <= 1", "-1 <= y <= 1"],
    ),
}


def alone(library):
    library = edited(library, r"(?<=#define KKT_ELLIPSOIDS )\d", "0")
    return edited(library, r"status = kkt_minimize\(.*", "answer->cost = FLT_MAX;")


def problem_of(name):
    cost, constraints = PROBLEMS[name]
    ranges = {"a": (-2, 2), "b": (-2, 2)}
    return static_problem(
        name, variables=["x", "y"], minimize=cost, subject_to=constraints, parameters=ranges
    )


@functools.cache
def case(name):
    problem = problem_of(name)
    library = alone(with_shortcut(problem))
    points = np.unique(awkward_points(problem, 1200), axis=0)
    points = points[((np.abs(points) > 1e-6) | (points == 0)).all(axis=1) & (np.abs(points) <= 2).all(axis=1)]
    return library, points, solve_batch(problem, points, on="reference")


def proved_and_wrong(library, points, want):
    got = HostTarget(library).solve_batch(points)
    proved = got.status == Status.OPTIMAL
    assert (got.status[~proved] == Status.UNCERTAIN).all()
    size = np.maximum(np.abs(want.variables).max(axis=1), 0.5)
    return proved, proved & (np.abs(got.variables - want.variables).max(axis=1) > 1e-4 * size)


@pytest.mark.parametrize("name", PROBLEMS)
def test_what_it_proves_is_the_global_minimum(name):
    proved, wrong = proved_and_wrong(*case(name))
    assert proved.mean() > 0.2 and not wrong.any()


def test_a_local_minimum_would_pass_without_the_test_of_convexity():
    library, points, want = case("outside_two_discs")
    library = edited(library, r"s->convex = 0;", "")
    assert proved_and_wrong(library, points, want)[1].any()


def test_too_narrow_a_span_would_prove_a_local_minimum():
    _, points, want = case("saddle_at_a_moving_limit")
    spanned = model._Model.spanned

    def narrowed(self, form):
        form = spanned(self, form)
        one_sided = form.span and form.low is None
        return dataclasses.replace(form, span=(form.high - Fraction(1, 32), form.high)) if one_sided else form

    with mock.patch.object(model._Model, "spanned", narrowed):
        library = alone(with_shortcut(problem_of("saddle_at_a_moving_limit")))
    assert proved_and_wrong(library, points, want)[1].any()


def test_it_is_used_where_it_serves_nearly_every_point():
    _, _, points = stored("control/motor")
    assert (HostTarget(alone(library_of("control/motor"))).solve_batch(points).status == Status.OPTIMAL).all()
    source = library_of("control/keepout").sources["keepout.c"]
    assert "#define KKT_SHORTCUTS 0" in source
