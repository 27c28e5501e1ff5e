"""The scenarios that `kktgen init` writes, run as it advises."""

import numpy as np
import pytest
from support.harness import command, table

from kktgen import load_problem, solve
from kktgen.hil.scenario import load_scenario
from kktgen.paths import EXAMPLES
from kktgen.reference import reference_for


@pytest.fixture
def closed_loop(tmp_path, monkeypatch, capsys):
    """Each step is judged, but the reference starts only once: other tests search for cheaper minima."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kktgen.check.judging.judge.LOCAL_SECONDS", 0)
    monkeypatch.setattr("kktgen.reference.numerical.multistart._FEWEST_STARTS", 1)

    def run(example, target):
        advice = command(capsys, "init", example)[1].rpartition("run: kktgen ")[2].split()
        status, out, _ = command(capsys, *advice, "--on", target, "--csv", "trace.csv")
        assert status == 0, out
        rows = table((tmp_path / "trace.csv").read_text())
        return lambda *names: np.array([[float(row[name]) for name in names] for row in rows])

    return run


def test_the_pendulum_swings_up(closed_loop):
    """The emulator gives the same bits, and takes five times as long."""
    angle = closed_loop("swingup", "host")("th")
    assert (angle[0], angle[-1]) == (np.pi, pytest.approx(0, abs=0.01))


def test_the_pendulums_cold_step_fits_its_budget():
    """It is by far the slowest, and `host` counts no cycles."""
    problem = load_problem(EXAMPLES / "swingup.toml")
    scenario = load_scenario(problem, EXAMPLES / "scenarios" / "swingup.toml")
    assert solve(problem, scenario.start, on="sim:nucleo_f446re").timing["cycles"] <= scenario.max_cycles


def test_the_robot_parks(closed_loop):
    pose = closed_loop("unicycle", "sim:nucleo_f446re")("x", "y", "th")
    assert not pose[0].any() and np.linalg.norm(pose[-1] - (1.5, 1.5, 0)) <= 0.01


def test_the_motor_follows_ipopts_loop_into_field_weakening(closed_loop):
    ours = closed_loop("pmsm", "sim:nucleo_f446re")("id", "iq", "w", "ud", "uq")
    problem = load_problem("pmsm.toml")
    scenario, ipopt = load_scenario(problem, "pmsm_scenario.toml"), reference_for(problem, "newton")
    plant, state, theirs = scenario.plant.make(), scenario.start, []
    for step in range(scenario.steps):
        ud, uq = ipopt.solve_batch(np.array([list(state.values())])).variables[0, :2]
        theirs.append([*state.values(), ud, uq])
        state = plant.step(state, {"ud": ud, "uq": uq}, {}, step)
    gap = np.abs(ours - theirs).max(axis=0) / np.abs(theirs).max(axis=0)
    assert ours[-1, 0] < -7 and gap.max() <= 0.02, gap
