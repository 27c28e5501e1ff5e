"""The plugin as a user has it: in another folder, on the user's own problem."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from kktgen import codegen, load_problem
from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.harness_sources import solver_digest
from kktgen.paths import EXAMPLES
from kktgen.targets.emulator.pty_server import serve_on_pty
from kktgen.targets.emulator.sim import simulated_port

CONFTEST = '''
import kktgen, pytest

pytest_plugins = ["kktgen.pytest_plugin"]

@pytest.fixture(scope="session")
def problem():
    return kktgen.parse_problem("""
        name = "tank"
        inputs = ["u"]
        horizon = 1
        stage_cost = "next(x)^2 + u^2"
        states.x = [-1, 1]
        next.x = "x + u"
    """)
'''
TESTS = """
import kktgen

def test_in_time(problem, target, check):
    check(kktgen.simulate(problem, on=target, start=[1], steps=5))

def test_too_late(problem, target, check):
    check(kktgen.simulate(problem, on=target, start=[1], steps=5, max_cycles=3))
"""


def run_pytest(folder, report, *arguments, **environment):
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", f"--junitxml={report}", *arguments]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"} | environment
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    cases = ElementTree.parse(report).iter("testcase") if report.exists() else []
    return done, {case.get("name"): case for case in cases}


@pytest.fixture
def users_pytest(tmp_path):
    (tmp_path / "conftest.py").write_text(CONFTEST)
    (tmp_path / "test_tank.py").write_text(TESTS)
    return lambda *arguments, **environment: run_pytest(
        tmp_path, tmp_path / "r.xml", *arguments, **environment
    )


def test_a_users_tests_run_on_the_emulator_and_report_their_figures(users_pytest):
    done, cases = users_pytest()
    assert "1 failed, 1 passed" in done.stdout
    figures = {
        p.get("name"): p.get("value") for p in cases["test_in_time[sim:nucleo_f446re]"].iter("property")
    }
    assert figures["solves"] == "5"
    assert int(figures["worst_cycles_estimated"]) > int(figures["worst_instructions"]) > 0
    assert "over the budget of 3 cycles" in cases["test_too_late[sim:nucleo_f446re]"].find("failure").text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--port", "loop://"], "--port needs one --board"),
        (["--flash"], "--flash needs a --board"),
        (["--board", "nucleo_f466re"], "Did you mean nucleo_f446re"),
    ],
)
def test_wrong_options_are_usage_errors(users_pytest, arguments, message):
    done, _ = users_pytest(*arguments)
    assert done.returncode == pytest.ExitCode.USAGE_ERROR
    assert message in done.stderr


def test_without_qemu_a_pattern_skips_and_a_name_fails(users_pytest, tmp_path):
    boards = ("--board", "qemu:net*", "--board", "qemu:mps2_an386")
    _, cases = users_pytest("-k", "in_time", *boards, PATH=str(tmp_path), KKTGEN_REQUIRE_TOOLS="")
    assert "not on PATH" in cases["test_in_time[qemu:netduinoplus2]"].find("skipped").get("message")
    assert "not on PATH" in cases["test_in_time[qemu:mps2_an386]"].find("error").text


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_hil_tests_pass_through_board_and_port(tmp_path, users_pytest):
    library = codegen.generate(load_problem(EXAMPLES / "duffing.toml"))
    firmware = build_firmware(library, find_board("nucleo_f446re"))
    older = firmware.bin.read_bytes().replace(bytes.fromhex(solver_digest(library)), bytes(8))
    (tmp_path / "older.bin").write_bytes(older)
    with serve_on_pty(simulated_port(dataclasses.replace(firmware, bin=tmp_path / "older.bin"))) as path:
        board = ("--board", "nucleo_f446re", "--port", path)
        done, cases = run_pytest(Path(__file__).parents[2], tmp_path / "hil.xml", "hil_tests", *board)
        other, _ = users_pytest(".", *board)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "not what this kktgen generates" in done.stdout
    assert len(cases) == 3 and all(name.endswith("[nucleo_f446re]") for name in cases)
    assert "2 errors" in other.stdout and "firmware for another problem" in other.stdout
