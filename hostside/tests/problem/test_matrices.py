"""Vectors, matrices, outputs and infinite limits, in files and from Python."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import sympy
from support import DATA

from kktgen import InputError, LimitError, mpc_problem, parse_problem, problem_text
from kktgen.problem.expr import evaluate

MATRICES = (DATA / "typed" / "matrices.toml").read_text()
A, Q, b, x = (
    np.array([[1, 2], [3, 5.0]]),
    np.array([[2, 1], [0.5, 4]]),
    np.array([7, -1.0]),
    np.array([0.3, -2]),
)


def term(text):
    problem = parse_problem(
        f'variables = ["x[2]", "s"]\nminimize = "{text}"\n[constants]\n'
        f'A = {A.tolist()}\nQ = {Q.tolist()}\nb = {b.tolist()}\nM = [["A", "b"]]\nG = "A\'*A"\n'
    )
    return evaluate([problem.cost], {"x1": x[0], "x2": x[1], "s": 1.5})[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, x @ Q @ x) for text in ("x'*Q*x", "x.T @ Q @ x", "x^T*Q*x", "x\u2019Q*x", "x'*(Q*x)")),
        ("0.5*(A*x - b)'*Q*(A*x - b)", 0.5 * (A @ x - b) @ Q @ (A @ x - b)),
        ("b'*A^3*x/2", b @ A @ A @ A @ x / 2),
        ("-x'*G*x", -x @ A.T @ A @ x),
        ("s'*3*s + x'*3*x", 3 * (1.5**2 + x @ x)),
        ("x'*diag([1, 2])*x + x'*diag(b)*x + x'*eye(2)*x", x @ np.diag([9, 2]) @ x),
        ("sum(b.*x.^2 + x**2 - x.*x) + sum(x./b) + sum(sin(x) + 1)", sum(b * x**2 + x / b + np.sin(x) + 1)),
        ("norm(x - [1, 2])^2 + norm(x) + dot(x, b)", sum((x - [1, 2]) ** 2) + np.hypot(*x) + x @ b),
        ("[1, s]*inv([s, 1; 2, 3])*x", [1, 1.5] @ np.linalg.solve([[1.5, 1], [2, 3]], x)),
        ("[1, 2, 3]*cross([x; s], [b; 1])", [1, 2, 3] @ np.cross([*x, 1.5], [*b, 1])),
        (
            "b'*[1 -2; s - 1 (3)]*x + [2*pi s]*x + sum([s -1; 2 3;]*x)",
            b @ [[1, -2], [0.5, 3]] @ x + [2 * 3.14159265359, 1.5] @ x + [3.5, 2] @ x,
        ),
        ("b'*[1 2\\n -3 ...\\n 4]*x", b @ [[1, 2], [-3, 4]] @ x),
        ("np.array([1, 2]).T @ np.array([[1, 2], [3, 4]]) @ x", np.array([7, 10]) @ x),
        ("math.cos(x[0])*x[1]*s[0] + ca.sum1(np.ones(2))", np.cos(x[0]) * x[1] * 1.5 + 2),
        ("x[1] + 2*x[2]*s[1]", x[0] + 3 * x[1]),
        ("b'*(A./b)*x + sum(blkdiag(A, 2)*vertcat(x, s))", b @ (A / b[:, None]) @ x + sum(A @ x) + 3),
        ("b'*M*[x; s]", b @ (A @ x + 1.5 * b)),
        ("A(2,1)*x(2) + b(1)*x1 + ones(1, 2)*x", 3 * x[1] + 7 * x[0] + x.sum()),
    ],
)
def test_a_product_is_that_of_numpy(text, value):
    assert term(text) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x*Q*x", "cannot multiply 'x' (2 by 1) and 'Q' (2 by 2); ' transposes"),
        ("b'*M*x", "(1 by 3) and 'x' (2 by 1)"),
        ("sum(x + x')", "cannot add 'x' (2 by 1) and \"x'\" (1 by 2)"),
        ("A*x", "expected a scalar (1 by 1), but this is 2 by 1"),
        ("x^2", "write .^ for that of each entry"),
        ("sum(1/x)", "write ./"),
        ("s'^2", "it does not mean a derivative"),
        ("x[1]", "write x(...), which counts from 1"),
        ("x(3)", "from 1 to 2, not 3"),
        ("x(k+1)", "next(x) for x(k+1)"),
        ("[0,5]*x", "these square brackets are ambiguous"),
        ("[1 -2]*x", "these square brackets are ambiguous"),
        ("[1, s -2]*x", "two readings"),
        ("[1, 2 3]*x", "a comma, or an operator such as *, is missing"),
        ("x[0] + x[2]", "from 0 to 1, not 2"),
        ("x[0] + s[1]", "declare a vector with its size"),
        ("[x, s]", "cannot join 'x' (2 by 1) and 's' (1 by 1)"),
        ("inf*s", "can only stand alone, as a limit"),
    ],
)
def test_a_wrong_shape_is_refused(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        term(text)


@pytest.mark.parametrize("text", ["b'*A^100*x", "sum(ones(300)*ones(300)*ones(300, 1))"])
def test_a_huge_product_is_refused_before_it_is_written_out(text):
    with pytest.raises(LimitError):
        term(text)


def changed(*pairs):
    text = MATRICES
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return parse_problem(text)


def test_matrices_give_the_solver_of_the_sums_written_out():
    written_out = changed(
        *("x'*Q*x + u'*R*u", "x1^2 + x2^2 + 10*u^2", "-inf <= ", "", "<= y <=", "<= x1 + x2 <="),
        *("x = [[-4, 4], [-2, 2]]", "x1 = [-4, 4]\nx2 = [-2, 2]"),
        *('x = "A*x + B*u"', 'x1 = "x1 + x2 + u"\nx2 = "x2 + 0.5*u"'),
    )
    assert written_out.parameter_names == ("x1", "x2")
    assert changed().fingerprint == changed("[[1], [0.5]]", "[1, 0.5]").fingerprint == written_out.fingerprint


@pytest.mark.parametrize("inputs", ['["u"]', '["u[2]"]', '["u1", "u2"]'])
def test_a_vector_of_inputs_with_limits_and_rates(inputs):
    problem = changed(
        *(
            '["u"]',
            inputs,
            "[[1], [0.5]]",
            "[[1, 0], [0.5, 2]]\ntop = [inf, 3]",
            "horizon = 8",
            "horizon = 1",
        ),
        *("-1 <= u <= 1", '-top <= u <= top", "abs(u - prev(u)) <= [1; inf]', "-5 <= y <= 5", "A*x <= 9"),
        *("[outputs]", "[parameters]\nu_prev = [-3, 3]\n[fallback]\nu = [4, 1]\n[outputs]"),
    )
    assert (problem.variables, problem.fallback) == (("u1_0", "u2_0"), (4, 1))
    assert problem.parameter_names == ("x1", "x2", "u1_prev", "u2_prev")
    assert [row.name for row in problem.constraints] == [
        *("u2(k) >= -3", "u2(k) <= 3", "u(k) - u(k-1) (row 1) >= -1", "u(k) - u(k-1) (row 1) <= 1"),
        *("A*x(k+1) (row 1) <= 9", "A*x(k+1) (row 2) <= 9", "x2(k+1) <= 4"),
    ]
    point = {"x1": 1, "x2": 2, "u1_0": 3, "u2_0": 5, "u1_prev": 7}
    assert evaluate([row.expr for row in problem.constraints], point) == [-8, 2, 3, -5, 10.5, 4.5, 9.5]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (("[[1], [0.5]]", "[1, 0.5, 2]"), "cannot add 'A*x' (2 by 1) and 'B*u' (3 by 1)"),
        (("A*x + B*u", "u"), "'x' is 2 by 1, but this is 1 by 1"),
        (("[[1, 1], [0, 1]]", "[[1, 1], [0]]"), "this row is 1 by 1, and the first is 1 by 2"),
        (("-inf <= x2", "inf <= x2"), "no value meets this infinite limit"),
        (("-inf <= x2 <= 4", "z <= inf"), "unknown name 'z'"),
        (("[-4, 4]", "[-inf, 4]"), "a range must be finite"),
        (('y = "x1 + x2"', 'y = "x1 + u"', "x'*Q*x", "next(y)^2"), "y holds an input"),
        (('y = "x1 + x2"', 'y = "z"\nz = "y"'), "defined in terms of itself"),
        (("[[1, 1], [0, 1]]", "[1 1; 0 1]"), "as MATLAB writes it goes in quotes"),
        (("R = 10", "R = 10\nx1 = 3"), "'x1' is already a constant"),
    ],
)
def test_errors(pairs, message):
    with pytest.raises(InputError, match=re.escape(message)):
        changed(*pairs)


def test_the_range_and_the_limits_of_a_vector_may_be_vectors():
    ends = ("[[-4, 4], [-2, 2]]", '["-top", "top"]', "R = 10", 'R = 10\ntop = "[4 2]"')
    assert (
        changed(*ends, "-inf <= x2 <= 4", "-Inf(2,1) <= x <= [inf; 4]").fingerprint == changed().fingerprint
    )
    top = np.array([4, 2])
    assert (
        built(states={"x": (-top, top)}, model=scipy.signal.StateSpace(*PLANT, dt=1)).fingerprint
        == changed().fingerprint
    )


def test_square_brackets_that_only_group_keep_their_meaning():
    problem = parse_problem(
        'variables = ["x"]\nminimize = "c*[x -1]^2 + [2 x] + [0,5]"\nconstants.c = "[3 -1]"'
    )
    assert evaluate([problem.cost], {"x": 4}) == [26.5] and "read as one number" in problem.warnings[0]


def test_an_output_means_its_expression():
    for output, cost in (("x1 + x2", "next(x1) + next(x2)"), ("x1*k", "next(x1)*(k + 1)")):
        named = changed('"x1 + x2"', f'"{output}"', "x'*Q*x", "next(y)^2")
        assert named.fingerprint == changed('"x1 + x2"', f'"{output}"', "x'*Q*x", f"({cost})^2").fingerprint
    assert changed('"x1 + x2"', '"x1 + u"').fingerprint == changed("<= y <=", "<= x1 + u <=").fingerprint


PLANT = np.array([[1, 1], [0, 1.0]]), np.array([[1], [0.5]]), np.array([[1, 1.0]]), np.zeros((1, 1))


def built(**keys):
    usual = {
        "states": {"x": np.array([[-4, 4], [-2, 2]])},
        "inputs": "u",
        "horizon": 8,
        "Q": np.eye(2),
        "R": 10,
    }
    limits = ["-1 <= u <= 1", "-5 <= y <= 5", sympy.Symbol("x2") <= 4, sympy.Symbol("x1") <= np.inf]
    problem = mpc_problem("matrices", **{**usual, "subject_to": limits, **keys})
    assert parse_problem(problem_text(problem)).fingerprint == problem.fingerprint
    return problem


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_matrix, scipy.sparse.dia_array, sympy.Matrix])
def test_matrices_from_python(kind):
    constants = dict(zip("ABC", map(kind, PLANT), strict=False))
    problem = built(
        constants=constants, next="A*x + B*u", outputs={"y": "C*x"}, Q=kind(np.eye(2)), R=kind([[10]])
    )
    assert problem.fingerprint == changed().fingerprint


def test_a_state_space_model():
    for system in (
        scipy.signal.StateSpace(*PLANT, dt=0.5),
        SimpleNamespace(**dict(zip("ABCD", PLANT, strict=True)), dt=0.5),
    ):
        problem = built(model=system)
        assert (problem.fingerprint, problem.control.sample_time) == (changed().fingerprint, 0.5)
    system = scipy.signal.StateSpace(-A, Q, np.eye(2), np.zeros((2, 2)))
    problem, held = built(model=system, sample_time=0.1), system.to_discrete(0.1)
    following = evaluate(problem.control.next, {"x1": x[0], "x2": x[1], "u1": b[0], "u2": b[1]})
    assert following == pytest.approx(held.A @ x + held.B @ b, rel=1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": scipy.signal.TransferFunction([1], [1, 1])}, "convert it with"),
        ({"next": scipy.signal.StateSpace(*PLANT)}, "the system is continuous"),
        ({"model": scipy.signal.StateSpace(*PLANT, dt=1), "sample_time": 2}, "with its own of 1"),
        ({"model": scipy.signal.StateSpace(*PLANT, dt=1), "inputs": ["u", "w"]}, "2 by 1, but .* 2 by 2"),
    ],
)
def test_a_model_that_does_not_fit(keys, message):
    with pytest.raises(InputError, match=message):
        built(**keys)
