"""What is worked out on request: polynomial fits, and the terminal cost of the LQR."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog
from support.problem_values import value_of

from kktgen.errors import InputError
from kktgen.paths import EXAMPLES
from kktgen.problem import load_problem, parse_problem
from kktgen.problem.expr import derivatives, evaluate


def fitted(term, fit):
    return parse_problem(
        f'variables = ["x", "y"]\nminimize = "{term}"\n'
        f"[constants]\nk = 2\n[parameters]\np = [1, 4]\n[fit]\n{fit}"
    )


def stated_error(problem):
    return float(re.search(r"largest error is (\d[\d.e+-]*\d|\d)", problem.notes[0])[1])


@pytest.mark.parametrize(
    ("term", "function", "low", "high", "degree"),
    [
        ("sin(x)", np.sin, -1.2, 1.2, 3),
        ("cos(k*x)", lambda x: np.cos(2 * x), -1, 1, 6),
        ("exp(x)", np.exp, -1, 3, 4),
        ("1/x", lambda x: 1 / x, 100, 400, 3),
        ("sqrt(x)", np.sqrt, 0, 2, 4),
        ("x^1.5", lambda x: x**1.5, 0.5, 2, 2),
        ("abs(x)", np.abs, -1, 1, 4),
        ("exp(-8750/x)", lambda x: np.exp(-8750 / x), 320, 370, 5),
        ("tanh(x/0.001)", lambda x: np.tanh(x / 0.001), -0.002, 0.002, 7),
    ],
)
def test_a_fit_is_near_the_best_and_states_its_error(term, function, low, high, degree):
    problem = fitted(term, f"x = {{ range = [{low}, {high}], degree = {degree} }}")
    x = np.linspace(low, high, 1001)
    error = np.abs(evaluate([problem.cost], {"x": x})[0] - function(x)).max()
    assert problem.cost.degree <= degree
    assert stated_error(problem) == pytest.approx(error, rel=0.06)

    pinned = low <= 0 <= high
    t, size = (x - (0 if pinned else x.mean())) / (high - low), np.abs(function(x)).max()
    values, basis = (
        (function(x) - (function(0) if pinned else 0)) / size,
        t[:, None] ** range(pinned, degree + 1),
    )
    rows = np.block([[basis, -np.ones((len(x), 1))], [-basis, -np.ones((len(x), 1))]])
    best = linprog(np.eye(rows.shape[1])[-1], rows, np.concatenate([values, -values]), bounds=(None, None))
    assert error <= 1.05 * best.fun * size


def test_a_fit_keeps_symmetry_and_the_equilibrium():
    for degree in range(1, 13):
        sine, cosine = (
            fitted(f"{f}(x)", f"x = {{ range = [-2, 2], degree = {degree}, max_error = 2 }}").cost
            for f in ("sin", "cos")
        )
        assert value_of(sine, x=1) == -value_of(sine, x=-1) and value_of(cosine, x=1) == value_of(
            cosine, x=-1
        )
        assert value_of(cosine, x=0) == 1
    root = fitted("sqrt(x)", "x = { range = [1, 9], degree = 2, exact_at = 4 }").cost
    assert value_of(root, x=4) == 2


def test_the_note_holds_the_polynomial_that_is_used():
    problem = fitted("1/p", "p = { degree = 3 }")
    written = re.fullmatch(r"1/p is replaced by (.*) for p in \[1, 4\]; .*", problem.notes[0])[1]
    assert value_of(fitted(written, "").cost, p=3) == value_of(problem.cost, p=3)


def test_terms_of_several_names():
    fit = '"x - y" = { range = [-1, 1], degree = 7 }\np = { degree = 9 }'
    problem = fitted("x*sin(k*(x-y)) + y/p + sin(k*(x - y))", fit)
    assert float(value_of(problem.cost, x=3, y=2.5, p=2)) == pytest.approx(4 * math.sin(1) + 1.25, abs=1e-3)
    assert len(problem.notes) == 2


def test_a_fit_serves_the_next_state_and_warns_of_a_wider_range(caplog):
    text = (EXAMPLES / "pendulum.toml").read_text().replace("10*angle^2", "20*(1 - cos(next(angle)))")
    problem = parse_problem(text.replace("[-1.2, 1.2]", "[-0.5, 0.5]"))
    assert problem.notes[1].startswith("cos(next(angle)) is replaced by 1 - 0.49")
    assert "The range of angle goes beyond that" in caplog.text


@pytest.mark.parametrize(
    ("term", "fit", "message"),
    [
        ("1/x", "x = { range = [-1, 1], degree = 3 }", "no finite value near x = 0;"),
        ("1/(x - 0.31234)", "x = { range = [-1, 1], degree = 3 }", "no finite value near x = 0.3123"),
        ("tan(x)", "x = { range = [0, 2], degree = 3 }", "no finite value near x = 1.571"),
        ("sqrt(x)", "x = { range = [-1, 1], degree = 3 }", "no finite value near x = -1"),
        ("exp(x)", "x = { range = [0, 700], degree = 3 }", "extreme numbers"),
        ("sin(x)", "x = { range = [-3, 3], degree = 3, max_error = 0.01 }", "is off by up to"),
        ("sin(x)", "x = { degree = 3 }", "a fit is written"),
        ("sin(x)", "x = { range = [0, 1], degree = 50 }", "beyond the limit"),
        ("sin(x)", "x = { range = [0, 1], degree = 3, exact_at = 2 }", "outside the range"),
        ("sin(x)", "X = { range = [0, 1], degree = 3 }", "did you mean 'x'"),
        ("sin(x)", '"x - z" = { range = [0, 1], degree = 3 }', "unknown name 'z'"),
        ("sin(x)", '"sin(x)" = { range = [0, 1], degree = 3 }', "the key is the function's argument"),
        ("abs(x*y)", "x = { range = [0, 1], degree = 3 }", "has a kink"),
    ],
)
def test_fit_errors(term, fit, message):
    with pytest.raises(InputError, match=re.escape(message)):
        fitted(term, fit)


def linear(stage_cost, horizon=1, more="", second="0.2*p + 0.9*v + 0.1*u"):
    return parse_problem(
        f'inputs = ["u"]\nhorizon = {horizon}\nstage_cost = "{stage_cost}"\nterminal_cost = "lqr"\n'
        f'[states]\np = [-1, 1]\nv = [-1, 1]\n[next]\np = "p + 0.1*v"\nv = "{second}"\n{more}'
    )


def first_move(problem, **point):
    """Of a problem that is quadratic in its moves."""
    point = {name: Fraction(value) for name, value in (point | dict.fromkeys(problem.variables, 0)).items()}
    slopes = [derivatives([problem.cost], name)[0] for name in problem.variables]
    hessian = [evaluate(derivatives(slopes, name), point) for name in problem.variables]
    return -np.linalg.solve(np.array(hessian, float), np.array(evaluate(slopes, point), float))[0]


def lqr_gain(a, b, q, r, cross):
    p = solve_discrete_are(a, b, q, r, s=cross)
    return np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a + cross.T)[0]


A, B = np.array([[1, 0.1], [0.2, 0.9]]), np.array([[0], [0.1]])


@pytest.mark.parametrize("horizon", [1, 2, 4])
@pytest.mark.parametrize("scale", ["1", "1e-9", "1e9"])
def test_any_horizon_gives_the_move_of_the_lqr(horizon, scale):
    problem = linear(f"{scale}*(3*next(p)^2 + next(v)^2 + 0.1*u^2)", horizon)
    q = np.diag([3.0, 1])
    gain = lqr_gain(A, B, A.T @ q @ A, 0.1 + B.T @ q @ B, A.T @ q @ B)
    assert first_move(problem, p=0.7, v=-0.2) == pytest.approx(-gain @ [0.7, -0.2], rel=1e-5)


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_lqr_remembers_the_last_move(horizon):
    problem = linear("p^2 + 2*(u - prev(u))^2", horizon, "[parameters]\nu_prev = [-1, 1]")
    a, b = np.pad(A, (0, 1)), np.vstack([B, [1]])
    gain = lqr_gain(a, b, np.diag([1.0, 0, 2]), np.array([[2.0]]), np.array([[0], [0], [-2.0]]))
    assert first_move(problem, p=0.7, v=-0.2, u_prev=0.4) == pytest.approx(-gain @ [0.7, -0.2, 0.4], rel=1e-4)


def test_the_equilibrium_may_follow_a_reference():
    more = '[parameters]\nr = [0, 1]\n[equilibrium]\np = "r"\nu = "-2*r"'
    problem = linear("(p - r)^2 + (u + 2*r)^2", 2, more)
    gain = lqr_gain(A, B, np.diag([1.0, 0]), np.eye(1), np.zeros((2, 1)))
    assert first_move(problem, p=0.2, v=0.1, r=0.9) == pytest.approx(-1.8 - gain @ [-0.7, 0.1], rel=1e-5)


def test_the_lqr_of_a_nonlinear_model_is_that_of_its_linearisation():
    problem = load_problem(EXAMPLES / "pendulum.toml")
    slope = float(re.search(r"by ([\d.]+)\*angle", problem.notes[0])[1])
    a = np.eye(2) + 0.02 * np.array([[0, 1], [9.81 / 0.4 * slope, -0.01 / 0.08]])
    expected = solve_discrete_are(a, np.array([[0], [0.02 / 0.08]]), np.diag([10, 0.1]), np.array([[0.5]]))
    shown = re.findall(r"[\d.]+", problem.notes[1].partition("P = ")[2])
    assert list(map(float, shown)) == pytest.approx(expected.ravel(), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("p^2 + u^2", 1, "[equilibrium]\np = 1"), "the state 'v' moves by 0.2 a step"),
        (("(p - 1)^2 + u^2",), "its slope in 'p' is -2"),
        (("p^2",), "grows with the square of every input"),
        (("u^2 - p^2",), "convex"),
        (("p^2 + u^2", 1, "", "2*v"), "no LQR stabilises"),
        (("p^2 + u^2", 1, "", "v"), "no LQR stabilises"),
        (("p^2 + u^2", 1, "[equilibrium]\nP = 1"), "did you mean 'p'"),
        (("p^2 + u^2", 1, '[equilibrium]\np = "v"'), "constants and parameters only"),
    ],
)
def test_lqr_errors(arguments, message):
    with pytest.raises(InputError, match=message):
        linear(*arguments)
