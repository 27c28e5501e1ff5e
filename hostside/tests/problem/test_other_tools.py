"""Terms as the examples of numpy, CVXPY, CasADi, YALMIP and C tools write them."""

import math
import re

import numpy as np
import pytest

from kktgen import InputError, parse_problem
from kktgen.problem.expr import evaluate

A = np.array([[1, 2, 0], [3, 5, 1], [-1, 0, 4.0]])
c, x = np.array([7, -1, 2.0]), np.array([0.3, -2, 0.5])
AT = {"x1": x[0], "x2": x[1], "x3": x[2], "s": 1.5}


def static(cost="s^2", limit="s <= 9"):
    return parse_problem(
        f'variables = ["x[3]", "s"]\nminimize = "{cost}"\nsubject_to = ["{limit}"]\n'
        f'[constants]\nA = {A.tolist()}\nc = {c.tolist()}\nlisted = "[1, 0, 2]"\n'
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *(
            (text, x @ A @ x)
            for text in (
                "x @ A @ x",
                "x.dot(A).dot(x)",
                "x.T.dot(A.dot(x))",
                "cp.quad_form(x, A)",
                "quad_form([x1, x2, x3], A)",
                "ca.mtimes([x.T, A, x])",
                "np.dot(x, np.dot(A, x))",
                "transpose(x)*np.matmul(A, x)",
            )
        ),
        ("sum(A.T.dot(x)**2) + 2/c.dot(x) + np.dot(c, c)", sum((A.T @ x) ** 2) + 2 / (c @ x) + c @ c),
        ("c @ A @ x + c @ x", c @ A @ x + c @ x),
        ("cp.sum_squares(A@x - c) + sumsqr(s)", sum((A @ x - c) ** 2) + 2.25),
        ("np.linalg.norm(x, 2)**2 + norm(c, 1)^2 + norm(-c, inf) + min(c)", x @ x + 100 + 7 - 1),
        ("CppAD::pow(s, 3) + sum(np.square(x)) + std::sin(s)", 1.5**3 + x @ x + math.sin(1.5)),
        ("np.deg2rad(45)*s + rad2deg(s) + cosd(60)", math.pi * 0.375 + math.degrees(1.5) + 0.5),
        ("np.arctan2(x1, s) + fabs(-2)*fmax(1, 3)", math.atan2(0.3, 1.5) + 6),
        ("sum(x(1:2)) + x(3)*c(end)/2 + A(2,:)*x + x'*A(:,3)", x.sum() + A[1] @ x + x @ A[:, 2]),
        ("x(2:end)'*A(2:3,1:2)*x(1:end-1)", x[1:] @ A[1:, :2] @ x[:2]),
        ("x[1:] @ A[1:, :2] @ x[0:2] + x[1]", x[1:] @ A[1:, :2] @ x[:2] + x[1]),
        ("sum(x[1:2]) + x[3]", x.sum()),
        ("x(1)*s(1)", 0.45),
        ("sum(A^-1*x) + diag(A)'*x", np.linalg.solve(A, x).sum() + np.diag(A) @ x),
        ("sum(kron([1; 2], A)*x) + sum(repmat(x, 2, 1))", 3 * (A @ x).sum() + 2 * x.sum()),
        ("sum((np.ones((2, 3)) + eye(2, 3))*sparse.diags(c)*x)", 2 * c @ x + c[:2] @ x[:2]),
        ("sumsqr(x - listed) + listed*x", sum((x - [1, 0, 2]) ** 2) + x @ [1, 0, 2]),
    ],
)
def test_a_term_has_the_value_that_it_has_there(text, value):
    assert evaluate([static(text).cost], AT)[0] == pytest.approx(value, rel=1e-11)


@pytest.mark.parametrize(
    ("limit", "excess"),
    [
        ("norm(x, inf) <= 1", 1),
        ("1 >= max(abs(x))", 1),
        ("norm(x, 1) <= s", 1.3),
        ("min(x1, x2) >= -s", 0.5),
        ("x .<= 0", 0.5),
    ],
)
def test_a_limit_on_an_extreme_is_exact(limit, excess):
    rows = [row.expr for row in static(limit=limit).constraints]
    assert all(row.degree == 1 for row in rows)
    assert max(evaluate(rows, AT)) == pytest.approx(excess)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x'Ax", "unknown name 'Ax'"),
        ("mtims(A, x)'*x", "unknown function 'mtims'"),
        ("sum(x[1:2])", "may count from 0 or from 1"),
        ("x[0] - x[-1]", "from 0 to 2, not -1"),
        ("sum(x(3:2))", "this slice is empty"),
        ("sum(1:3)", "a colon belongs in the index of a vector"),
        ("s(1)", "takes no index"),
        *(
            (f"sum({step})", "terminal_constraints for x(N)")
            for step in ("x(:,end)", "x[:,0]", "x(end)", "x(N)")
        ),
        ("norm(x, 3)", "1, 2 or inf"),
        ("x'*np.diag([10]*3)*x", "these square brackets are ambiguous"),
        ("x'*dare(A, c)*x", 'terminal_cost = "lqr"'),
    ],
)
def test_a_term_that_is_not_read_names_its_cause(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        static(text)


def test_a_limit_on_deeply_nested_products_is_read():
    assert static(limit="s*(" * 90 + "s" + ")" * 90 + " <= 1").constraints[0].expr.degree == 91


def test_a_lower_limit_on_a_largest_entry_is_refused():
    with pytest.raises(InputError, match="has a kink"):
        static(limit="max(x) >= 1")


@pytest.mark.parametrize(("cost", "kink"), [("sum({})", "abs(A*x)"), ("{}", "norm(A*x, 1)")])
def test_the_smooth_term_that_is_advised_serves_a_vector(cost, kink):
    with pytest.raises(InputError) as refusal:
        static(cost.format(kink))
    advised = re.search("write (.*), with a small", str(refusal.value))[1]
    assert evaluate([static(cost.format(advised)).cost], AT)[0] == pytest.approx(abs(A @ x).sum(), 1e-3)


MPC = """inputs = ["a", "b"]
horizon = 2
stage_cost = "{}"
states = {{ p = [-1, 1], v = [-1, 1] }}
parameters = {{ a_prev = [-1, 1], b_prev = [-1, 1], r = {} }}
outputs = {{ z = "[p, v]", u = "[a, b]" }}
next = {{ p = "p + a", v = "v + b" }}
"""


def test_an_output_that_lists_inputs_is_a_vector_with_a_past():
    listed = parse_problem(MPC.format("sumsqr(next(z) - r) + sumsqr(u - prev(u, 2))", [[-1, 1], [0, 2]]))
    cost = "((next(p) - r1)^2 + (next(v) - r2)^2) + ((a - prev(a, 2))^2 + (b - prev(b, 2))^2)"
    assert listed.fingerprint == parse_problem(MPC.format(cost, [[-1, 1], [0, 2]])).fingerprint


def test_the_advice_on_an_entry_without_width_cures_it():
    with pytest.raises(InputError, match=r"as in \[2, 4\]"):
        parse_problem(MPC.format("sumsqr(next(z) - r)", [[-1, 1], [3, 3]]))
    assert parse_problem(MPC.format("sumsqr(next(z) - r)", [[-1, 1], [2, 4]])).parameters[-1].high == 4


TRACKING = """inputs = ["u"]
horizon = 10
stage_cost = "(x - r)^2 + u^2"
states.x = [-1, 1]
parameters.r = [-1, 1]
next.x = "x + 0.1*u"
"""


def test_an_lqr_that_ignores_the_reference_gets_a_warning_whose_advice_cures_it():
    (warning,) = parse_problem(text := TRACKING + 'terminal_cost = "lqr"\n').warnings
    assert "under [equilibrium], in terms of r" in warning
    assert not parse_problem(text + 'equilibrium.x = "r"').warnings


def test_move_blocks_may_be_written_as_in_matlab():
    written, listed = (parse_problem(f"{TRACKING}control_horizon = {b}") for b in ('"[2 3 5]"', "[2, 3, 5]"))
    assert written.fingerprint == listed.fingerprint


@pytest.mark.parametrize(
    ("mistake", "advice", "cure"),
    [
        ('subject_to = ["u_0 <= 1"]', "steps = [0]", 'subject_to = [{ that = "u <= 1", steps = [0] }]'),
        ('subject_to = ["x - prev(x) <= 1"]', "next(x) - x", 'subject_to = ["next(x) - x <= 1"]'),
        ('subject_to = ["u == 0 or u == 1"]', "u in {0, 1}", 'subject_to = ["u in {0, 1}"]'),
        ("constants.a = 1; b = 2;", "a line of its own", "constants.a = 1;\nconstants.b = 2;"),
        ('binary = ["u"]', "u in {0, 1}", 'subject_to = ["u in {0, 1}"]'),
        ("terminal_cost = [[3]]", "x'*P*x", 'terminal_cost = "x\'*P*x"\nconstants.P = [[3]]'),
    ],
)
def test_the_advice_on_another_tools_habit_cures_it(mistake, advice, cure):
    with pytest.raises(InputError, match=re.escape(advice)):
        parse_problem(TRACKING + mistake)
    assert not parse_problem(TRACKING + cure).warnings
