"""Problems built in Python mean what their files do."""

import math
import random
import re
from fractions import Fraction

import numpy as np
import pytest
import sympy
from support import DATA
from support.problem_values import random_point, value_of, values_at

from kktgen.errors import InputError
from kktgen.problem import (
    load_problem,
    mpc_problem,
    next_of,
    parse_problem,
    prev_of,
    problem_text,
    soft,
    static_problem,
)

x, y, u, w = sympy.symbols("x y u w")
A, B = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])


def assert_same(built, name):
    read = load_problem(DATA / "control" / f"{name}.toml")
    assert (built.parameters, built.variables) == (read.parameters, read.variables)
    point = random_point(read, random.Random(0))
    assert values_at(built, point) == values_at(read, point)
    assert parse_problem(problem_text(built)).fingerprint == built.fingerprint


def test_an_mpc_problem_from_sympy():
    i, v, d, vref, h = sympy.symbols("i v d vref h")
    built = mpc_problem(
        "boost",
        states={i: (0, 3), v: np.array([0.0, 3.0])},
        inputs=[d],
        horizon=np.int64(2),
        constants={h: 0.1},
        parameters={vref: (1, 2.2), "d_prev": (0, Fraction(9, 10))},
        derivatives=sympy.Matrix([1 - (1 - d) * v, (1 - d) * i - v / 2]),
        sample_time=h,
        stage_cost=(next_of(v) - vref) ** 2
        + 0.1 * (next_of(i) - vref**2 / 2) ** 2
        + 0.05 * (d - prev_of(d)) ** 2,
        subject_to=[d >= 0, d <= 0.9, "-0.3 <= d - prev(d) <= 0.3", i < 3],
    )
    assert_same(built, "boost")


def test_an_mpc_problem_from_matrices():
    p, v = sympy.symbols("p v")
    built = mpc_problem(
        "vanderpol",
        states={"p": (-2.5, 2.5), "v": (-2.5, 2.5)},
        inputs="u",
        horizon=3,
        next={v: v + 0.1 * ((1 - p**2) * v - p + u), p: "p + 0.1*v"},
        Q=np.eye(2),
        R=np.float32(0.1),
        terminal_cost=[5, 5],
        subject_to="-2 <= u <= 2",
    )
    assert_same(built, "vanderpol")


def test_a_static_problem():
    dx, dy, gx, gy, ox, oy = sympy.symbols("dx dy gx gy ox oy")
    step = sympy.Matrix([dx - gx, dy - gy])
    built = static_problem(
        "keepout",
        variables=(dx, dy),
        minimize=step.T * sympy.diag(1, 2) * step,
        subject_to=[(dx - ox) ** 2 + (dy - oy) ** 2 >= 1, ([z >= -1.5, z <= 1.5] for z in (dx, dy))],
        parameters={gx: (-2, 2), gy: (-2, 2), ox: (-1.5, 1.5), oy: (-1.5, 1.5)},
    )
    assert_same(built, "keepout")


def cart(**changes):
    given = {"states": {x: (-1, 1), y: (-1, 1)}, "inputs": [u], "horizon": 1, "next": A @ [x, y] + B * u}
    return mpc_problem("cart", **{**given, "Q": 1, "R": 1, **changes})


@pytest.mark.parametrize("kind", [np.array, sympy.Matrix, list])
def test_full_weight_matrices(kind):
    q, p = [[2, -0.5], [-0.25, 1e-7]], [[3, 1], [1, 4]]
    problem = cart(Q=kind(q), R=kind([[3]]), terminal_cost=kind(p), stage_cost=-x + 1)
    state = np.array([2.0, -3])
    end = A @ state + B * 5
    expected = state @ q @ state + 3 * 25 + end @ p @ end - 1
    assert float(value_of(problem.cost, x=2, y=-3, u_0=5)) == pytest.approx(expected, rel=1e-14)


def test_every_option_reaches_the_problem_and_its_file():
    theta = sympy.Symbol("\u03b8")
    problem = mpc_problem(
        "arm",
        states={theta: (-1, 1), w: (-2, 2)},
        inputs=[u],
        horizon=2,
        control_horizon=1,
        derivatives=[w, sympy.sin(theta) + u],
        sample_time=1e-2,
        discretization="heun",
        Q=[1, 0],
        R=1,
        terminal_cost="lqr",
        equilibrium={theta: 0},
        subject_to=[soft((w >= -1) & (w <= 1), 10), soft(theta <= 1, linear_weight=5, slack="s")],
        terminal_constraints=sympy.Eq(w, 0),
        fallback={u: -0.5},
        fit={theta: {"range": (-sympy.pi / 2, sympy.pi / 2), "degree": 3}},
    )
    assert problem.variables == ("u_0", "slack_1", "s") and problem.fallback == (-0.5, 0, 0)
    assert [row.name for row in problem.constraints if row.equality] == ["w(k+2) == 0"]
    assert len(problem.notes) == 2
    assert parse_problem(problem_text(problem)).fingerprint == problem.fingerprint


def test_sympys_constants_are_not_taken_for_the_users_names():
    e, pi, i = sympy.symbols("E pi I")
    problem = static_problem(
        "p", variables=[e, pi, i], minimize=sympy.E * e + sympy.pi * pi + sympy.Max(2, 3) * i
    )
    assert float(value_of(problem.cost, E=1, pi=10, I=100)) == pytest.approx(math.e + 10 * math.pi + 300)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subject_to": [x == 1]}, "subject_to, entry 1: this is False before kktgen sees it"),
        ({"subject_to": [sympy.Symbol("u", positive=True) >= 0]}, "this is True before"),
        ({"subject_to": [(x <= 0) | (x >= 1)]}, "'or' is no constraint"),
        ({"subject_to": [sympy.Ne(x, 1)]}, "'not equal'"),
        ({"subject_to": [x <= sympy.Symbol("oo") + sympy.oo]}, "unknown name 'oo'"),
        ({"stage_cost": sympy.I * x}, "no finite real number"),
        ({"stage_cost": sympy.Abs(x)}, "'abs(x)' has a kink"),
        ({"stage_cost": sympy.Symbol("x+y")}, "needs a name of letters"),
        ({"stage_cost": w}, "mpc_problem: stage_cost, column 1: unknown name 'w'"),
        ({"Q": np.eye(3)}, "Q: expected 2 by 2 weights for x, y, or a diagonal, but found 3 by 3"),
        ({"Q": [1, np.nan]}, "expected a finite number"),
        ({"R": 1j}, "expected a number"),
        ({"Q": None, "R": None}, "there is no cost"),
        ({"next": [x]}, "there are 2 states, but 1 expressions"),
        ({"states": [x, y]}, "expected a range for each state"),
        ({"inputs": {u, w}}, "a set has no order"),
        ({"fallback": {u: 1, "u": 2}}, "the same name"),
    ],
)
def test_errors(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        cart(**changes)
