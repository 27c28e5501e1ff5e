"""What keeps a test from real hardware, tried on stand-ins; and the quirks of each system's tools."""

import os
import socket
import subprocess
import sys

import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo
from support import require_tool
from support.toy_solvers import toy_library

from kktgen.deploy import Firmware, all_boards, build_firmware, find_board
from kktgen.deploy.portable import uploaders
from kktgen.deploy.upload import upload
from kktgen.errors import ToolError
from kktgen.targets.serial.flashing import plan_route
from kktgen.targets.serial.ports import open_port

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")

BOARD = find_board("nucleo_f446re")


def stand_in(path):
    """A program that leaves a file beside itself when it is run."""
    path.parent.mkdir(exist_ok=True)
    path.write_text('#!/bin/sh\n: > "$0.ran"\n')
    path.chmod(0o755)
    return path


def test_every_test_and_its_children_are_held_to_the_folder_of_the_run(tmp_path):
    held = subprocess.run(["sh", "-c", f"echo ${uploaders.BENCH_VARIABLE}"], capture_output=True, text=True)
    assert tmp_path.is_relative_to(held.stdout.strip())
    assert uploaders.on_bench(tmp_path) and not uploaders.on_bench(tmp_path.parents[1] / "beside")


def test_nothing_off_the_bench_is_found_run_written_or_opened(tmp_path, monkeypatch):
    program, bench = stand_in(tmp_path / "desk" / "openocd"), tmp_path / "bench"
    desk = program.parent
    bench.symlink_to(tmp_path / "empty")
    monkeypatch.setenv(uploaders.BENCH_VARIABLE, str(bench))
    monkeypatch.setenv("PATH", str(desk))
    monkeypatch.setattr(uploaders, "_volumes", lambda: {desk: "NODE_F446RE"})
    assert (uploaders.find_program("openocd"), uploaders.find_drives("F446RE")) == (None, [])
    for uploader in (uploaders.Drive(desk), uploaders.UploadTool("openocd", (str(program),), "")):
        with pytest.raises(uploaders.UploadError, match="outside KKTGEN_BENCH"):
            uploader.upload(tmp_path / "firmware.bin")
    with socket.create_server(("127.0.0.1", 0)) as server:
        for name in (str(program), f"socket://127.0.0.1:{server.getsockname()[1]}"):
            with pytest.raises(ToolError, match="outside KKTGEN_BENCH"):
                open_port(name)
    monkeypatch.setattr("kktgen.deploy.upload.run_pio", lambda *_: pytest.fail("it was uploaded"))
    arduino = Firmware(find_board("arduino:standin/one"), "", "", "", None, None, 0, 0, 0, 0)
    with pytest.raises(ToolError, match="outside KKTGEN_BENCH"):
        upload(toy_library(), arduino, None)
    assert list(desk.iterdir()) == [program]


def test_the_uploader_that_was_found_is_run_and_not_one_beside_the_compiler(tmp_path, monkeypatch):
    firmware = build_firmware(toy_library(), BOARD)
    found, other = (stand_in(tmp_path / folder / "openocd") for folder in ("mine", "tools"))
    (other.parent / "arm-none-eabi-gcc").symlink_to(require_tool("arm-none-eabi-gcc"))
    monkeypatch.setenv("PATH", os.pathsep.join([str(other.parent), os.environ["PATH"]]))
    upload(toy_library(), firmware, uploaders.choose(BOARD.manifest, "openocd", program=str(found)))
    assert list(tmp_path.glob("*/*.ran")) == [found.with_suffix(".ran")]


def test_openocd_reads_each_boards_scripts_and_the_chips_where_it_lacks_the_boards():
    """It ends before `init`, which is what would look for a probe."""
    setups = [board.manifest["debug"] for board in all_boards() if "openocd" in board.uploaders]
    older = {**find_board("nucleo_g474re").manifest["debug"], "openocd_board": "not_in_this_version"}
    for debug in (*setups, older):
        words = ["-c", "noinit", *uploaders.openocd_setup(debug), "-c", "echo [target names]; shutdown"]
        done = subprocess.run([require_tool("openocd"), *words], capture_output=True, text=True, timeout=30)
        assert done.returncode == 0 and f"{debug['pyocd_target'][:7]}x.cpu" in done.stderr, done.stderr


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", "another program has it open"),
        ("FileNotFoundError(2, 'The system cannot find the file specified.', None, 2)", "no such port"),
    ],
)
def test_the_errors_of_windows_are_explained_though_they_have_no_errno(error, advice, monkeypatch):
    def refuse(*_, **__):
        raise serial.SerialException(f"could not open port 'COM3': {error}")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    with pytest.raises(ToolError, match=advice):
        open_port("COM3")


def test_on_macos_the_tty_device_chooses_the_board_of_its_cu_twin(tmp_path, monkeypatch):
    ports = [ListPortInfo(f"/dev/cu.standin{n}", skip_link_detection=True) for n in (1, 2)]
    for number, port in enumerate(ports, 1):
        (port.vid, port.pid), port.serial_number = BOARD.usb_ids[0], f"SERIAL{number}"
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
    route = plan_route(BOARD, "/dev/tty.standin2", drive=tmp_path)
    assert (route.port, route.probe) == ("/dev/cu.standin2", "SERIAL2")
