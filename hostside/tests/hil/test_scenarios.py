"""Plants, signals and expectations, on a lag whose closed loop can be worked out by hand."""

import math
import re

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from support.harness import CLAMP, LAG, problem_of

import kktgen
from kktgen.hil.integrate import integrate


def law(x, r):
    return np.clip(5 * (r - 0.9 * x), -1, 1)


def lag(scenario=None, **keys):
    defaults = {} if scenario else {"start": {"x": 1}, "parameters": {"r": 0.5}, "steps": 12}
    return kktgen.simulate(problem_of(LAG), scenario, on="reference", **defaults | keys)


def follows(run, rule):
    x, u = run["x"], run["u"]
    assert run.passed, run
    assert [*x[1:], run.final_state["x"]] == pytest.approx(rule(x, u), abs=1e-9)


def test_the_default_plant_is_the_model():
    run = lag()
    follows(run, lambda x, u: 0.9 * x + 0.1 * u)
    assert run["u"] == pytest.approx(law(run["x"], 0.5))


def test_a_changed_constant_carries_those_defined_by_it():
    follows(lag(plant={"constants": {"a": 0.8}}), lambda x, u: 0.8 * x + 0.2 * u)


def test_a_constant_may_change_during_the_run():
    gain = np.where(np.arange(12) < 4, 0.1, 0.05)
    follows(lag(plant={"constants": {"b": [[0, 0.1], [4, 0.05]]}}), lambda x, u: 0.9 * x + gain * u)


def test_a_continuous_plant_holds_the_input_over_a_sample():
    decay = math.exp(-3 * 0.5)
    follows(lag(plant={"derivatives": {"x": "3*(u - x)"}}), lambda x, u: u + (x - u) * decay)


def test_sympy_symbols_and_expressions_serve_as_well_as_strings():
    x, u = sympy.symbols("x u")
    follows(
        lag(plant={"next": {x: sympy.sin(x) / 2 + u**3}}, start={x: 1}), lambda x, u: np.sin(x) / 2 + u**3
    )
    assert kktgen.solve(problem_of(LAG), {x: 0, "r": 0.1}, on="reference").variables == pytest.approx([0.5])


def test_a_continuous_plant_sees_time_pass_within_a_sample():
    run = lag(plant={"derivatives": {"x": "cos(t)"}})
    assert run["x"] == pytest.approx(1 + np.sin(0.5 * np.arange(12)), abs=1e-9)


def test_a_plant_may_have_states_that_the_controller_does_not_know():
    run = lag(plant={"next": {"x": "a*x + b*valve", "valve": "u"}}, start={"x": 1, "valve": 0.3})
    follows(run, lambda x, u: 0.9 * x + 0.1 * np.append(0.3, u[:-1]))


@pytest.mark.parametrize("speed", [1e3, 1e9])
def test_a_stiff_plant(speed):
    plant = {"derivatives": {"x": "valve - x", "valve": f"{speed}*(u - valve)"}}
    run = lag(plant=plant, start={"x": 1, "valve": 0}, steps=2, sample_time=0.5)
    u, decay = run["u"][0], math.exp(-0.5)
    assert run["x"][1] == pytest.approx(u + (1 - u) * decay - u * decay / (speed - 1), rel=1e-8)


def test_a_plant_that_chatters_is_refused():
    with pytest.raises(kktgen.InputError, match="chatters on a discontinuity"):
        lag(plant={"derivatives": {"x": "-1000*sign(x)"}})


def test_the_duffing_ode_is_integrated_as_scipy_does():
    def rate(_, x):
        return np.array([x[1], -x[0] - 0.6 * x[1] - x[0] ** 3 + 2])

    expected = solve_ivp(rate, (0, 1), [5, -5], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    assert integrate(rate, np.array([5.0, -5.0]), np.full(2, 0.01)) == pytest.approx(expected, abs=1e-7)


def test_noise_is_seeded_and_reaches_only_the_solver():
    run, again, other = (lag(noise={"x": 0.02}, seed=seed, steps=100) for seed in (1, 1, 2))
    follows(run, lambda x, u: 0.9 * x + 0.1 * u)
    assert run["u"] == pytest.approx(law(run.measured("x"), 0.5))
    assert np.std(run.measured("x") - run["x"]) == pytest.approx(0.02, rel=0.25)
    assert run.csv() == again.csv() != other.csv()


def test_disturbances_add_to_a_state_and_to_an_input():
    kick = 0.3 * (np.arange(12) == 5)
    run = lag(disturbance={"x": [[0, 0], [5, 0.3], [6, 0]], "u": -0.2})
    follows(run, lambda x, u: 0.9 * x + 0.1 * (u - 0.2) + kick)


def test_a_delayed_move_acts_one_step_late():
    run = lag(delay=1)
    follows(run, lambda x, u: 0.9 * x + 0.1 * u)
    assert run["u"] == pytest.approx([0, *law(run["x"], 0.5)[:-1]])


def test_the_loop_feeds_back_the_previous_input():
    text = LAG.replace("0.01*u^2", "(u - prev(u))^2").replace("[next]", "u_prev = [-1, 1]\n[next]")
    start = {"x": 1, "r": 0, "u_prev": 0.4}
    run = kktgen.simulate(problem_of(text), on="reference", start=start, steps=5)
    assert run["u_prev"].tolist() == [0.4, *run["u"][:-1]]


@pytest.mark.parametrize(
    "signal",
    [
        [[0, 0], [2 + 4e-16, 0.5]],
        np.array([[0], [0], [0.5]]),
        [[0, 0], [2, 0.5]],
        [0, 0, 0.5],
        np.array([0, 0, 0.5]),
        "0.5*floor(min(t, 1))",
        lambda k: 0.5 * (k > 1),
    ],
)
def test_forms_of_a_signal(signal):
    assert lag(parameters={"r": signal}, steps=4)["r"].tolist() == [0, 0, 0.5, 0.5]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("r\n0\n0\n0.5\n", "utf-8"),
        ("step,r\n0,0\n2,0.5\n", "utf-8"),
        ("Bench 3\r\n\r\nR;Time;note\r\n0;0;idle\r\n0,5;1,0;go\r\n", "utf-16"),
    ],
)
def test_a_profile_is_read_beside_its_scenario(tmp_path, text, encoding):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    (tmp_path / "s.toml").write_text('steps = 4\n[start]\nx = 0\n[parameters]\nr = { csv = "r.csv" }')
    assert lag(tmp_path / "s.toml")["r"].tolist() == [0, 0, 0.5, 0.5]


def test_keywords_override_a_file_name_by_name(tmp_path):
    (tmp_path / "s.toml").write_text("steps = 4\n[start]\nx = 0.25\n[parameters]\nr = 0.1")
    run = lag(tmp_path / "s.toml", steps=2, start={"r": 0.7})
    assert (run["x"][0], run["r"].tolist()) == (0.25, [0.7, 0.7])


def test_a_python_plant_from_a_file(tmp_path):
    (tmp_path / "rig.py").write_text(
        "class Rig:\n    def step(self, state, inputs, parameters, step):\n"
        "        return {'x': 0.5 * state['x'] + inputs['u'] / (13 - step)}\n"
    )
    (tmp_path / "s.toml").write_text('steps = 12\nstart = { x = 1, r = 0 }\nplant.python = "rig.py:Rig"')
    follows(lag(tmp_path / "s.toml"), lambda x, u: 0.5 * x + u / (13 - np.arange(12)))
    with pytest.raises(kktgen.InputError, match=r"step 13 raised ZeroDivisionError at .*rig.py:3") as caught:
        lag(tmp_path / "s.toml", steps=20)
    assert len(caught.value.run) == 14
    assert not caught.value.run.passed


def test_a_static_problem_follows_its_signals():
    run = kktgen.simulate(problem_of(CLAMP), on="reference", parameters={"p": "step - 2", "q": -2}, steps=5)
    assert run["v"] == pytest.approx([-1, -1, 0, 1, 1])


@pytest.mark.parametrize(
    ("expectation", "miss"),
    [
        ("0 <= x <= 1", None),
        ({"that": "abs(x - r) < 0.1", "from": 8}, None),
        ({"status": "optimal"}, None),
        ("abs(x - r) < 0.1", "at step 0, 0.5 is above 0.1"),
        ({"that": "x >= 0.9", "to": 1}, "at step 1, 0.9 is above 0.8"),
        ("sqrt(-x) <= 1", "at step 0, nan"),
        ({"status": "infeasible", "from": 3}, "step 3 is optimal"),
        ({"that": "x <= 9", "from": 12}, "the run has only 12 steps"),
    ],
)
def test_expectations(expectation, miss):
    failures = lag(expect=[expectation]).failures
    assert failures == [] if miss is None else miss in failures[0]


@pytest.mark.parametrize("plant", [{"derivatives": {"x": "x^2"}}, {"next": {"x": "1e30*x^2"}}])
def test_a_plant_that_escapes_fails_the_run(plant):
    run = lag(plant=plant)
    assert "diverged" in run.failures[-1]
    assert "FAIL" in run.html()


def test_a_plant_that_escapes_still_answers_for_its_expectations():
    run = lag(plant={"next": {"x": "1e30*x^2"}}, expect=["x <= 2", "x >= 0"])
    assert run.failures[1:] == ["expected x <= 2 at every step, but at step 1, 1e+30 is above 2"]
    assert "as expected" not in repr(run)


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ({"derivatives": {"x": "-20*sqrt(x)"}}, "step 0: 'sqrt(x)' has no real value where x is -"),
        ({"next": {"x": "1/x - 1"}}, "step 1: '1/x' has no real value where x is 0"),
    ],
)
def test_a_plant_that_leaves_its_domain_names_the_term(plant, cause):
    [failure] = lag(plant=plant).failures
    assert cause in failure


def test_the_result_line_counts_the_steps_that_were_not_optimal():
    run = lag(parameters={"r": [0, 0, 9]}, steps=5)
    assert run.passed
    assert run.rows()[-1] == ("result", "PASS against the reference, but 3 of 5 steps were not `optimal`")
    assert lag().rows()[-1] == ("result", "PASS")


def test_a_run_takes_sympy_and_has_a_clock():
    x = sympy.Symbol("x")
    run = lag(steps=3, noise={x: 0.01}, expect=[abs(x) <= 2, {"that": (x >= 0) & (x <= 0.95)}])
    assert len(run.failures) == 1
    assert "at step 0, 1 is above 0.95" in run.failures[0]
    assert (run[x][0], run["step"].tolist(), run["t"].tolist()) == (1, [0, 1, 2], [0, 0.5, 1])
    assert run.measured(x).tolist() == run.measured("x").tolist() != run[x].tolist()
    assert "bit for bit" in repr(kktgen.replay(problem_of(LAG), run, on="reference"))
    with pytest.raises(kktgen.InputError, match="has no p, q"):
        kktgen.replay(problem_of(CLAMP), run, on="reference")


def test_the_response_without_control_is_as_long_as_the_run():
    run = lag(plant={"next": {"x": "x + sqrt(u + 0.5)"}}, steps=5000)
    assert len(run) == len(run.uncontrolled()["x"]) == 1


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("stpes = 3", "s.toml:2: stpes: unknown key; did you mean 'steps'?"),
        ("steps = 0", "expected a whole number from 1"),
        ("[noise]\nxx = 1", "s.toml:3: noise.xx: no state or parameter is called 'xx'; did you mean 'x'?"),
        ("[noise]\nx = -1", "expected a number from 0"),
        ("[noise]\nx = 1\nseed = 2", "move it above the first [table]"),
        ("[parameters]\nx = 1", "give its first value under [start]"),
        ("[parameters]\nr = 1", "give it once"),
        ("[disturbance]\nx = [[3, 1]]", "the first value must be for step 0"),
        ("[disturbance]\nx = [[0, 1], [0.5, 2]]", "0.5 is no whole step"),
        ("[disturbance]\nx = nan", "expected a finite number"),
        ('[disturbance]\nx = { csv = "gone.csv" }', "gone.csv"),
        ("[plant.constants]\naa = 1", "the plant has no constant of this name; did you mean 'a'?"),
        ('[plant.derivatives]\ny = "u"', "the state 'x' has no line here"),
        ('[plant.next]\nx = "x + w"', "unknown name 'w'"),
        ('plant.python = "gone.py:Rig"', "there is no file"),
        ('[plant.next]\nX = "u"', "s.toml:3: plant.next.X: the problem has no state of this name"),
        ('[plant.next]\nX = "u"', "did you mean 'x'?"),
        ('[plant.derivatives]\nx_dot = "u"', "the state's own name: x ="),
        ('[disturbance]\nx = "d.csv"', 'write { csv = "d.csv" }'),
        (
            '[disturbance]\nx = { csv = "a\\new.csv" }',
            "disturbance.x: there is no file 'a\\new.csv'; write /",
        ),
        ('inputs = ["u"]\nhorizon = 1', "this is a problem, where a scenario is needed"),
        ('expect = ["x"]', "expected a comparison"),
        ('expect = [{ status = "optimul" }]', "did you mean 'optimal'?"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, lines, message):
    (tmp_path / "s.toml").write_text("start = { x = 1, r = 0 }\n" + lines)
    with pytest.raises(kktgen.InputError, match=re.escape(message)):
        lag(tmp_path / "s.toml")
