"""Uploads through real PlatformIO, to stand-ins: the image that arrives is started in the emulator."""

import contextlib
import dataclasses
import json
import os
import re
import select
import shutil
import sys
import threading
import time

import pytest
from serial.tools.list_ports_common import ListPortInfo
from support import DATA, require_tool
from support.harness import CLAMP, command
from support.toy_solvers import toy_library

from kktgen.cli.main import main
from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.board import MemoryRegion
from kktgen.deploy.portable import uploaders
from kktgen.errors import InputError, LimitError, ToolError
from kktgen.problem import load_problem
from kktgen.targets.emulator.chips import make_chip
from kktgen.targets.emulator.machine import Machine
from kktgen.targets.emulator.pty_server import serve_on_pty
from kktgen.targets.serial.flashing import find_port, flash, plan_route
from kktgen.targets.serial.ports import DevicePort

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins need pseudo-terminals")

BOARD = find_board("nucleo_f446re")
LIBRARY = toy_library()
ST_LINK, OTHER = (0x0483, 0x374B), (0x0403, 0x6001)


def usb_port(device, identity=ST_LINK, serial_number="066DFF"):
    port = ListPortInfo(device, skip_link_detection=True)
    (port.vid, port.pid), port.serial_number = identity, serial_number
    return port


class Bench:
    """All that kktgen sees of USB. What an uploader leaves in `flash` starts, some looks later."""

    def __init__(self, folder, stack):
        self.folder, self.flash, self.stack = folder, folder / "flash", stack
        self.ports, self.drives, self.decoys = [], {}, []
        self.looks_to_boot, self.broken = 0, ()

    def comports(self):
        if self.flash.exists():
            self.looks_to_boot -= 1
            if self.looks_to_boot == -1:
                self.plug(self.flash.read_bytes())
        return [*self.decoys, *self.ports]

    def plug(self, image):
        """Each start gives the port another name."""
        machine = Machine(BOARD, image, lambda: make_chip(BOARD, self.broken))
        self.ports = [usb_port(self.stack.enter_context(serve_on_pty(DevicePort(machine, "board"))))]

    def decoy(self, identity):
        """A port of something else. Nothing may be sent to it."""
        ours, theirs = os.openpty()
        self.decoys.append(usb_port(os.ttyname(theirs), identity, "DECOY"))

        def check():
            heard = select.select([ours], [], [], 0)[0]
            os.close(ours)
            os.close(theirs)
            assert not heard

        self.stack.callback(check)

    def program(self, name, action='cp firmware.bin "$BENCH/flash"'):
        path = self.folder / "bin" / name
        path.write_text(f'#!/bin/sh\nprintf "%s|" "$@" > "$BENCH/arguments"\n{action}\n')
        path.chmod(0o755)

    def drive(self, label="NODE_F446RE", refusal=None):
        """As an ST-LINK's, which makes the file vanish."""
        folder = self.folder / "media" / label
        folder.mkdir(parents=True)
        self.drives[folder] = label
        stop, copy = threading.Event(), folder / "firmware.bin"

        def watch():
            while not stop.wait(0.02):
                if copy.exists():
                    time.sleep(0.1)
                    if refusal:
                        (folder / "FAIL.TXT").write_text(refusal)
                    copy.replace(self.folder / "refused" if refusal else self.flash)

        threading.Thread(target=watch, daemon=True).start()
        self.stack.callback(stop.set)
        return folder

    @property
    def arguments(self):
        return (self.folder / "arguments").read_text()


@pytest.fixture
def bench(tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:
        bench = Bench(tmp_path / "my bench", stack)
        programs = bench.folder / "bin"
        programs.mkdir(parents=True)
        monkeypatch.setenv("BENCH", str(bench.folder))
        monkeypatch.setenv("PATH", f"{programs}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.setattr("serial.tools.list_ports.comports", bench.comports)
        monkeypatch.setattr(uploaders, "_volumes", lambda: bench.drives)
        monkeypatch.setattr(uploaders, "find_program", lambda name: shutil.which(name, path=programs))
        yield bench


def old_firmware():
    library = dataclasses.replace(LIBRARY, fingerprint="0123456789abcdef")
    return build_firmware(library, BOARD).bin.read_bytes()


def test_the_drive_gets_the_image_and_a_late_port_is_found_beside_a_decoy(bench):
    bench.drive("NODE_F401RE", refusal="this is another board")
    bench.drive()
    bench.decoy(OTHER)
    bench.looks_to_boot = 4
    flashed = flash(LIBRARY, BOARD)
    assert bench.flash.read_bytes() == flashed.firmware.bin.read_bytes()
    assert (flashed.port, flashed.hello.fingerprint) == (bench.ports[0].device, LIBRARY.fingerprint)


def test_openocd_flashes_and_the_old_firmware_is_waited_out_until_the_port_returns_renamed(bench):
    bench.program("openocd")
    bench.plug(old_firmware())
    before, bench.looks_to_boot = bench.ports[0].device, 2
    flashed = flash(LIBRARY, BOARD, port=before)
    assert (
        bench.arguments == "-f|board/st_nucleo_f4.cfg|-c|program firmware.bin verify reset exit 0x08000000|"
    )
    assert flashed.port != before and flashed.hello.fingerprint == LIBRARY.fingerprint


def test_of_two_boards_the_port_chooses_the_probe_and_no_drive_is_guessed(bench):
    bench.plug(old_firmware())
    bench.decoy(ST_LINK)
    bench.drive(refusal="this may be the other board")
    port = bench.ports[0].device
    for look in (find_port, plan_route):
        with pytest.raises(ToolError, match=r"several ports.*DECOY.*--port"):
            look(BOARD)
    with pytest.raises(ToolError, match="name the drive of this one"):
        plan_route(BOARD, port)
    with pytest.raises(ToolError, match="does not tell which"):
        plan_route(BOARD, "loop://")
    bench.program("pyocd")
    assert flash(LIBRARY, BOARD, port=port).hello.fingerprint == LIBRARY.fingerprint
    assert bench.arguments == (
        "flash|--no-wait|--target|stm32f446retx|--uid|066DFF|--base-address|0x08000000|firmware.bin|"
    )
    bench.program("openocd")
    assert "adapter serial 066DFF" in plan_route(BOARD, bench.ports[0].device).uploader.command


def test_a_failing_uploader_is_shown_in_its_own_words(bench):
    bench.program("openocd", "echo 'Error: open failed' >&2; exit 7")
    with pytest.raises(ToolError, match=r"open failed\n.*openocd failed with status 7"):
        flash(LIBRARY, BOARD)


def test_a_drive_that_refuses_is_shown_in_its_own_words(bench):
    folder = bench.drive("ANY", refusal="The interface firmware FAILED to reset the target")
    with pytest.raises(ToolError, match="refused the image: The interface firmware FAILED"):
        flash(LIBRARY, BOARD, drive=folder)


def test_an_upload_that_changed_nothing_is_caught_by_the_fingerprint(bench):
    bench.program("openocd", "true")
    bench.plug(old_firmware())
    with pytest.raises(ToolError, match=f"upload ended.*0123456789abcdef.*{LIBRARY.fingerprint}") as caught:
        flash(LIBRARY, BOARD, wait=0.3)
    assert str(caught.value).endswith("try --uploader drive or --uploader pyocd.")
    assert "kktgen flash" not in str(caught.value)


def test_an_upload_that_left_another_build_of_the_same_problem_is_caught(bench, monkeypatch):
    monkeypatch.setattr("kktgen.targets.serial.flashing.upload", lambda *_, **__: None)
    bench.program("openocd")
    require_tool("arm-none-eabi-gcc")
    old = build_firmware(LIBRARY, BOARD, toolchain="gcc")
    new = build_firmware(LIBRARY, BOARD, toolchain="zig")
    bench.plug(old.bin.read_bytes())
    with pytest.raises(
        ToolError, match=f"another build of this problem.*{old.build}.*{new.build}.*--uploader"
    ):
        flash(LIBRARY, BOARD, toolchain="zig", wait=0)


def test_a_board_that_is_silent_after_an_upload_is_not_told_to_be_flashed(bench, monkeypatch):
    monkeypatch.setattr("kktgen.targets.serial.flashing.upload", lambda *_, **__: None)
    monkeypatch.setattr("kktgen.targets.serial.flashing.HANDSHAKE_SECONDS", 0.05)
    bench.program("pyocd")
    ours, theirs = os.openpty()
    for end in (ours, theirs):
        bench.stack.callback(os.close, end)
    with pytest.raises(
        ToolError, match=r"nothing came\. Check that this is the port of .*--uploader openocd\.$"
    ):
        flash(LIBRARY, BOARD, port=os.ttyname(theirs), wait=0)


def test_a_port_that_never_appears_is_reported_with_those_that_are_there(bench):
    bench.program("openocd", "true")
    bench.decoy(OTHER)
    with pytest.raises(ToolError, match=f"0.3 s later: no serial port.*{bench.decoys[0].device}"):
        flash(LIBRARY, BOARD, wait=0.3)


def test_an_image_too_large_is_refused_before_any_upload(bench):
    bench.program("openocd")
    with pytest.raises(LimitError, match="bytes of flash"):
        flash(LIBRARY, dataclasses.replace(BOARD, flash=MemoryRegion(BOARD.flash.origin, 1024)))
    assert not (bench.folder / "arguments").exists()


def test_too_little_ram_for_the_stack_is_refused_before_anything_runs(bench, capsys):
    bench.program("openocd")
    manifest = {**BOARD.manifest, "upload": {**BOARD.manifest["upload"], "maximum_ram_size": 768}}
    (board := bench.folder / "small.json").write_text(json.dumps(manifest))
    (problem := bench.folder / "clamp.toml").write_text(CLAMP)
    for name, *words in (
        ("build", "--board", board, "-o", bench.folder / "out"),
        ("flash", "--board", board),
        ("solve", "--on", f"sim:{board}", "--at", "p=0,q=0"),
    ):
        status, _, message = command(capsys, name, problem, *words)
        assert status == 2 and "bytes of RAM, and small has 768" in message
    assert not (bench.folder / "arguments").exists() and not (bench.folder / "out").exists()


def test_what_cannot_work_is_refused_before_a_build(bench):
    with pytest.raises(
        ToolError, match=r"no uploader is at hand.\n  drive: .*\n  openocd: .*\n  pyocd: .*f446"
    ):
        plan_route(BOARD)
    with pytest.raises(ToolError, match="is not a folder"):
        plan_route(BOARD, drive=bench.folder / "absent")
    with pytest.raises(InputError, match="does not go with"):
        plan_route(BOARD, uploader="pyocd", drive=bench.folder)
    with pytest.raises(InputError, match="qemu:mps2_an386"):
        plan_route(find_board("mps2_an386"))
    with pytest.raises(InputError, match="give --port"):
        plan_route(find_board("arduino:atmelsam/due"))
    bench.drive()
    bench.drive("NODE_F446RE1")
    with pytest.raises(ToolError, match="several boards are mounted"):
        plan_route(BOARD)


def test_drives_are_read_from_the_table_of_mounts():
    table = "/dev/sda1 / ext4 rw 0 0\n/dev/sdb /media/a\\040b/NOD_G474RE vfat rw 0 0\n"
    assert [(str(folder), label) for folder, label in uploaders.mounted_volumes(table).items()] == [
        ("/media/a b/NOD_G474RE", "NOD_G474RE")
    ]


def test_flash_and_then_hil_find_the_board_with_no_port_given(bench, capsys):
    problem = str(DATA / "control" / "duffing.toml")
    bench.drive()
    bench.broken = ["hse"]
    assert main(["flash", problem, "--board", "nucleo_f446re"]) == 0
    printed = capsys.readouterr()
    assert f"duffing, fingerprint {load_problem(problem).fingerprint}, at 180 MHz" in printed.out
    assert "internal" in printed.err
    assert main(["hil", problem, "--on", "nucleo_f446re", "--from", "x1=2.5,x2=1", "--steps", "5"]) == 0


def test_doctor_says_what_flashing_lacks(bench, monkeypatch, capsys):
    command = ["doctor", "--board", "nucleo_f446re"]
    assert main(command) == 3
    printed = capsys.readouterr().out
    assert re.findall(r"MISSING +(uploader.*)", printed) == re.findall(r"uploader +any one .*", printed) != []
    assert re.search(r"absent +uploader pyocd +`pip install pyocd`.*pack install stm32f446retx`", printed)
    assert re.search(r"MISSING +serial port +plug", printed)

    bench.drive()
    bench.decoy(ST_LINK)  # doctor opens no port
    assert main(command) == 0
    assert re.search(r"absent +uploader pyocd", capsys.readouterr().out)

    device, access = bench.decoys[0].device, os.access
    monkeypatch.setattr(os, "access", lambda path, mode: path != device and access(path, mode))
    monkeypatch.setattr("pathlib.Path.group", lambda path: "dialout")
    assert main(command) == 3
    assert re.search(r"MISSING +port permission .*usermod -aG dialout", capsys.readouterr().out)


def test_doctor_asks_a_named_port_what_runs_there(bench, capsys, monkeypatch):
    firmware = build_firmware(LIBRARY, BOARD)
    bench.drive()
    bench.plug(firmware.bin.read_bytes())
    device = bench.ports.pop().device  # it has no USB identity
    bench.decoy(ST_LINK)
    status, printed, _ = command(capsys, "doctor", "--board", BOARD.name, "--port", device)
    assert status == 0
    assert re.search(f"ok +firmware +nucleo_f446re .*{LIBRARY.fingerprint}, build {firmware.build}", printed)

    status, printed, _ = command(capsys, "doctor", "--port", bench.folder / "absent")
    assert status == 3 and re.search("MISSING +serial port .*no such port", printed)
    monkeypatch.setattr("kktgen.targets.checkup.HANDSHAKE_SECONDS", 0.05)
    status, printed, _ = command(capsys, "doctor", "--port", "loop://")
    assert status == 0 and re.search("absent +firmware .*echoes", printed)
