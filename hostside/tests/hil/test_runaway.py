"""Right answers are no pass where the plant runs away, or where the controller never has an answer."""

import pytest
from support.harness import CLAMP, LAG, command, problem_of

import kktgen

UNSTABLE = """
inputs = ["u"]
horizon = 1
stage_cost = "next(x)^2 + u^2"
subject_to = ["-0.1 <= u <= 0.1"]
states = { x = [-2, 2] }
next = { x = "1.5*x + u" }
"""


@pytest.mark.parametrize("steps", [3, 4, 160])
@pytest.mark.parametrize("gain", ["1.5", "-1.5"])
def test_a_plant_that_runs_away_fails(tmp_path, capsys, steps, gain):
    (path := tmp_path / "unstable.toml").write_text(UNSTABLE.replace("1.5", gain))
    status, out, _ = command(capsys, "hil", path, "--on", "reference", "--from", "x=1", "--steps", steps)
    assert status == 1
    assert "FAIL: the plant ran away: it has been out of range since step 3" in out


@pytest.mark.parametrize("when", [5, 38, 39])
def test_a_brief_excursion_is_a_warning(when):
    kick = {"x": [0] * when + [3, 0]}
    run = kktgen.simulate(problem_of(LAG), on="reference", start={"x": 0, "r": 0}, steps=40, disturbance=kick)
    assert run.passed, run
    assert max(*run["x"], run.final_state["x"]) == pytest.approx(3)
    assert ("out_of_range at" in repr(run)) == (when < 39)
    assert ("x ends at 3, beyond [-2, 2]: more steps would show" in repr(run)) == (when == 39)


def test_a_kick_at_the_end_of_a_rise_is_a_warning():
    keys = {"start": {"x": 0, "r": 1}, "steps": 5, "disturbance": {"x": [0, 0, 0, 0, 3]}}
    run = kktgen.simulate(problem_of(LAG), on="reference", **keys)
    assert run.passed and "more steps would show whether it returns" in repr(run)


def test_a_plant_that_settles_out_of_range_fails():
    push = {"x": [[0, 0], [60, 0.4]]}
    run = kktgen.simulate(problem_of(LAG), on="reference", start={"x": 0, "r": 0}, steps=99, disturbance=push)
    assert "the plant ran away" in run.failures[0]


def test_a_run_with_no_answer_fails_unless_that_is_expected():
    problem, keys = problem_of(CLAMP), {"on": "reference", "start": {"p": 0, "q": 1.5}, "steps": 3}
    run = kktgen.simulate(problem, **keys)
    assert run.failures[0].startswith("no step was `optimal`")
    assert not kktgen.replay(problem, run, on="reference").passed
    assert kktgen.simulate(problem, **keys, expect=[{"status": "infeasible"}]).passed


def test_a_run_that_is_mostly_out_of_range_fails():
    run = kktgen.simulate(problem_of(CLAMP), on="reference", parameters={"p": [0, 9], "q": 0}, steps=20)
    assert run.failures == ["19 of 20 steps were out of range, where no answer is vouched for"]
