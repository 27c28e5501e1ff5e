"""A problem file, a scenario and the trace that version 0.1.0 made of them keep their meaning."""

import csv

import pytest
from support import DATA

import kktgen

FOLDER = DATA / "released"


@pytest.fixture(scope="module")
def arm():
    return kktgen.load_problem(FOLDER / "arm.toml")


def test_the_problem_keeps_its_fingerprint(arm):
    assert arm.fingerprint == "9406a4dc0f286b87"


def test_the_scenario_gives_its_trace_again_and_that_replays(arm):
    run = kktgen.simulate(arm, FOLDER / "arm_scenario.toml", on="reference")
    stored = (FOLDER / "arm_trace.csv").read_text().splitlines()
    for then, now in zip(csv.DictReader(stored), csv.DictReader(run.csv().splitlines()), strict=True):
        for name in ("angle", "rate", "torque", "goal", "torque_prev", "cost", "torque_0", "slack_1"):
            assert float(now[name]) == pytest.approx(float(then[name]), rel=1e-7, abs=1e-8)
    assert run.passed and kktgen.replay(arm, FOLDER / "arm_trace.csv", on="reference").passed
