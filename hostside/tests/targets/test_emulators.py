"""The firmware's timer, stack mark and fault report, on both emulators and through a device path."""

import contextlib
import csv
import dataclasses
import functools
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import unicorn
from support import DATA, require_tool
from support.toy_solvers import summing_library, toy_library

from kktgen import codegen
from kktgen.deploy import all_boards, build_firmware, find_board
from kktgen.errors import InputError, ToolError
from kktgen.problem import load_problem
from kktgen.results import Status
from kktgen.targets import open_target
from kktgen.targets.emulator import system_control
from kktgen.targets.emulator.chips import make_chip
from kktgen.targets.emulator.machine import Machine
from kktgen.targets.emulator.pty_server import serve_on_pty
from kktgen.targets.emulator.qemu import PROGRAM, QemuTarget
from kktgen.targets.emulator.sim import SimTarget, function_address, simulated_port
from kktgen.targets.host import HostTarget
from kktgen.targets.serial.link import Link, handshake
from kktgen.targets.serial.linked import describe_board
from kktgen.targets.serial.ports import DevicePort
from kktgen.targets.serial.protocol import CoreKind, FaultError, TimerKind, WrongFirmwareError

DUFFING = DATA / "control/duffing.toml"
BOTH = ["sim:netduinoplus2", "qemu:netduinoplus2", "sim:mps2_an386", "qemu:mps2_an386"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")

# The first parameter chooses what the solve does, and the second how much of it.
COUNT, STACK, READ, UNDEFINED, HANG, SLEEP, STATUS = range(7)
NOWHERE = 0x7000_0010
TRICKS = toy_library(
    """
    static int (*const tricks[])(unsigned) = {count, stack, peek, undefined, hang, doze, status};
    vars[0] = vars[1] = *cost = params[1];
    return tricks[(int)params[0]]((unsigned)params[1]);
""",
    extra=f"""
int count(unsigned n) {{
    __asm__ volatile(".syntax unified\\n1: subs %0, #1\\n bne 1b" : "+l"(n) : : "cc");
    return 0;
}}
int stack(unsigned n) {{
    volatile char bytes[n];
    for (unsigned i = n; i > 0; i -= 8) bytes[i - 8] = 0;
    return bytes[0];
}}
int peek(unsigned n) {{ return *(volatile int *)({NOWHERE} + n); }}
int undefined(unsigned n) {{ __asm__ volatile("udf #0"); return (int)n; }}
int hang(unsigned n) {{ for (;;) __asm__ volatile("" : : "r"(n)); }}
int doze(unsigned n) {{ __asm__ volatile("wfi"); return (int)n; }}
int status(unsigned n) {{ return (int)n; }}
""",
)


@functools.cache
def tricks_image(board):
    return build_firmware(TRICKS, find_board(board))


def open_tricks(name, **options):
    kind, board = name.split(":")
    if kind == "sim":
        return SimTarget(TRICKS, tricks_image(board), **options)
    require_tool(PROGRAM)
    return QemuTarget(tricks_image(board))


@pytest.fixture(scope="module")
def duffing():
    return codegen.generate(load_problem(DUFFING))


@pytest.mark.parametrize("name", BOTH)
def test_a_loop_of_two_instructions_is_counted_as_two(name):
    with open_tricks(name) as target:
        short, long = (target.solve([COUNT, turns]).timing["instructions"] for turns in (1, 5001))
    assert short < 30  # the solve alone: neither the timer's reading nor the protocol
    assert long - short == pytest.approx(10_000, abs=1)


@pytest.mark.parametrize("name", ["sim:nucleo_f446re", "sim:mps2_an386"])
def test_cycles_are_the_solves_alone(name):
    with open_tricks(name) as target:
        assert (target.link.hello.timer_kind, target.info.cycles_kind) == (TimerKind.DWT, "estimated")
        timed = [target.solve([COUNT, turns]).timing["cycles"] for turns in (1, 1001)]
        target.link.solve(np.array([COUNT, 1], "<f4").tobytes())
        whole_call = target.machine.last_call.cycles
    assert timed[1] - timed[0] == 1000 * (1 + 1 + 2)  # subs, bne and the refill
    assert timed[0] == whole_call - 4  # less the empty function's movs, bx and refill


def test_the_cycle_counter_may_wrap_during_a_solve():
    with open_tricks("sim:nucleo_f446re") as target:
        usual = target.solve([COUNT, 20_000]).timing
        control = target.machine.control
        control.write(system_control.DWT_CYCCNT, 2**32 - 40_000)
        assert target.solve([COUNT, 20_000]).timing == usual
        assert control.read(system_control.DWT_CYCCNT, 4) < 100_000


def test_a_solve_may_outlast_many_periods_of_systick():
    with open_tricks("qemu:mps2_an386") as target:
        assert target.link.hello.timer_kind == TimerKind.SYSTICK
        counts = target.solve_batch(np.array([[COUNT, 2e6], [COUNT, 2e7]] * 2)).timing["instructions"]
    assert counts.tolist() == pytest.approx([4_000_015, 40_000_050] * 2, abs=30)


@pytest.mark.parametrize("name", BOTH)
def test_the_stack_mark_is_the_deepest_solves(name):
    with open_tricks(name) as target:
        marks = []
        for size in (512, 60_000, 64):
            target.solve([STACK, size])
            marks.append(target.stack_bytes())
    assert 512 <= marks[0] <= 512 + 40
    assert marks[1:] == [marks[0] + 60_000 - 512] * 2


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(
    ("trick", "function", "cause"),
    [
        (READ, "peek", f"data access, address 0x{NOWHERE:08x}"),
        (UNDEFINED, "undefined", "undefined instruction"),
    ],
)
def test_a_hard_fault_is_reported_and_a_new_session_restarts_the_board(name, trick, function, cause):
    with open_tricks(name) as target:
        for _ in range(2):
            with pytest.raises(FaultError, match=cause) as caught:
                target.solve([trick, 0])
            assert (
                0 <= caught.value.fault.pc - function_address(tricks_image(name.split(":")[1]), function) < 16
            )
        target.link = Link(target.link.port)
        assert target.solve([COUNT, 3]).cost == 3


@pytest.mark.parametrize("name", ["sim:netduinoplus2", "qemu:netduinoplus2"])
def test_a_stack_that_leaves_the_ram_is_reported(name):
    with open_tricks(name) as target, pytest.raises(FaultError, match="stack overflow"):
        target.solve([STACK, 300_000])


@pytest.mark.parametrize(("trick", "cause"), [(HANG, "ran 200,000 instructions"), (SLEEP, "sleeps")])
def test_a_solver_that_never_returns_is_stopped(trick, cause):
    target = open_tricks("sim:nucleo_f446re", instruction_limit=200_000)
    with target, pytest.raises(ToolError, match=cause):
        target.solve([trick, 0])


def test_a_status_that_no_solver_has_is_an_error():
    with open_tricks("sim:nucleo_f446re") as target:
        assert target.solve([STATUS, 5]).status == Status.LOCAL
        with pytest.raises(ToolError, match="status 6"):
            target.solve([STATUS, 6])


def test_the_reset_button_during_a_run_loses_no_answer_and_no_stack_mark():
    with open_tricks("sim:nucleo_f446re") as target:
        before, mark = target.solve([STACK, 800]), target.stack_bytes()
        target.machine.reset()
        assert target.solve([STACK, 8]).cost == 8
        assert (target.stack_bytes(), target.link.counts.restarts) == (mark, 1)
        assert target.solve([STACK, 800]) == before


def test_the_end_of_qemu_is_explained():
    with open_tricks("qemu:mps2_an386") as target:
        target.link.port.process.kill()
        with pytest.raises(ToolError, match="the emulator ended"):
            target.solve([COUNT, 1])


@posix
def test_an_emulator_does_not_outlive_a_killed_kktgen():
    """The emulator's stand-in holds a pipe of ours, which therefore ends only when it does."""
    script = """
import functools, os, subprocess
from kktgen.targets.emulator.qemu import ProcessPort
subprocess.Popen = functools.partial(subprocess.Popen, pass_fds=[os.dup(1)])
port = ProcessPort(["sleep", "120"], "stand-in")
os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, timeout=60).returncode == -9


def test_ctrl_c_stops_a_solve_in_the_emulator():
    with open_tricks("sim:nucleo_f446re") as target:
        target.machine._uc.hook_add(
            unicorn.UC_HOOK_CODE,
            lambda *_: signal.raise_signal(signal.SIGINT),
            begin=(hang := function_address(target.firmware, "hang")),
            end=hang,
        )
        with pytest.raises(KeyboardInterrupt):
            target.solve([HANG, 0])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("board", [board for board in all_boards() if board.qemu], ids=lambda b: b.name)
def test_the_emulators_count_alike_on_the_same_image(board, duffing):
    require_tool(PROGRAM)
    points = np.loadtxt(DUFFING.with_suffix(".csv"), delimiter=",", skiprows=1, usecols=(0, 1))[::14]
    firmware = build_firmware(duffing, board)
    with SimTarget(duffing, firmware) as sim, QemuTarget(firmware) as qemu:
        ours, theirs = (target.solve_batch(points).timing["instructions"] for target in (sim, qemu))
        assert sim.stack_bytes() == qemu.stack_bytes()
    assert qemu.info.notes == ()
    on_a_port = describe_board(board.name, qemu.link.hello)
    assert (on_a_port.timing, on_a_port.cycles_kind) == ((), None)
    assert ["an emulator" in note for note in on_a_port.notes] == [True]
    # Below 100 instructions one count is over 1%, and QEMU's timer resolves no finer.
    assert (abs(ours - theirs) <= np.maximum(0.01 * theirs, 1)).all()


@pytest.mark.parametrize(
    ("cpuid", "counts", "rom_table", "kind"),
    [
        (0x410FC241, True, 0, CoreKind.SILICON),
        (0x410FC241, False, 0xFFF0F003, CoreKind.SILICON),  # an M4 that was made without the cycle counter
        (0x410CC601, False, 0, CoreKind.SILICON),  # an M0+
        (0x410FC241, False, 0, CoreKind.UNTIMED),
    ],
)
def test_a_physical_core_is_not_taken_for_an_emulator(cpuid, counts, rom_table, kind):
    firmware = tricks_image("mps2_an386")
    machine = Machine(firmware.board, firmware.bin.read_bytes(), lambda: make_chip(firmware.board))
    fixed = {0xE000ED00: cpuid, 0xE00FF000: rom_table} | ({} if counts else {system_control.DWT_CYCCNT: 0})
    read = machine.control.read
    machine.control.read = lambda address, size: fixed.get(address, read(address, size))
    assert Link(DevicePort(machine, "board")).hello.core_kind == kind


def test_host_answers_alike_in_a_batch_and_over_the_link():
    points = np.array([[0.1, 7], [1e300, 1], [-np.inf, 2], [np.nan, 0], [1e-42, 3]])
    with HostTarget(toy_library()) as target:
        batch = target.solve_batch(points)
        np.testing.assert_array_equal([target.solve(point).variables for point in points], batch.variables)
        assert np.isfinite(batch.variables[1]).all()  # too large for a float, yet not turned into infinity
        assert len(target.solve_batch(np.empty((0, 2)))) == 0
        with pytest.raises(InputError, match=r"\(count, 2\)"):
            target.solve([1.0])


def test_a_large_problem_is_solved_cold_and_warm_on_host_and_both_emulators():
    require_tool(PROGRAM)
    library, point = summing_library(400), np.arange(400.0)
    firmware = build_firmware(library, find_board("netduinoplus2"))
    counts = []
    for target in (HostTarget(library), SimTarget(library, firmware), QemuTarget(firmware)):
        with target:
            steps = [target.solve_warm(point, fresh=fresh) for fresh in (False, False, True)]
            steps.append(target.solve(point))
        assert [step.variables for step in steps] == [tuple(times * point) for times in (1, 2, 1, 1)]
        assert {step.status for step in steps} == {Status.LOCAL}
        counts.append([step.timing.get("instructions") for step in steps])
    assert counts[1] == pytest.approx(counts[2], abs=2) and counts[1][0] > counts[1][3]


def test_a_solver_with_no_parameters_runs_on_host_and_board():
    library = toy_library("vars[0] = *cost = 2.5f; return 0;", parameters=0, variables=1)
    for target in (
        HostTarget(library),
        SimTarget(library, build_firmware(library, find_board("mps2_an386"))),
    ):
        assert target.solve([]).variables == (2.5,)
        assert target.solve_batch(np.empty((2, 0))).cost.tolist() == [2.5, 2.5]


@pytest.mark.parametrize(
    ("name", "port", "message"),
    [
        ("hots", None, "Did you mean host"),
        ("sim:nucleo_f446", None, "nucleo_f446re"),
        ("/dev/ttyACM0", None, "--port /dev/ttyACM0"),
        ("qemu:nucleo_g474re", None, "QEMU has no machine"),
        ("host", "loop://", "has no port"),
    ],
)
def test_a_wrong_target_name_is_explained(name, port, message):
    with pytest.raises(InputError, match=re.escape(message)):
        open_target(load_problem(DUFFING), name, port=port)


@contextlib.contextmanager
def plugged_in(library):
    with serve_on_pty(simulated_port(build_firmware(library, find_board("nucleo_f446re")))) as path:
        yield path


def hil(folder, *arguments):
    command = [sys.executable, "-m", "kktgen", "hil", str(DUFFING), "--from", "x1=5,x2=-5", "--steps", "40"]
    done = subprocess.run(
        [*command, "--csv", "trace.csv", *arguments], cwd=folder, capture_output=True, text=True
    )
    with (folder / "trace.csv").open() as trace:
        return done, [
            (row["x1"], row["x2"], row["u"], row["status"], row["cycles"]) for row in csv.DictReader(trace)
        ]


@posix
def test_hil_passes_on_the_device_that_emulate_prints(tmp_path):
    command = [sys.executable, "-m", "kktgen", "emulate", DUFFING, "--board", "nucleo_f446re"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as server:
        try:
            path = server.stdout.readline().strip()
            assert handshake(path).board == "nucleo_f446re"  # one client, and then another
            done, trace = hil(tmp_path, "--on", "nucleo_f446re", "--port", path)
            server.send_signal(signal.SIGINT)
            printed, messages = server.communicate(timeout=30)
        finally:
            server.kill()
    assert (server.returncode, printed) == (130, "") and "Traceback" not in messages
    assert done.returncode == 0, done.stderr
    assert "estimated" in done.stdout and "warning" not in done.stdout
    assert len(trace) == 40
    assert trace == hil(tmp_path, "--on", "sim:nucleo_f446re")[1]


@posix
def test_a_board_that_is_unplugged_leaves_the_trace_so_far(duffing, tmp_path):
    board = simulated_port(build_firmware(duffing, find_board("nucleo_f446re")))

    class Cable:
        replies = 0

        def exchange(self, received):
            if self.replies == 12:
                raise ConnectionError("pulled out")
            board.write(received)
            self.replies += board.in_waiting > 0
            return board.read(board.in_waiting)

    with pytest.raises(ConnectionError), serve_on_pty(DevicePort(Cable(), "cable")) as path:
        done, trace = hil(tmp_path, "--on", "nucleo_f446re", "--port", path)
    assert done.returncode == 3
    assert "unplugged" in done.stderr and "Traceback" not in done.stderr
    assert 1 <= len(trace) <= 10  # the greeting, the handshake and any repeats take the rest


@posix
def test_the_wrong_board_or_problem_on_a_port_is_refused(duffing):
    problem = load_problem(DUFFING)
    both = f"{TRICKS.fingerprint}.*{problem.fingerprint}"
    with plugged_in(TRICKS) as path, pytest.raises(WrongFirmwareError, match=both):
        open_target(problem, "nucleo_f446re", port=path)
    with plugged_in(duffing) as path, pytest.raises(WrongFirmwareError, match="built for nucleo_f446re"):
        open_target(problem, "nucleo_f411re", port=path)


@posix
def test_any_solver_of_the_problem_is_taken_on_a_port_and_another_source_is_noted(duffing):
    problem = load_problem(DUFFING)
    newer = dataclasses.replace(duffing, files={**duffing.files, "src/more.h": ""})
    with plugged_in(duffing) as path:
        with open_target(problem, "nucleo_f446re", port=path, toolchain="zig") as target:
            assert target.info.notes == ()
        with open_target(problem, "nucleo_f446re", port=path, library=newer) as target:
            assert "not what this kktgen generates" in target.info.notes[0]
            assert target.solve([2.5, 1]).status == Status.OPTIMAL
