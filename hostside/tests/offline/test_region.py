"""The offline proofs: sound against seeded samples, tight on known sets, and free of units."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq, fmpq_mpoly_ctx
from support import DATA

from kktgen.errors import InputError
from kktgen.offline.region import (
    cost_ceiling,
    enclose,
    has_one_sign_at_roots,
    intervals,
    require_minimum,
    sign_over,
)
from kktgen.problem import load_problem, mpc_problem, soft, static_problem
from kktgen.problem.expr import evaluate

FILES = [
    path for kind in ("control", "degenerate", "own", "published") for path in DATA.glob(f"{kind}/*.toml")
]
FILES = sorted(path for path in FILES if path.with_suffix(".csv").exists())


def static(cost, *constraints, variables="x y", **parameters):
    return static_problem(
        "case", variables=variables.split(), minimize=cost, subject_to=constraints, parameters=parameters
    )


def everything(problem):
    return frozenset(range(len(problem.constraints)))


def members(problem, constraints, level, box, random, count=20_000):
    """Random points of the set, looked for in and far around `box`, with parameters often at their ends."""
    centre, radius = np.mean(box, axis=1), np.ptp(box, axis=1) / 2
    spread = random.choice([0.3, 1.0, 1.5, 5.0, 1000.0], (count, 1))
    points = centre + np.where(radius > 0, radius, 1) * spread * random.uniform(-1, 1, (count, len(box)))
    values = dict(zip(problem.variables, points.T, strict=True))
    for parameter in problem.parameters:
        share = np.clip(random.uniform(-0.3, 1.3, count), 0, 1)
        low, high = map(float, parameter.served)
        values[parameter.name] = low + (high - low) * share
    cost, *sides = evaluate([problem.cost, *(problem.constraints[k].expr for k in constraints)], values)
    inside = np.full(count, True) & (cost <= level)
    for k, side in zip(constraints, sides, strict=True):
        inside &= side == 0 if problem.constraints[k].equality else side <= 0
    return points[inside]


def assert_within(points, box):
    low, high = np.array(box).T
    slack = 1e-9 * np.maximum(np.abs(low), np.abs(high)) + 1e-12
    assert ((low - slack <= points) & (points <= high + slack)).all()


SETS = {
    "ellipse": ("x^2 + 1.9*x*y + y^2 + a*x", [], 1),
    "thin ellipse": ("x^2 + 1.999*x*y + y^2", [], 1),
    "ellipse as a constraint": ("x", ["2*x^2 - 3*x*y + 2*y^2 <= 2 + a"], math.inf),
    "curvature that varies": ("(1 + 4*a^2)*x^2 + 4*a*x*y + y^2", [], 1),
    "diamond": ("x*y", ["-1 <= x + y <= 1", "-1 <= x - y <= 1 + a/2"], math.inf),
    "triangle and cost": ("x + 3*y", ["x + y >= -1", "2*y - x >= -1"], 2),
    "polytope that turns": ("x", ["-1 <= x + a*y <= 1", "-1 <= 3*y - x <= 1"], math.inf),
    "camel": ("4*x^2 + x*y - 4*y^2 - 2.1*x^4 + 4*y^4 + x^6/3", [], 3),
    "cubic on a quadrant": ("x^3 - x^2 + 2*x*y - y^2 + y^3", ["x >= -1", "y >= -1"], 2),
    "leading form": ("x^4 + 3*x^3*y + 4*x^2*y^2 + y^4 - x*y + a*x", [], 1),
    "parabola": ("y - a*x", ["y >= x^2"], 1),
    "cone": ("x^2 - y^2/2", ["y <= x + 1", "y >= -1"], 1),
    "valley": ("10*(y - x^2)^2 + (1 - x)^2", [], 4),
    "square and wells": ("(y - x^3)^2 + x^4 - 2*x^2 + a*x", [], 1),
}


@pytest.mark.parametrize(("cost_unit", "x_unit"), [(1, 1), (1e6, 1e3), (1e-6, 1e-3)])
@pytest.mark.parametrize("name", SETS)
def test_boxes_are_sound_and_tight_in_any_units(name, cost_unit, x_unit):
    cost, constraints, level = SETS[name]
    cost, *constraints = (re.sub(r"\bx\b", f"({x_unit}*x)", text) for text in (cost, *constraints))
    problem = static(f"{cost_unit}*({cost})", *constraints, a=(-1, 1))
    box = enclose(problem, everything(problem), level * cost_unit)
    points = members(problem, everything(problem), level * cost_unit, box, np.random.default_rng(1), 100_000)
    assert_within(points, box)
    assert (np.ptp(box, axis=1) < 2.5 * np.ptp(points, axis=0)).all()


def random_polynomial(random, degree, names=("x", "y", "a")):
    terms = [
        "*".join([str(random.integers(-20, 21) / 10), *random.choice(names, random.integers(0, degree + 1))])
        for _ in range(random.integers(2, 6))
    ]
    return "(" + " + ".join(f"({term})" for term in terms) + ")"


def test_random_sets_lie_in_their_boxes():
    random, checked = np.random.default_rng(2), 0
    shapes = [
        "x^4 + y^4",
        "x^2 + y^2",
        "x^6 + y^2",
        "{}^2 + {}^2",
        "{}*{}",
        "x^3 + y^3",
        "x^2*y^2 + x^2 + y^2",
    ]
    for _ in range(60):
        leading = random.choice(shapes).format(random_polynomial(random, 2), random_polynomial(random, 1))
        rows = [
            f"{random_polynomial(random, random.integers(1, 3))} + x <= y" for _ in range(random.integers(4))
        ]
        rows += [row for row in ("x >= -1", "y >= 0") if random.random() < 0.3]
        problem = static(f"{leading} + {random_polynomial(random, 3)} + x - y", *rows, a=(-1, 0.5))
        if (box := enclose(problem, everything(problem), 3.0)) is not None:
            points = members(problem, everything(problem), 3.0, box, random)
            assert_within(points, box)
            checked += len(points) > 0
    assert checked >= 20


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_known_optima_lie_under_the_ceiling_and_in_the_box(path):
    problem = load_problem(path)
    require_minimum(problem)
    table = np.atleast_1d(np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True))
    table = table[np.isfinite(table["cost"])]
    ceiling = cost_ceiling(problem)
    if path.stem == "parallel_lines":  # its optimal cost grows without bound as the lines turn parallel
        assert ceiling is None
        ceiling = table["cost"].max()
    assert table["cost"].max() <= ceiling + 1e-9 * abs(ceiling) + 1e-12
    optima = np.column_stack([table[name] for name in problem.variables])
    assert_within(optima, enclose(problem, everything(problem), ceiling))
    random = np.random.default_rng(3)
    for _ in range(3):
        some = frozenset(k for k in everything(problem) if random.random() < 0.4)
        if (box := enclose(problem, some, ceiling)) is not None:
            assert_within(optima, box)
            assert_within(members(problem, some, ceiling, box, random), box)


@pytest.mark.parametrize(
    ("cost", "constraints", "worst", "allowed"),
    [
        ("(x - 1000)^2 + (y - a)^2", [], 0, 2),
        ("x^2 + y^2", ["(x + a)^2 == 1", "y <= a - 2", "x*y <= 9"], 3.1**2, 25),
        ("x^2 + y^2", ["x + y == 3 + a"], 4.1**2 / 2, 17),
        ("x^2 + y^2", ["2 + a <= x + y <= 5"], 3.1**2 / 2, 10),
        ("x^2 + y^2", ["(2 + a)*x >= 1"], 1 / 0.81, 1.3),
        ("x^2 + y^2", ["(x - a)^2 + y^2 >= 4"], 4, 12),
        ("x^2 + y^2", ["(x + y - 5*a)^2 <= 1"], 4.5**2 / 2, 100),
        ("y - a*x", ["y >= x^2 + 1"], 1, 1.1),
        ("x + y", ["x^2 + y^2 <= a"], 0, 2),
    ],
)
def test_ceilings_of_unbounded_and_vanishing_sets(cost, constraints, worst, allowed):
    assert worst <= cost_ceiling(static(cost, *constraints, a=(-1, 1))) <= allowed


def test_there_is_no_ceiling_where_the_optimal_cost_has_no_bound():
    assert cost_ceiling(static("x^2 + y^2", "a*x >= 1", a=(-1, 1))) is None


def test_an_empty_set_and_an_unused_variable_stay_at_the_fallback():
    problem = static("x^2", "x >= 2")
    (x_low, x_high), (y_low, y_high) = enclose(problem, everything(problem), 9.0)
    assert (x_low, x_high) == pytest.approx((2, 3))
    assert -0.01 < y_low < 0 < y_high < 0.01
    assert enclose(problem, everything(problem), 1.0) == ((2, 2), (0, 0))


@pytest.mark.parametrize("drift", ["0", "p^3"])
@pytest.mark.parametrize(
    "settings",
    [
        {"stage_cost": "p^2 + v^2 + 0.1*u^2"},
        {"stage_cost": "next(p)^2 + next(v)^2"},
        {"stage_cost": "p^2 + (u - prev(u))^2", "parameters": {"u_prev": (-1, 1)}},
        {"stage_cost": "p^2 + u + (u - prev(u))^2", "parameters": {"u_prev": (-1, 1)}},
        {"stage_cost": "u^2", "terminal_cost": "3*p^2 + 4*p*v + 2*v^2"},
        {"stage_cost": "u^2", "terminal_cost": "p*(3*p + 2*v) + v*(2*p + 2*v)"},
        {"stage_cost": "u^2 + p^2 + 2*p*v + v^2"},
        {"stage_cost": "u^2 + u*v + v^2"},
        {"stage_cost": "u^2 + p^2 - 2*r*p", "parameters": {"r": (-1, 1)}},
        {"stage_cost": "u^4 - u^2 + p^2"},
        {"stage_cost": "p^2 + v^2 + u^2", "terminal_cost": "lqr"},
        {"stage_cost": "u^2", "terminal_constraints": ["v == 0"]},
        {"stage_cost": "u^2", "terminal_constraints": ["p^2 + v^2 <= 8"]},
        {"stage_cost": "u^2", "subject_to": [soft("-1 <= v <= 1", 100)]},
        {"stage_cost": "u^2", "subject_to": [soft("-1 <= v <= 1", linear_weight=10), "-1 <= u <= 1"]},
    ],
    ids=str,
)
def test_ordinary_mpc_problems_have_a_minimum_and_a_ceiling(settings, drift):
    dynamics = {"p": "p + 0.1*v + 0.005*u", "v": f"v + 0.1*(u - {drift})"}
    states = {"p": (-2, 2), "v": (-2, 2)}
    problem = mpc_problem("cart", states=states, inputs=["u"], horizon=3, next=dynamics, **settings)
    require_minimum(problem)
    assert enclose(problem, everything(problem), cost_ceiling(problem)) is not None


@pytest.mark.parametrize(
    ("cost", "constraints", "message"),
    [
        ("x^3 + y^2", [], r"unbounded below.*x goes to -infinity.*Bound x "),
        ("x^2 + y^2 - 3*x*y", [], r"unbounded below.*x goes to \+infinity and y goes to \+infinity"),
        ("a*x^2 + y^2", [], r"unbounded below.*a = -0.05 \(the solver serves 5%"),
        ("-x", ["x == y", "y >= 1"], "unbounded below"),
        ("(x*y - 1)^2 + x^2", [], "no minimum could be proved.*Bound y "),
        ("x", ["x*y >= 1", "x >= 0"], "no minimum could be proved.*Bound y "),
        ("(y - x^2)^2 - x", [], "no minimum could be proved.*Bound x, y "),
    ],
)
def test_a_problem_without_a_minimum_is_refused(cost, constraints, message):
    with pytest.raises(InputError, match=message):
        require_minimum(static(cost, *constraints, a=(0, 1)))


def test_interval_operations_hold_the_exact_result_at_any_size():
    random = np.random.default_rng(4)
    sizes = [0, 1e-320, 1e-200, 1e-3, 1, 7, 1e160, 1e299]
    x, y = np.sort(random.choice(sizes, (2, 2, 500)) * random.uniform(-1, 1, (2, 2, 500)), axis=1)
    with np.errstate(all="ignore"):
        cases = [
            (intervals.multiply(x, y), lambda a, b: a * b),
            (intervals.divide(x, y), lambda a, b: a / b if b else None),
            (intervals.power(x, 2), lambda a, b: a**2),
            (intervals.power(x, 3), lambda a, b: a**3),
            (intervals.root(intervals.power(x, 3), 3, x), lambda a, b: a),
            (intervals.root(intervals.power(x, 4), 4, x), lambda a, b: a),
        ]
    for result, exact in cases:
        for k, i, j in np.ndindex(500, 2, 2):
            value = exact(Fraction(x[i, k]), Fraction(y[j, k]))
            assert value is None or float(result[0, k]) <= value <= float(result[1, k])


RING = fmpq_mpoly_ctx.get(("a", "u", "b", "unused"), "lex")
A, U, B, _ = RING.gens()
RANGES = {"u": (-300.0, 300.0), "a": (-1.0, 2.0), "b": (0.5, 3.0)}


@pytest.mark.parametrize(
    ("poly", "sign"),
    [
        (RING.constant(-3), -1),
        (RING.constant(0), 0),
        ((U - A) ** 2 + B, 1),
        (-(U**8) + A * U**3 - 10 * B, -1),
        (B - fmpq(1, 2), 0),
        ((3 * A - 1) ** 2, 0),
        ((3 * A - 1) ** 2 + (7 * U - 1) ** 2 - fmpq(1, 10**30), 0),
        (((3 * A - 1) ** 2 + fmpq(1, 10**6)) * 10**400, 1),
    ],
)
def test_sign_over_a_box(poly, sign):
    assert sign_over(poly, RANGES) == sign


@pytest.mark.parametrize(
    ("poly", "sign"),
    [
        (U**3 + B * U - A, 1),
        (A - B * U, -1),
        ((U - A) * ((U - 5) ** 2 + B) * (U**6 + 1), 1),
        (U**3 - A, 0),
        (U**3 - A * U, 0),
        (A * U - 1, 0),
        (A - 1, 0),
        ((U - A) * ((3 * U - 100) ** 2 + (3 * B - 4) ** 2 - fmpq(1, 10**20)), 0),
    ],
)
def test_sign_of_the_slope_at_the_roots(poly, sign):
    assert has_one_sign_at_roots(poly, "u", RANGES) == sign


def test_a_proof_stops_at_its_budget():
    assert has_one_sign_at_roots((U - A) * ((U - 5) ** 2 + B), "u", RANGES, 500) == 0
    assert sign_over(U**2 + 1, {"u": (0.0, math.inf)}) == 0


def test_proved_slopes_agree_with_the_roots_of_random_polynomials():
    random, proved = np.random.default_rng(5), 0
    for _ in range(150):
        c = random.integers(-3, 4, (6, 2)) * (random.random((6, 2)) < 0.6)
        poly = sum((int(c[k, 0]) + int(c[k, 1]) * A) * U**k for k in range(6))
        if poly != 0 and (sign := has_one_sign_at_roots(poly, "u", {"u": (-2.0, 3.0), "a": (-0.3, 0.6)})):
            proved += 1
            for a in np.linspace(-0.3, 0.6, 40):
                line = np.polynomial.Polynomial(c @ [1, a]).trim()
                roots = [r.real for r in line.roots() if abs(r.imag) < 1e-9 and -2 <= r.real <= 3]
                assert all(sign * line.deriv()(root) > 0 for root in roots)
    assert proved >= 30
