"""Solutions that nearly coincide in a coordinate or in cost, and limits that are met to a rounding."""

import numpy as np
import pytest
from support.solvers import library_of

from kktgen import solve_batch
from kktgen.problem import mpc_problem, static_problem
from kktgen.results import Status
from kktgen.targets.host import HostTarget


def single(points):
    return np.array(points, dtype=np.float32).astype(float)


def test_the_cheaper_of_two_crossings_wins_though_they_share_a_coordinate():
    problem = static_problem(
        "circles",
        variables=["x", "y"],
        minimize="-x",
        subject_to=["x^2 + y^2 == 1", "(x - p)^2 + (y - q)^2 == 1"],
        parameters={"p": (0.5, 1.5), "q": (-1, 1.3)},
    )
    rng = np.random.default_rng(0)
    p, q = single([rng.uniform(0.5, 1.5, 2000), rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-9, -2, 2000)])
    got = solve_batch(problem, {"p": p, "q": q}, on="host")
    assert (got.status == Status.OPTIMAL).all()
    across = -np.sign(q) * np.sqrt(1 / (p**2 + q**2) - 0.25)
    assert np.abs(got.variables - np.column_stack([p / 2 - across * q, q / 2 + across * p])).max() < 1e-4


def test_mirror_images_that_share_each_coordinate_with_another_solution_tie():
    problem = static_problem(
        "mirror",
        variables=["x", "y", "z"],
        minimize="0.3*x*y + c*y*z - 0.3*x*z + a*x",
        subject_to=["x^2 + y^2 + z^2 <= 1"],
        parameters={"a": (-1, 1), "c": (0, 2)},
    )
    got = solve_batch(problem, single([[0, 0], [1e-6, 0], [-1e-6, 0]]), on="host")
    assert (got.status == Status.OPTIMAL).all()
    assert np.abs(got.variables) == pytest.approx(np.tile([0.5**0.5, 0.5, 0.5], (3, 1)), abs=1e-5)
    assert got.variables[1, 0] < 0 < got.variables[2, 0]


def test_the_centre_of_a_ring_gets_one_of_its_points():
    got = HostTarget(library_of("degenerate/ring")).solve_batch(np.zeros((1, 2)))
    assert got.status[0] == Status.OPTIMAL and np.hypot(*got.variables[0]) == pytest.approx(1, abs=1e-5)


def test_limits_that_cross_near_zero_are_infeasible_however_small_they_are():
    problem = static_problem(
        "crossed",
        variables=["x"],
        minimize="(x + a)^4/4 + a*x^3 - x^2",
        subject_to=["x >= a", "b*x <= a"],
        parameters={"a": (0, 2), "b": (0.5, 2)},
    )
    got = solve_batch(problem, single([[3e-4, 1.007], [1e-6, 1.1], [1, 1 + 2**-23], [1, 0.9]]), on="host")
    assert got.status.tolist() == [Status.INFEASIBLE] * 2 + [Status.OPTIMAL] * 2


def test_a_cost_that_is_constant_along_a_constraint():
    problem = static_problem(
        "along",
        variables=["y", "z"],
        minimize="y*z",
        subject_to=["y*z >= a", "0 <= y <= 2", "0 <= z <= 2"],
        parameters={"a": (1, 3)},
    )
    got = solve_batch(problem, [[1], [2.5]], on="host")
    assert (got.status == Status.OPTIMAL).all() and got.variables.prod(axis=1) == pytest.approx([1, 2.5])


def test_a_variable_that_is_at_times_a_million_times_the_usual_optimizer():
    """Most optima have y = 0 and a tiny x, so in those units the eliminant of y spans 170 bits."""
    problem = static_problem(
        "lopsided",
        variables=["x", "y"],
        minimize="-0.3*(1000*x)^3*(y/1000) + a*(x*y)^2 + a*x*y + b*y/1000",
        subject_to=["-1.5 <= 1000*x <= 0.5", "0 <= y <= 2000", "(1000*x)^2 + (y/1000)^2 >= 1"],
        parameters={"a": (-1, 1), "b": (0.5, 2)},
    )
    points = single([[1.0999, 0.425075], [1.09, 0.43], [1.095, 0.44]])
    got, want = (solve_batch(problem, points, on=on) for on in ("host", "reference"))
    assert (got.status == Status.OPTIMAL).all() and got.variables == pytest.approx(want.variables, rel=1e-4)


def test_a_variable_that_cancels_out_of_an_equation():
    problem = static_problem(
        "cancels", variables=["x", "y"], minimize="(x - 2)^4 + x + y^4 - y + x*y - 0.5*x*y - y*x/2"
    )
    assert solve_batch(problem, [[]], on="host").variables[0] == pytest.approx(
        [2 - 0.25 ** (1 / 3), 0.25 ** (1 / 3)]
    )


def test_moves_that_are_barely_coupled_are_told_apart():
    """Each move has three critical values whatever the other is, so the eliminant has three close triples."""
    problem = mpc_problem(
        "battery",
        states={"soc": (0.1, 0.9)},
        inputs=["I"],
        horizon=2,
        next={"soc": "soc - I/900"},
        stage_cost="w*(I*(3.2 + 0.9*soc - 0.05*I) - P)^2 + 0.01*I^2",
        subject_to=["-10 <= I <= 40"],
        parameters={"P": (-40, 35), "w": (0.5, 2)},
    )
    points = single(np.random.default_rng(0).uniform([0.1, -40, 0.5], [0.9, 35, 2], (200, 3)))
    got, want = (solve_batch(problem, points, on=on) for on in ("host", "reference"))
    sure = got.status == Status.OPTIMAL
    assert sure.all() and np.abs(got.variables - want.variables).max() < 5e-4


def test_a_state_may_be_a_rounding_beyond_a_limit_of_zero():
    problem = mpc_problem(
        "wall",
        states={"p": (0, 2), "v": (-1, 1)},
        inputs=["f"],
        horizon=2,
        next={"p": "p + 0.1*v", "v": "v + 0.1*f"},
        stage_cost="(next(p) + 1)^2 + 0.1*next(v)^2 + 0.01*f^2",
        subject_to=["p >= 0", "-5 <= f <= 5"],
    )
    for on in ("host", "reference"):
        got = solve_batch(problem, single([[0, 0], [-2e-8, 0], [1e-9, -3e-8], [-1e-4, 0]]), on=on)
        assert got.status.tolist() == [Status.OPTIMAL] * 3 + [Status.INFEASIBLE]


@pytest.mark.parametrize("power", [2, 4])
def test_a_cost_whose_terms_cancel_is_reported_to_its_own_size(power):
    cost = f"(x - p)^{power} + 10000*p - 10000*q - x^2/2"
    problem = static_problem("cancel", variables=["x"], minimize=cost, parameters={"p": (1, 2), "q": (1, 2)})
    p = np.linspace(1, 2, 200)
    p, q = single([p, p - 3e-4]) if power == 4 else single([p, p - p**2 / 10000])
    got = solve_batch(problem, {"p": p, "q": q}, on="host")
    x = got.variables[:, 0]
    assert got.cost == pytest.approx((x - p) ** power + 10000 * (p - q) - x**2 / 2, rel=1e-4, abs=1e-6)


def test_a_limit_of_zero_makes_every_sub_variety_meet_in_the_answer():
    problem = mpc_problem(
        "held",
        states={"p": (-2, 2)},
        inputs=["u"],
        horizon=3,
        next={"p": "1.35*p + 0.5*u"},
        stage_cost="next(p)^2 + u^2",
        subject_to=["-limit <= u <= limit"],
        parameters={"limit": (0, 2)},
    )
    got = solve_batch(problem, single([[0, 0], [1e-3, 0], [1, 0], [-2, 0], [1, -0.01]]), on="host")
    assert got.status.tolist() == [Status.OPTIMAL] * 4 + [Status.INFEASIBLE]
    assert np.abs(got.variables).max() < 1e-9
