"""What users stored or wrote with version 0.1.0: a flashed board, a client, a port, files and programs."""

import json
import re
import sys
import zipfile

import pytest
from support import DATA
from support.harness import command, table
from support.interface import interface
from support.toy_solvers import summing_library

from kktgen import Status, generate, load_problem, open_target, simulate
from kktgen.deploy import find_board
from kktgen.targets.emulator.chips import make_chip
from kktgen.targets.emulator.machine import Machine
from kktgen.targets.emulator.pty_server import serve_on_pty
from kktgen.targets.host import HostDevice, load_host_library
from kktgen.targets.serial.frames import FrameParser
from kktgen.targets.serial.ports import DevicePort
from kktgen.targets.serial.protocol import Hello, Kind, Message

SAMPLES = DATA / "released"
LAG = SAMPLES / "lag.toml"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_a_board_flashed_with_the_release_runs_a_closed_loop_and_its_solver_is_told_from_ours():
    board, problem = find_board("nucleo_f446re"), load_problem(LAG)
    machine = Machine(board, (SAMPLES / "lag_nucleo_f446re.bin").read_bytes(), lambda: make_chip(board))
    with serve_on_pty(DevicePort(machine, "board")) as path:
        with open_target(problem, board.name, port=path, library=summing_library()) as target:
            warm = [target.solve_warm([0, 0.1], fresh=fresh) for fresh in (True, False)]
            assert warm == [target.solve([0, 0.1])] * 2
            assert (warm[0].status, warm[0].variables) == (Status.OPTIMAL, pytest.approx((0.5,)))
            run = simulate(problem, on=target, start={"x": 1, "r": 0}, steps=5)
        assert run.passed and "`kktgen flash` replaces it" in repr(run)


def test_the_bytes_of_a_released_client_get_the_replies_that_they_got():
    """All but the digests of the solver and the build, and the last bits of an answer."""
    board = HostDevice(load_host_library(generate(load_problem(LAG))))
    for sent, received in json.loads((SAMPLES / "lag_session.json").read_text()):
        now, then = (
            [Message.unpack(message) for message in FrameParser().feed(data)]
            for data in (board.exchange(bytes.fromhex(sent)), bytes.fromhex(received))
        )
        assert len(now) == len(then) == 1
        (exact, floats), expected = _meaning(now[0]), _meaning(then[0])
        assert (exact, pytest.approx(floats, rel=1e-5)) == expected


def _meaning(message):
    if message.kind in (Kind.STARTED, 0x80 | Kind.HELLO):
        return (message[:3], vars(Hello.unpack(message)) | {"solver": ""}), []
    if message.kind == 0x80 | Kind.POINT:
        return (message[:3], message.payload[:5]), list(memoryview(message.payload[5:]).cast("f"))
    return message, []


def test_a_released_folder_is_generated_over_and_the_users_own_files_stay(tmp_path, capsys):
    with zipfile.ZipFile(SAMPLES / "lag_folder.zip") as folder:
        folder.extractall(tmp_path)
    source, notes = tmp_path / "src" / "lag.c", tmp_path / "notes.txt"
    released = source.read_text()
    notes.write_text("mine")
    source.write_text(released + "/* mine */")
    status, _, message = command(capsys, "generate", LAG, "-o", tmp_path)
    assert status == 2 and "was changed since" in message
    source.write_text(released)
    assert command(capsys, "generate", LAG, "-o", tmp_path)[0] == 0
    assert all(
        (tmp_path / name).read_text() == text for name, text in generate(load_problem(LAG)).files.items()
    )
    assert notes.read_text() == "mine"


def test_every_released_name_and_option_stays_and_none_needs_a_new_argument():
    then, now = set((SAMPLES / "interface.txt").read_text().splitlines()), interface()
    assert sorted(then - now) == []
    owners = (re.match(r"(kktgen \w+|[\w.]+).* required$", line) for line in now - then)
    released = {re.match(r"kktgen \w+|[\w.]+", line)[0] for line in then}
    assert [owner[0] for owner in owners if owner and owner[1] in released] == []


def test_the_analysis_keeps_its_keys_and_saved_failures_are_solved_again(capsys):
    then = json.loads((SAMPLES / "lag_analysis.json").read_text())
    assert json.loads(command(capsys, "analyze", LAG, "--json")[1]).items() >= then.items()
    status, out, _ = command(capsys, "solve", LAG, "--on", "host", "--points", SAMPLES / "lag_failures.csv")
    saved = table((SAMPLES / "lag_failures.csv").read_text())
    expected = [min(1, max(-1, 5 * (float(row["r"]) - 0.9 * float(row["x"])))) for row in saved]
    assert (status, [float(row["u_0"]) for row in table(out)]) == (0, pytest.approx(expected, abs=1e-5))


def test_a_board_and_a_port_written_for_the_release_still_run():
    run = simulate(load_problem(LAG), on=f"sim:{SAMPLES / 'my_board.json'}", start={"x": 1, "r": 0}, steps=3)
    assert run.passed and run["u"].tolist() == [-1] * 3
