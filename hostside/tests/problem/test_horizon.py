"""What varies along a horizon, and the schemes that make one step of a continuous model."""

import math
import re

import numpy as np
import pytest
from support.problem_values import assert_stages_add_up

from kktgen import InputError, mpc_problem, parse_problem, problem_text
from kktgen.problem import prev_of, soft
from kktgen.problem.expr import evaluate


def lag(**keys):
    usual = {"states": {"x": (-1, 1)}, "inputs": "u", "horizon": 3, "stage_cost": "next(x)^2 + u^2"}
    usual |= {} if "derivatives" in keys else {"next": {"x": "x + u"}}
    problem = mpc_problem("lag", **usual | keys)
    assert parse_problem(problem_text(problem)).fingerprint == problem.fingerprint
    assert_stages_add_up(problem)
    return problem


MOVES = {"x": 1, "u_0": 2, "u_1": 4, "u_2": 8}
"""With these the state goes 1, 3, 7, 15."""


def values(problem, **point):
    return evaluate([problem.cost, *(row.expr for row in problem.constraints)], MOVES | point)


def test_a_preview_has_a_parameter_a_step():
    problem = lag(
        parameters={"r": (0, 1), "p": (0, 1)},
        preview="r",
        stage_cost="r*u + next(r)",
        terminal_cost="r*x",
        subject_to=["x <= r", "u <= abs(r)"],
    )
    assert problem.parameter_names == ("x", "r_0", "r_1", "r_2", "r_3", "p")
    cost, *rows = values(problem, r_0=-10, r_1=20, r_2=30, r_3=40)
    assert (cost, rows) == (-20 + 80 + 240 + 90 + 600, [-8, -17, -16, -23, -22, -25])


@pytest.mark.parametrize(
    ("weight", "steps"),
    [
        ("k", [0, 1, 2]),
        ("0.5^k", [1, 0.5, 0.25]),
        ("w[k]", [3, 5, 7]),
        ("w(k+1)", [3, 5, 7]),
        ("p^k", [1, -3, 9]),
    ],
)
def test_weights_by_step(weight, steps):
    problem = lag(stage_cost=f"{weight}*u", constants={"w": [3, 5, 7]}, parameters={"p": (-4, 4)})
    assert values(problem, p=-3) == [np.dot(steps, [2, 4, 8])]


def test_k_is_the_step_of_the_state_that_a_limit_is_on_unless_it_is_declared():
    assert values(lag(subject_to="x <= 12/k", stage_cost=0, terminal_cost="k")) == [3, -9, 1, 11]
    assert values(lag(stage_cost="k", constants={"k": 5})) == [15]
    assert "nothing declares the k in the model" in lag(next={"x": "k*x + u"}).warnings[0]


def test_move_blocks():
    keys = {"horizon": 6, "stage_cost": "u*k", "parameters": {"u_prev": (0, 1)}}
    problem = lag(control_horizon=[2, 1, 2], subject_to="u - prev(u) <= 1", **keys)
    assert problem.variables == ("u_0", "u_1", "u_2")
    assert values(problem, u_prev=0.5) == [2 * 1 + 4 * 2 + 8 * 12, 0.5, 1, 3]


def test_constraints_on_chosen_steps():
    rules = [{"that": "x <= 0", "from": 2}, {"that": ["u <= 0"], "steps": range(0, 3, 2)}]
    problem = lag(stage_cost=0, subject_to=[*rules, soft("x == 0", 2, steps=[1, 3])])
    assert [row.name for row in problem.constraints] == [
        "u(k) <= 0",
        "x(k+2) <= 0",
        "u(k+2) <= 0",
        "x(k+3) <= 0",
    ]
    assert values(problem) == [2 * (3**2 + 15**2), 2, 7, 8, 15]
    assert not problem.control.limits


@pytest.mark.parametrize("earlier", ["prev(u, 2)", "prev(prev(u))", "prev(u, d)", prev_of("u", 2)])
def test_inputs_from_further_back(earlier):
    problem = lag(
        next={"x": earlier}, stage_cost="next(x)*10^k", parameters={"u_prev": (0, 1)}, constants={"d": 2}
    )
    assert problem.parameter_names == ("x", "u_prev", "u_prev2")
    assert values(problem, u_prev=5, u_prev2=7) == [257] and not problem.warnings


def test_the_lqr_remembers_a_delay_and_follows_the_last_previewed_value():
    keys = {"next": {"x": "x + prev(u, 2)"}, "parameters": {"u_prev": (-1, 1), "r": (0, 1)}, "preview": "r"}
    keys |= {"stage_cost": "(x - r)^2 + u^2", "terminal_cost": "lqr", "equilibrium": {"x": "r"}}
    point = {"x": 1, "u_prev": 0.5, "u_prev2": -0.25, "r_0": 0.3, "r_1": 0.3, "r_2": 0.3, "u_0": 0.1}
    gain = (math.sqrt(5) - 1) / 2  # On the state that the moves so far will lead to.
    longer = values(lag(horizon=2, **keys), **point, u_1=-gain * (0.7 + 0.5 - 0.25 + 0.1))
    assert values(lag(horizon=1, **keys), **point) == pytest.approx(longer, rel=1e-5)


def test_the_exact_hold_takes_any_term_without_a_state():
    rate = {"x": "-3*x + 2*u + sin(p)*u^2 + floor(p) + 1"}
    problem = lag(derivatives=rate, sample_time=0.5, discretization="zoh", parameters={"p": (0, 2)})
    push, decay = 4 + 4 * math.sin(1.5) + 2, math.exp(-1.5)
    following = evaluate(problem.control.next, {"x": 1, "u": 2, "p": 1.5})
    assert following == pytest.approx([decay + (1 - decay) / 3 * push], rel=1e-11)


def test_substeps():
    problem = lag(derivatives={"x": "u - x"}, sample_time=1, substeps=4)
    assert evaluate(problem.control.next, {"x": 1, "u": 3}) == [3 - 2 * 0.75**4]


ZOH = {"derivatives": {"x": "u*x"}, "sample_time": 1, "discretization": "zoh"}
REFUSALS = [
    ({"stage_cost": "next(p)*u"}, 'add preview = ["p"]', {"preview": "p"}),
    ({"stage_cost": "prev(u, 2)"}, "add u_prev = [low, high]", {"parameters": {"u_prev": (0, 1)}}),
    (
        {"stage_cost": "w(k)*u"},
        "round brackets count from 1, square ones from 0 (at k = 0)",
        {"stage_cost": "w[k]*u"},
    ),
    ({"subject_to": "x <= w[k]"}, "(at k = 3)", {"subject_to": "x <= w(k)"}),
    (
        {"subject_to": [{"that": "x <= 1", "steps": 0}]},
        "steps 1 to 3",
        {"subject_to": [{"that": "x <= 1", "steps": 1}]},
    ),
    (
        {"subject_to": [{"that": "u <= 1", "to": 3}]},
        "steps 0 to 2",
        {"subject_to": [{"that": "u <= 1", "to": 2}]},
    ),
    ({"control_horizon": [2, 2]}, "4 steps, which is longer than the horizon", {"horizon": 4}),
    ({"horizon": 101, "inputs": ["u", "a[3]"]}, "set a shorter control_horizon", {"control_horizon": 2}),
    (ZOH, 'the rate of x is not so in x; choose "rk4"', {"discretization": "rk4", "substeps": 2}),
    (
        {"stage_cost": "k*x^2 + u^2", "terminal_cost": "lqr"},
        "Write the terminal cost out",
        {"terminal_cost": "x^2"},
    ),
]


@pytest.mark.parametrize(("keys", "advice", "cure"), REFUSALS)
def test_the_advice_of_a_refusal_cures_it(keys, advice, cure):
    keys = {"parameters": {"p": (0, 1)}, "constants": {"w": [1, 2, 3]}, **keys}
    with pytest.raises(InputError, match=re.escape(advice)):
        lag(**keys)
    assert lag(**keys | cure).variables
