"""Closed loops of problems with vectors, outputs, a preview and delays."""

import numpy as np
import pytest
from scipy.linalg import expm

import kktgen
from kktgen.hil.scenario import load_scenario

VECTORS = kktgen.parse_problem("""
inputs = ["u"]
horizon = 1
sample_time = 0.5
discretization = "zoh"
stage_cost = "(next(y) - r)'*(next(y) - r) + u^2"
[constants]
damping = 1
A = [[0, 1], [-2, "-damping"]]
B = [0, 1]
[states]
x = [[-4, 4], [-4, 4]]
[parameters]
r = [[-9, 9], [-9, 9]]
[outputs]
y = "2*x"
[derivatives]
x = "A*x + B*u"
""")


@pytest.mark.parametrize(
    "plant",
    [
        {"constants": {"damping": 3}},
        {"constants": {"A": np.array([[0, 1], [-2, -3]])}},
        {"derivatives": {"x": "A*x + B*(u - y2)"}},
    ],
)
def test_a_plant_in_matrices(plant):
    keys = {"start": {"x": [1, -1]}, "parameters": {"r": [1, "t"]}, "steps": 3, "expect": ["y1 <= 2"]}
    run = kktgen.simulate(VECTORS, on="reference", plant=plant, **keys)
    step = expm(0.5 * np.array([[0, 1, 0], [-2, -3, 1], [0, 0, 0]]))[:2]
    assert [run["x1"][1], run["x2"][1]] == pytest.approx(step @ [1, -1, run["u"][0]], abs=1e-8)
    assert run.passed and list(run["y2"]) == list(2 * run["x2"]) and list(run["r2"]) == [0, 0.5, 1]


@pytest.mark.parametrize(
    "signal",
    [
        [[0, [1, 2]], [2, [3, 4]]],
        [[[0, 1], [2, 3]], [2, 2, 4]],
        np.array([[1, 2], [1, 2], [3, 4]]),
        lambda step: np.array([1, 2]) + 2 * (step > 1),
    ],
)
def test_the_signal_of_a_vector(signal):
    scenario = load_scenario(VECTORS, start={"x": 0}, parameters={"r": signal})
    assert [scenario.parameters_at(step, []) for step in (1, 2)] == [{"r1": 1, "r2": 2}, {"r1": 3, "r2": 4}]


def test_a_vector_of_another_size_is_refused():
    with pytest.raises(kktgen.InputError, match="'x' is 2 by 1, but this is a list of 3"):
        load_scenario(VECTORS, start={"x": [1, 2, 3], "r": 0})


def test_a_preview_looks_ahead_and_earlier_moves_are_remembered():
    problem = kktgen.mpc_problem(
        "dead_time",
        states={"x": (-9, 9)},
        inputs="u",
        horizon=3,
        control_horizon=1,
        parameters={"r": (-9, 9), "u_prev": (-9, 9)},
        preview="r",
        next={"x": "prev(u, 2)"},
        stage_cost="(next(x) - next(r))^2",
    )
    start = {"x": 0, "u_prev": 7, "u_prev2": 8}
    run = kktgen.simulate(problem, on="reference", start=start, parameters={"r": "step/2"}, steps=6)
    assert list(run["r_3"]) == list(run["r"] + 1.5)
    assert run["x"] == pytest.approx([0, 8, 7, 1.5, 2, 2.5]) and run.passed


@pytest.mark.parametrize(
    ("demand", "holds"),
    [
        ("0.9 <= x <= [1, 2]", True),
        ("x <= [2, 1.9]", False),
        ("norm(x) <= 2.24", True),
        ("norm(x, inf) <= deg2rad(110)", False),
        ("x(2) >= 2*x(1)", True),
    ],
)
def test_an_expectation_takes_vectors(demand, holds):
    run = kktgen.simulate(
        VECTORS, on="reference", steps=1, start={"x": [1, 2], "r": "sind(0)"}, expect=demand
    )
    assert run.passed == holds
