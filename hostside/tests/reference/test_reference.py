"""Algorithm 2, on the stored optima and on degenerate problems whose optima are known in closed form."""

import csv
import math

import numpy as np
import pytest
from flint import arb, ctx, fmpq, fmpq_poly
from support import DATA

from kktgen.errors import InputError
from kktgen.offline import analyze, limits
from kktgen.problem import load_problem, static_problem
from kktgen.reference import Reference, special_points
from kktgen.reference.algebraic import exact
from kktgen.reference.algebraic.isolation import real_roots
from kktgen.results import Status

FILES = sorted(
    f"{folder}/{path.stem}"
    for folder in ("control", "published", "degenerate")
    for path in (DATA / folder).glob("*.toml")
)
BESIDE = [0.0, *(sign * 10.0**-k for k in (2, 5, 8, 11, 14, 17, 30) for sign in (1, -1))]


def reference(cost, constraints=(), variables="xy", fallback=None, **ranges):
    keys = {"minimize": cost, "subject_to": constraints, "parameters": ranges, "fallback": fallback}
    return Reference(static_problem("p", variables=list(variables), **keys))


def optimizers(solver, points=((),)):
    answers = solver.solve_batch(np.array(points, dtype=float).reshape(len(points), -1))
    assert answers.status.tolist() == [Status.OPTIMAL] * len(points)
    return answers.variables


def close(values):
    return pytest.approx(np.array(values, dtype=float), rel=1e-9, abs=1e-9)


@pytest.fixture(scope="module")
def duffing():
    return Reference(load_problem(DATA / "control/duffing.toml"))


@pytest.fixture
def exact_calls(monkeypatch):
    calls, solve = [], exact.Instance.solve
    monkeypatch.setattr(exact.Instance, "solve", lambda *args: calls.append(args) or solve(*args))
    return calls


def stored(name):
    problem = load_problem(DATA / f"{name}.toml")
    with (DATA / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return problem, rows, np.array([[float(row[p]) for p in problem.parameter_names] for row in rows])


def check(problem, rows, answers):
    solved = [row for row in rows if row["status"] == "optimal"]
    typical = np.median([max(abs(float(row[v])) for v in problem.variables) for row in solved]) or 1.0
    for row, answer in zip(rows, answers, strict=True):
        assert str(answer.status) == row["status"], row
        if row["status"] == "optimal":
            assert answer.cost == pytest.approx(float(row["cost"]), rel=1e-7, abs=1e-8), row
        if row["status"] == "optimal" and row["unique"] == "1":
            best = [float(row[v]) for v in problem.variables]
            assert answer.variables == pytest.approx(best, abs=1e-7 * max(typical, *map(abs, best))), row


@pytest.mark.parametrize("name", FILES)
def test_the_stored_optima(name):
    problem, rows, points = stored(name)
    check(problem, rows, Reference(problem).solve_batch(points))


@pytest.mark.parametrize("name", FILES)
def test_the_exact_route_alone_finds_them_too(name, monkeypatch):
    monkeypatch.setattr(limits, "SET_WORK", 0)
    problem, rows, points = stored(name)
    assert not analyze(problem).solved
    check(problem, rows[::4], Reference(problem).solve_batch(points[::4]))


def test_ordinary_points_need_no_exact_arithmetic(duffing, exact_calls):
    answers = duffing.solve_batch(np.random.default_rng(0).uniform(-5, 5, (3000, 2)))
    assert not exact_calls
    assert len(set(answers.active)) > 4


def test_the_papers_closed_loop(duffing):
    first = duffing.solve_batch([[2.5, 1]])[0]
    best = 0.89437375557933791, 1.15348322965718254, 0.84488323183445395  # mpmath, 40 digits
    assert first.variables == pytest.approx(best, abs=1e-13)
    assert (first.cost, first.active) == (pytest.approx(23.14306344, abs=1e-8), ())
    assert closed_loop(duffing, (2.5, 1), 200, float)[-1] == pytest.approx(
        (2.45212e-4, -4.05660e-5), rel=1e-5
    )


def closed_loop(solver, start, steps, rounded):
    states = [start]
    for _ in range(steps):
        x1, x2 = (float(rounded(x)) for x in states[-1])
        u = float(rounded(optimizers(solver, [(x1, x2)])[0, 0]))
        states.append((x1 + 0.05 * x2, -0.05 * x1 + 0.97 * x2 + 0.05 * u - 0.05 * x1**3))
    return states


@pytest.mark.parametrize("start", [(5, -5), (-4, 3), (4, 0)])
def test_a_loop_that_rides_a_limit_in_float32_stays_optimal(duffing, start):
    assert np.abs(closed_loop(duffing, start, 40, np.float32))[1:, 1].max() == pytest.approx(5, abs=1e-5)


def test_every_status(duffing):
    points = [(1, 1), (5, 5), (1, 5.6), (1e30, -1e300), (math.nan, 0), (0, -math.inf), (1, 1)]
    answers = duffing.solve_batch(points)
    assert answers.status.tolist() == [0, 1, 3, 3, 4, 4, 0]
    assert np.isfinite(answers.cost[[0, 2, 6]]).all()
    assert answers.cost[[1, 3, 4, 5]].tolist() == [math.inf] * 4
    assert answers.variables.any(axis=1).tolist() == [True, False, True, False, False, False, True]
    assert answers[0] == answers[6]
    assert answers.active[1] is None
    assert len(duffing.solve_batch(np.empty((0, 2)))) == 0
    with pytest.raises(InputError, match="rows of 2 parameters"):
        duffing.solve_batch([1.0, 1.0])


def test_a_failure_of_the_exact_route_is_uncertain(monkeypatch):
    solver = reference("x^4 - a*x^2", variables="x", a=(-1, 1))
    monkeypatch.setattr(exact, "_ATTEMPTS", 0)
    assert solver.solve_batch([[0.0], [0.5]]).status.tolist() == [Status.UNCERTAIN, Status.OPTIMAL]


def test_a_leading_coefficient_that_vanishes():
    solver = reference("a*x^3 + x^2 - x", ["-2 <= x <= 2"], "x", a=(-1, 1))
    assert optimizers(solver, BESIDE)[:, 0] == close([1 / (1 + math.sqrt(1 + 3 * a)) for a in BESIDE])


def test_a_triple_root():
    solver = reference("(x - 1)^4 - 4*a*x", variables="x", a=(-1, 1))
    assert optimizers(solver, BESIDE)[:, 0] == close(1 + np.cbrt(BESIDE))


def test_a_root_that_is_multiple_for_every_parameter():
    solver = reference("(x - a)^8 + (y - x)^4", ["x <= 0.5"], a=(-1, 1))
    assert optimizers(solver, [0.3, 0.5, 0.5 + 1e-4]) == close([(0.3, 0.3), (0.5, 0.5), (0.5, 0.5)])


def test_ties_go_to_the_least_variables_and_near_ties_to_the_cheaper():
    solver = reference("1000 + (x^2 - 2)^2 + (y^2 - 3)^2 + a*x", a=(-1, 1))
    x, y = math.sqrt(2), math.sqrt(3)
    assert optimizers(solver, [0, 1e-15, -1e-15]) == close([(-x, -y), (-x, -y), (x, -y)])


def test_a_circle_of_minima():
    solver = reference("(x - a)^2 + y^2", ["x^2 + y^2 == 1"], a=(-1, 1))
    assert np.hypot(*optimizers(solver, [0])[0]) == pytest.approx(1, abs=1e-12)
    assert optimizers(solver, BESIDE[1:-2]) == close([(np.sign(a), 0) for a in BESIDE[1:-2]])
    assert optimizers(solver, BESIDE[-2:]) == close([(-1, 0), (-1, 0)])  # Costs within 1e-22 tie.


def test_a_curve_of_minima_for_every_parameter():
    values = [0, 1e-9, 0.5, 1]
    found = optimizers(reference("(x^2 + y^2 - a)^2", a=(0, 1)), values)
    assert (found**2).sum(axis=1) == close(values)


def test_a_cost_that_vanishes():
    solver = reference("a*x", ["1 <= x <= 2"], "x", a=(-1, 1))
    assert optimizers(solver, BESIDE)[:, 0] == close([2 if a < 0 else 1 for a in BESIDE])


def test_a_cusp_without_multipliers():
    solver = reference("(x - 3)^2 + y^2", ["y <= (a - x)^3", "y >= 0"], a=(0, 2))
    assert optimizers(solver, [0, 0.1, 1.7]) == close([(0, 0), (0.1, 0), (1.7, 0)])


@pytest.mark.parametrize(
    "constraints",
    [
        ["(x - a)^2 + (y - 1)^2 <= 0"],
        ["(x - a)^2 + (y - 1)^2 == 0"],
        ["(x - a - 1)^2 + (y - 1)^2 <= 1", "(x - a + 1)^2 + (y - 1)^2 <= 1"],
        ["x == a", "2*x == 2*a", "y == 1", "x + y == a + 1"],
        ["x >= a", "x <= a", "(y - 1)^2 <= 0"],
    ],
)
def test_a_feasible_set_of_one_point(constraints):
    solver = reference("(x - 2)^2 + (y + 1)^2", constraints, a=(-1, 1))
    assert optimizers(solver, [0, 0.3]) == close([(0, 1), (0.3, 1)])


def test_duplicate_constraints():
    disc = ["x^2 + y^2 <= 1", "x^2 + y^2 <= 1", "3*x^2 + 3*y^2 <= 3", "x <= 1"]
    assert optimizers(reference("(x - a)^2 + y^2", disc, a=(0, 3)), [0.5, 1, 3]) == close(
        [(0.5, 0), (1, 0), (1, 0)]
    )


def test_an_equality_that_vanishes():
    solver = reference("(x - 1)^2", ["a*x == 0"], "x", a=(-1, 1))
    assert optimizers(solver, BESIDE)[:, 0] == close([a == 0 for a in BESIDE])


def test_equalities_that_agree_only_for_special_parameters():
    solver = reference("x^2 + (y - 1)^2", ["x + y == a", "x + y == 2"], a=(0, 3))
    assert optimizers(solver, [2]) == close([(0.5, 1.5)])
    assert solver.solve_batch([[1.0], [2.0001]]).status.tolist() == [Status.INFEASIBLE] * 2


@pytest.mark.parametrize(
    ("constraints", "best"),
    [
        (["a <= 2"], (0, 1)),
        (["x >= a", "x <= 2"], (2, 1)),
        (["x^2 + y^2 <= 1", "(x - a)^2 + y^2 <= 1"], (1, 0)),
        (["x^2 + y^2 <= 2 - a"], (0, 0)),
    ],
)
def test_a_point_that_is_infeasible_only_by_rounding_is_served(constraints, best):
    solver = reference("x^2 + (y - 1)^2", constraints, a=(0, 3))
    answers = solver.solve_batch([[2], [2 + 2.0**-50], [2 + 2.0**-40], [2 + 2.0**-22], [2 + 1e-5]])
    assert answers.status.tolist() == [Status.OPTIMAL] * 4 + [Status.INFEASIBLE]
    assert answers.variables[:4] == pytest.approx(np.tile(best, (4, 1)), abs=1e-6)


def test_lenience_does_not_move_a_feasible_optimum():
    assert optimizers(reference("(x - a)^2", ["x <= 1"], "x", a=(0, 2)), [1 + 1e-8])[0, 0] == 1


@pytest.mark.parametrize(
    ("weight", "unit"), [(1e6, 1), (1e-6, 1), (1, 1e3), (1, 1e-3), (1e-20, 1e12), (1e9, 1e-18)]
)
def test_scaling_leaves_the_optimizer_unchanged(weight, unit):
    def solved(weight, unit):
        x = f"(x/{unit})"
        cost = f"{weight}*({x}^4 - {x}^2 + a*{x} + {x}*y + (y - b)^2)"
        points = [(a, b) for a in (-1, 0, 0.3) for b in (-2, 0, 1)]
        solver = reference(cost, [f"{x}^2 + y^2 <= 1"], a=(-1, 1), b=(-2, 2))
        return optimizers(solver, points) / (unit, 1)

    assert solved(weight, unit) == close(solved(1, 1))


def test_a_variable_that_nothing_uses_holds_its_fallback():
    solver = reference("(x - a)^2", fallback={"y": 3}, a=(0, 1))
    assert optimizers(solver, [0.5]) == close([(0.5, 3)])


def test_problems_without_a_feasible_point_or_a_minimum():
    for constraints in (["x^2 + y^2 <= -1"], ["x >= 1", "x <= 0"], ["x == 1", "x == 2"]):
        assert (
            reference("x^2 + y^2", constraints).solve_batch(np.empty((1, 0)))[0].status == Status.INFEASIBLE
        )
    with pytest.raises(InputError, match="unbounded below"):
        reference("x^3 + y^2")


def test_special_points_lie_on_and_beside_vanishing_denominators():
    problem = static_problem(
        "p",
        variables=["x"],
        minimize="(a*b - 1)*x^2 + x",
        subject_to=["-1 <= x <= 1"],
        parameters={"a": (0, 2), "b": (0, 2)},
    )
    points = special_points(problem, 60, 1)
    gaps = np.abs(points.prod(axis=1) - 1)
    assert points.shape == (60, 2)
    assert gaps.max() < 0.04 and (gaps < 1e-15).sum() >= 10
    assert (special_points(problem, 60, 1) == points).all()
    assert special_points(load_problem(DATA / "published/mpqp.toml"), 5, 0).shape == (0, 2)
    assert special_points(load_problem(DATA / "published/camel.toml"), 5, 0).shape == (0, 0)


def test_real_roots_in_clusters_far_out_and_on_the_grid():
    x, tiny = fmpq_poly([0, 1]), fmpq(1, 2**300)
    rational = [fmpq(0), fmpq(1), fmpq(-3, 2), fmpq(1, 3), fmpq(1, 3) + tiny, -tiny, 7 / tiny]
    polynomial = math.prod(x - root for root in rational) * ((x - 5) ** 2 + tiny**2) * (x**2 - 2)
    with ctx.workprec(500):
        balls = [root.ball(400) for root in real_roots(polynomial)]
        assert len(balls) == 9
        assert all(sum(ball.overlaps(arb(root)) for ball in balls) == 1 for root in rational)
        assert sum((ball * ball).contains(2) for ball in balls) == 2
        assert all(ball.rel_accuracy_bits() >= 395 for ball in balls)
