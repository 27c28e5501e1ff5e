"""Absolute values, and problems that are likely not what their author meant."""

import itertools
import re

import pytest
import sympy
from support.harness import LAG
from support.problem_values import values_at

from kktgen import InputError, mpc_problem, parse_problem, static_problem

x, y = sympy.symbols("x y")
LIMITS = "-1 <= u <= 1"


def limited(rule, **keys):
    return static_problem("p", variables=[x, y], minimize=x**2 + y**2, subject_to=[rule], **keys)


@pytest.mark.parametrize(
    ("short", "chain"),
    [
        ("abs(u) <= 1", LIMITS),
        ("2*a >= abs(next(x) - r)", "-(2*a) <= next(x) - r <= 2*a"),
        ("abs(x) <= r", "-r <= x <= r"),
    ],
)
def test_a_limit_on_abs_is_the_chain(short, chain):
    got, want = (parse_problem(LAG.replace(LIMITS, text)) for text in (short, chain))
    assert got.fingerprint == want.fingerprint
    assert [row.name for row in got.constraints] == [row.name for row in want.constraints]


@pytest.mark.parametrize(
    ("rule", "excess"),
    [
        (sympy.Abs(x) <= 2, lambda x, y: abs(x) - 2),
        (sympy.Abs(x / 4) <= 1, lambda x, y: abs(x) / 4 - 1),
        ("abs(x) + 2*abs(x - y) <= 3", lambda x, y: abs(x) + 2 * abs(x - y) - 3),
        ("1 - abs(x*y) >= y", lambda x, y: y - 1 + abs(x * y)),
    ],
)
def test_abs_is_exact_even_beside_a_fit(rule, excess):
    problem = limited(rule, fit={x: {"range": [-3, 3], "degree": 2}})
    for a, b in itertools.product(range(-3, 4), repeat=2):
        assert max(value for value, _ in values_at(problem, {"x": a, "y": b})[1]) == excess(a, b)


@pytest.mark.parametrize("rule", ["abs(x) >= 1", "abs(x) == 1", "y*abs(x) <= 1", "abs(abs(x) - 1) <= 1"])
def test_no_fit_is_advised_for_abs_in_a_constraint(rule):
    with pytest.raises(InputError, match="only limit it from above") as caught:
        limited(rule)
    assert "fit" not in str(caught.value)


def test_a_fit_states_its_relative_error_and_that_it_moves_a_limit():
    # The best line for x^-1 on [1, 4] is off by 1/8 at both ends, where the term is 1 and 1/4.
    fit = {x: {"range": [1, 4], "degree": 1}}
    [note] = limited("1/x <= y", fit=fit).notes
    assert [int(share) for share in re.findall(r"(\d+)%", note)] == pytest.approx([12.5, 50], abs=1)
    assert note.endswith("that limit holds only to the fit's error")
    assert "limit" not in static_problem("p", variables=[x], minimize=1 / x, fit=fit).notes[0]


@pytest.mark.parametrize("rule", ["4 <= x <= -4", "-4 >= x >= 4", "abs(x) <= -4", "4 <= x <= y <= -4"])
def test_swapped_limits_are_refused(rule):
    with pytest.raises(InputError, match="no value is at least 4 and at most -4"):
        limited(rule)


@pytest.mark.parametrize("rule", ["4 <= x <= 4", "4 >= x >= -4", "4 <= x >= -4", "abs(x) <= 0"])
def test_limits_that_leave_a_value_are_kept(rule):
    assert len(limited(rule).constraints) == 2


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"horizon": 3}, None),
        ({"horizon": 2, "terminal_cost": "x^2"}, None),
        ({"stage_cost": "next(v)^2 + u^2"}, None),
        ({"stage_cost": "(u - x)^2"}, None),
        ({"stage_cost": "u^2", "subject_to": ["v >= 0"]}, None),
        ({"horizon": 1}, "first moves x at step 2, and the cost sees x only up to step 0.*horizon = 3"),
        ({"stage_cost": "v^2 + u^2", "subject_to": ["v <= 1"]}, r"write next\(v\) in stage_cost"),
        ({"stage_cost": "u^2", "subject_to": ["u <= 1"]}, "own penalty.*names no state that it moves"),
        ({"next": ["x + v", "v"]}, "own penalty.*not in the model"),
        ({"horizon": 3, "inputs": ["u", "w"]}, "'w' is used in neither the model nor the cost"),
    ],
)
def test_an_input_that_cannot_steer_gets_a_warning(keys, warning, caplog):
    usual = {"inputs": ["u"], "horizon": 1, "next": ["x + v", "v + u"], "stage_cost": "x^2 + u^2"}
    problem = mpc_problem("p", states={"x": (-1, 1), "v": (-1, 1)}, **usual | keys)
    assert len(problem.warnings) == bool(warning)
    assert re.search(warning or "^$", caplog.text)


def test_an_unused_variable_gets_a_warning():
    [warning] = static_problem("p", variables=[x, y], minimize=x**2).warnings
    assert "'y' is used nowhere" in warning


@pytest.mark.parametrize(
    "key", ["x'", "dx/dt", "x_dot", "xdot", "dx", "x(k+1)", "x[k+1]", "next(x)", "x_next"]
)
def test_a_model_line_is_keyed_by_its_state(key):
    with pytest.raises(InputError, match="the state's own name: x = "):
        parse_problem(LAG.replace('x = "a*x', f'{key} = "a*x'))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAG.replace("b*u", "e^(-u)"), "write e^x as exp(x)"),
        ("steps = 3\nstart = { x = 1 }", "this is a scenario, where a problem is needed"),
        ("steps = 3\n" + LAG, "it belongs in a scenario file"),
        (LAG.replace("a = 0.9", "damping ratio = 0.9"), "expected '='"),
    ],
)
def test_a_message_names_the_true_cause(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_problem(text)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x, y: x + y, "call it on sympy symbols"),
        ({x: lambda x, y: x + y}, "call it on sympy symbols"),
        ([sympy.Piecewise((y, y > 0), (0, True))], "Piecewise is not read"),
    ],
)
def test_a_model_that_is_no_expression(model, message):
    with pytest.raises(InputError, match=message):
        mpc_problem("p", states={x: (-1, 1)}, inputs=[y], horizon=1, next=model, Q=1, R=1)
