"""The link on a bad line. The firmware's own protocol code is at the other end."""

import random
import struct
import sys

import numpy as np
import pytest
import serial
from support import DATA
from support.toy_solvers import summing_library, toy_library

from kktgen import codegen
from kktgen.deploy.harness_sources import solver_digest
from kktgen.errors import InputError
from kktgen.problem import load_problem
from kktgen.targets.emulator.pty_server import serve_on_pty
from kktgen.targets.host import HostDevice, HostTarget, load_host_library
from kktgen.targets.serial.frames import FrameParser, encode_frame
from kktgen.targets.serial.link import Link, handshake
from kktgen.targets.serial.linked import LinkedTarget, describe_board
from kktgen.targets.serial.ports import DevicePort, open_port
from kktgen.targets.serial.protocol import (
    VERSION,
    ClockSource,
    CoreKind,
    Hello,
    Kind,
    LinkError,
    Message,
    Refusal,
    TimerKind,
    WrongFirmwareError,
)

TOY = toy_library()
OTHER = toy_library("vars[0] = vars[1] = *cost = 7.0f; return 0;")
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")


class Line:
    """A board behind a cable. `up` and `down` say what becomes of the bytes to it and from it."""

    def __init__(self, library=TOY, up=bytes, down=bytes):
        self.board = HostDevice(load_host_library(library))
        self.fingerprint, self.up, self.down, self.requests = library.fingerprint, up, down, 0

    def exchange(self, received):
        self.requests += bool(received)
        return self.down(self.board.exchange(self.up(received)))

    def target(self):
        return LinkedTarget(Link(DevicePort(self, "line")), self.fingerprint, "line")


def assert_answers(target, count=50):
    """Each answer is that of its own point."""
    for a in range(count):
        assert target.solve([a, 3]).variables[0] == 3 * a + 1


def damaging(share, seed):
    rng = random.Random(seed)

    def damage(frame):
        if not frame or rng.random() >= share:
            return frame
        at = rng.randrange(len(frame))
        head, byte, tail = frame[:at], frame[at : at + 1], frame[at + 1 :]
        flipped = bytes([frame[at] ^ 1 << rng.randrange(8)])
        harms = [head + flipped + tail, head + tail, head + 2 * byte + tail, head, tail, b"", 2 * frame]
        return rng.choice([*harms, head + rng.randbytes(20) + tail])

    return damage


def rewriting(change):
    """Pass on each message as `change` makes it, in an intact frame."""
    parser = FrameParser()
    return lambda data: b"".join(encode_frame(change(Message.unpack(m)).pack()) for m in parser.feed(data))


def delaying(exchanges):
    queue = [b""] * exchanges
    return lambda data: queue.append(data) or queue.pop(0)


def test_the_handshake_names_the_firmware():
    hello = Line().target().link.hello
    assert (hello.version, hello.fingerprint, hello.board) == (VERSION, TOY.fingerprint, "host")
    assert hello.solver == solver_digest(TOY) != solver_digest(OTHER)
    assert (hello.parameters, hello.variables, hello.timer_kind) == (2, 2, TimerKind.NONE)


def test_another_problems_firmware_is_refused_with_both_fingerprints():
    link = Link(DevicePort(Line(OTHER), "line"))
    with pytest.raises(WrongFirmwareError, match=f"{OTHER.fingerprint}.*{TOY.fingerprint}"):
        LinkedTarget(link, TOY.fingerprint, "line")
    assert not link.port.is_open


def test_another_version_of_the_protocol_is_refused():
    with pytest.raises(WrongFirmwareError, match="speaks version 1 of"):
        Line(down=rewriting(lambda message: message._replace(version=1))).target()


@pytest.mark.parametrize("greeting", [True, False])
def test_a_board_that_is_flashed_during_a_run_is_refused(greeting):
    line = Line()
    target = line.target()
    line.board = HostDevice(load_host_library(OTHER))
    if not greeting:
        line.board.exchange(b"")
    with pytest.raises(WrongFirmwareError, match=f"{OTHER.fingerprint}.*{TOY.fingerprint}"):
        target.solve([1, 2])


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        (Message(1, Kind.HELLO, 9), Refusal.VERSION),
        (Message(VERSION, 0x55, 9), Refusal.KIND),
        (Message(VERSION, Kind.POINT, 9, bytes.fromhex(TOY.fingerprint) + bytes(7)), Refusal.LENGTH),
        (Message(VERSION, Kind.POINT, 9, bytes(16)), Refusal.FINGERPRINT),
    ],
)
def test_the_firmware_says_why_it_refuses(request_, reason):
    _, reply = FrameParser().feed(Line().exchange(encode_frame(request_.pack())))
    assert Message.unpack(reply) == (
        VERSION,
        Kind.REFUSED,
        9,
        bytes([reason]) + bytes.fromhex(TOY.fingerprint),
    )


def test_junk_and_old_replies_at_opening_are_passed_over():
    old = []
    assert_answers(Line(OTHER, down=lambda data: old.append(data) or data).target(), 0)
    assert_answers(Line(down=lambda data: old.append(data) or data).target(), 5)
    fault = encode_frame(Message(VERSION, Kind.FAULT, 0, bytes(20)).pack())
    waiting = [random.Random(0).randbytes(3000) + b"".join(old) + fault + old[-1][:9]]
    line = Line(down=lambda data: (waiting.pop() if waiting else b"") + data)
    line.board.exchange(b"\x20half a request")
    assert_answers(line.target())


def test_no_greeting_is_needed():
    line = Line()
    line.board.exchange(b"")
    assert_answers(line.target())


def test_frames_may_come_a_byte_at_a_time():
    class Trickle(DevicePort):
        in_waiting = 0

        def write(self, data):
            return sum(DevicePort.write(self, bytes([byte])) for byte in data)

    target = LinkedTarget(Link(Trickle(Line(), "line")), TOY.fingerprint, "line")
    assert_answers(target)
    assert target.link.counts.repeats == 0


def test_a_reset_of_the_board_costs_one_repeat():
    line = Line()
    target = line.target()

    def reset_midway(data):
        line.board.exchange(data[:10])
        line.board.reset()
        line.up = bytes
        return data[10:]

    line.up = reset_midway
    assert_answers(target)
    assert (target.link.counts.restarts, target.link.counts.repeats) == (1, 1)


def test_a_slow_boards_late_replies_are_never_paired_with_a_later_request():
    target = Line(down=delaying(3)).target()
    assert_answers(target)
    assert target.link.counts.stale >= 3 * 49


def test_a_tenth_of_the_frames_damaged_changes_no_answer():
    target = Line(up=damaging(0.1, 1), down=damaging(0.1, 2)).target()
    assert_answers(target, 2000)
    assert target.link.counts.repeats > 200


def test_a_warm_start_advances_once_a_step_whatever_is_damaged_repeated_or_solved_between():
    library = summing_library()
    target = Line(library, up=damaging(0.1, 1), down=damaging(0.1, 2)).target()
    other = Line(library, down=delaying(3)).target()
    for step in range(1, 500):
        assert target.solve_warm([1, 2]).variables == (step, 2 * step)
        assert other.solve_warm([5, 0], fresh=step == 300).variables[0] == 5 * (step - 299 * (step >= 300))
        assert target.solve([7, 8]).variables == (7, 8)
    assert target.link.counts.repeats > 100
    assert LinkedTarget(Link(target.link.port), library.fingerprint, "new").solve_warm([1, 2]).variables == (
        1,
        2,
    )


def test_a_client_that_keeps_one_sequence_number_gets_each_points_own_answer():
    line = Line()
    line.exchange(b"")
    for a in range(3):
        point = bytes.fromhex(TOY.fingerprint) + struct.pack("<2f", a, 3)
        (reply,) = FrameParser().feed(line.exchange(encode_frame(Message(2, Kind.POINT, 0, point).pack())))
        assert struct.unpack_from("<f", Message.unpack(reply).payload, 9) == (3 * a + 1,)


def test_a_long_solve_is_waited_for_as_long_as_its_work_limit_allows():
    line = Line()
    target = line.target()
    line.down = delaying(20)  # one repeat a second
    with pytest.raises(LinkError, match="gone silent"):
        target.solve([1, 2])
    line.down, target.link.longest_solve = delaying(20), 100_000_000
    assert_answers(target, 2)


def test_20000_steps_with_damaged_frames_give_the_clean_trajectory():
    problem = load_problem(DATA / "control/duffing.toml")
    library = codegen.generate(problem)

    damaged = Line(library, damaging(0.01, 3), damaging(0.01, 4)).target()
    # A push at each step keeps the state moving, so that no two answers are alike.
    states, answers = [np.array([2.5, 1.0])], []
    for push in np.random.default_rng(0).normal(0, 0.05, (20_000, 2)):
        answers.append(damaged.solve(states[-1]))
        (x1, x2), u = states[-1], answers[-1].variables[0]
        states.append(np.array([x1 + 0.05 * x2, x2 + 0.05 * (u - x1 - 0.6 * x2 - x1**3)]) + push)
    assert answers == list(HostTarget(library).solve_batch(np.array(states[:-1])))
    assert len({answer.variables for answer in answers}) == 20_000
    assert 200 < damaged.link.counts.repeats < 500


@pytest.mark.parametrize(
    ("down", "cause"),
    [(lambda _: b"", "nothing came"), (lambda _: b"login: ", "no valid reply.*another speed")],
)
def test_a_port_with_no_firmware_is_given_up_after_ten_attempts(down, cause):
    line = Line(down=down)
    with pytest.raises(LinkError, match=cause):
        line.target()
    assert line.requests == 10


def test_a_board_that_goes_silent_is_named_and_may_come_back():
    line = Line()
    target = line.target()
    line.down = lambda _: b""
    with pytest.raises(LinkError, match=r"line .*gone silent"):
        target.solve([1, 2])
    line.down = bytes
    assert_answers(target)


@pytest.mark.parametrize("change", [{"payload": b"\0"}, {"kind": 0x99}, {"kind": Kind.FAULT}])
def test_an_intact_but_malformed_reply_is_an_error(change):
    line = Line()
    target = line.target()
    line.down = rewriting(lambda message: message._replace(**change))
    with pytest.raises(LinkError, match="does not follow the protocol"):
        target.solve([1, 2])


def test_a_loopback_is_recognised():
    with pytest.raises(LinkError, match="echoes"):
        handshake("loop://", timeout=0.2)


def test_a_bad_port_name_is_explained(tmp_path):
    with pytest.raises(LinkError, match="no such port"):
        open_port(str(tmp_path / "ttyACM9"))
    with pytest.raises(InputError, match="neither a device nor"):
        open_port("nonsense://")
    (tmp_path / "notes.txt").write_text("kept")
    with pytest.raises(LinkError, match="cannot open"):
        open_port(str(tmp_path / "notes.txt"))
    assert (tmp_path / "notes.txt").read_text() == "kept"


@posix
def test_a_device_is_for_one_user_at_a_time_and_unplugging_it_is_explained():
    with serve_on_pty(DevicePort(Line(), "line")) as path:
        assert handshake(path).fingerprint == TOY.fingerprint
        target = LinkedTarget(Link(open_port(path)), TOY.fingerprint, "line")
        assert isinstance(target.link.port, serial.Serial)
        assert_answers(target)
        with pytest.raises(LinkError, match="another program has it open"):
            open_port(path)
    with target, pytest.raises(LinkError, match=f"lost {path}: was the board unplugged"):
        target.solve([1, 2])


def test_cycles_are_measured_only_on_silicon():
    def info(core, timer_hz=16_000_000, source=ClockSource.RATED):
        fields = (bytes(24), 2, 2, 0x410FC241, 16_000_000, timer_hz, 0xFFFFFFFF, source, TimerKind.DWT, core)
        return describe_board("b", Hello.unpack(Message(VERSION, 0x81, 1, struct.pack("<24s6I3B", *fields))))

    assert [info(core).cycles_kind for core in CoreKind] == ["measured", "estimated", None]
    assert info(CoreKind.SILICON, 1_000_000).notes == ("the board's timer resolves 16 cycles",)
    assert "internal oscillator, at 16 MHz" in info(CoreKind.SILICON, source=ClockSource.INTERNAL).notes[0]
