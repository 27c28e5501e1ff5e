"""Find a board by its USB identity, flash it, and confirm over serial what then runs.

Nothing is ever sent to a port that is neither named by the user nor the only one of the board's kind.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from kktgen.codegen.library import Library
from kktgen.deploy import Board, Firmware
from kktgen.deploy.ram import runnable_firmware
from kktgen.deploy.upload import Uploader, choose_uploader, upload
from kktgen.errors import InputError, ToolError
from kktgen.progress import progress
from kktgen.targets.serial.link import handshake
from kktgen.targets.serial.ports import same_port
from kktgen.targets.serial.protocol import (
    AdvisedError,
    Hello,
    LinkError,
    WrongFirmwareError,
    check_fingerprint,
)

WAIT_SECONDS = 20.0
"""For the port to come back and the new firmware to answer. A drive programs after the copy has ended."""
POLL_SECONDS = 0.2
HANDSHAKE_SECONDS = 1.0


@dataclass(frozen=True)
class UploadRoute:
    """The way to one board."""

    uploader: Uploader | None
    port: str | None
    """Its name before the upload, if it had one."""
    serial_number: str | None
    """Finds the port again, under whatever name it comes back."""
    probe: str | None
    """The serial number, where the uploader has several probes to choose from."""


@dataclass(frozen=True)
class Flashed:
    firmware: Firmware
    port: str
    hello: Hello


def board_ports(board: Board) -> list[ListPortInfo]:
    """The serial ports with the board's USB identity."""
    found = [port for port in list_ports.comports() if (port.vid, port.pid) in board.usb_ids]
    return sorted(found, key=lambda port: port.device)


def find_port(board: Board) -> str:
    """The device of the one board of this kind that is plugged in."""
    _require_identity(board)
    found = _only(board, board_ports(board))
    if found is None:
        raise _no_port(board)
    return found.device


def plan_route(
    board: Board, port: str | None = None, uploader: str | None = None, drive: Path | None = None
) -> UploadRoute:
    """Raises whatever can be known to be wrong before a build. The port may still be missing."""
    present = board_ports(board)
    if port is None:
        found = _only(board, present)
    else:
        found = next((one for one in present if same_port(one.device, port)), None)
    serial_number = found.serial_number if found else None
    probe = serial_number if len(present) > 1 else None
    if len(present) > 1 and not (probe or drive or board.arduino):
        raise ToolError(f"several boards are plugged in, and {port} does not tell which. Unplug the others.")
    chosen = choose_uploader(board, uploader, drive, probe)
    if port is None:
        _require_identity(board)
    return UploadRoute(chosen, found.device if found else port, serial_number, probe)


def flash(
    library: Library,
    board: Board,
    *,
    port: str | None = None,
    uploader: str | None = None,
    drive: Path | None = None,
    toolchain: str | None = None,
    wait: float = WAIT_SECONDS,
) -> Flashed:
    """Build, upload, and return once the board answers as this very build."""
    route = plan_route(board, port, uploader, drive)
    firmware = runnable_firmware(library, board, toolchain)
    device = route.port if route.port and "://" not in route.port else None
    upload(library, firmware, route.uploader, port=device, probe=route.probe)
    deadline = time.monotonic() + wait
    with progress("Waiting for the board"):
        while True:
            try:
                return _confirm(firmware, _port_now(board, route))
            except ToolError as error:  # the port may be away, or the old firmware may still be running
                if time.monotonic() >= deadline:
                    cause = _explain(error, board, route.uploader)
                    raise ToolError(f"the upload ended, but {wait:g} s later: {cause}") from None
            time.sleep(POLL_SECONDS)


def _confirm(firmware: Firmware, port: str) -> Flashed:
    hello = handshake(port, firmware.board.baud, HANDSHAKE_SECONDS)
    check_fingerprint(hello, firmware.fingerprint, port)
    if hello.board != firmware.board.name:
        raise WrongFirmwareError(
            f"{port} runs firmware built for {hello.board}, not for {firmware.board.name}."
        )
    if hello.build != firmware.build:
        raise WrongFirmwareError(
            f"{port} runs another build of this problem: that is {hello.build}, "
            f"and the upload was {firmware.build}."
        )
    return Flashed(firmware, port, hello)


def _explain(error: ToolError, board: Board, used: Uploader | None) -> str:
    """The link's own advice is to flash, which has just been done."""
    if not isinstance(error, AdvisedError) or (isinstance(error, LinkError) and not error.advice):
        return str(error)
    others = [f"--uploader {name}" for name in board.uploaders if used and name != used.name]
    retry = f"try {' or '.join(others)}" if others else "reset the board and try again"
    if isinstance(error, WrongFirmwareError):
        return f"{error.finding} The image was not taken, or went to another board: {retry}."
    return f"{error.finding} Check that this is the port of a {board.title}, or {retry}."


def _port_now(board: Board, route: UploadRoute) -> str:
    if route.serial_number is None:
        return route.port or find_port(board)
    same = [port.device for port in board_ports(board) if port.serial_number == route.serial_number]
    if not same:
        raise ToolError(f"{route.port} has not come back. Unplug the board and plug it in again.")
    return route.port if route.port in same else same[0]


def _require_identity(board: Board) -> None:
    if not board.usb_ids:
        instead = f", or use the target qemu:{board.name}" if board.qemu else ""
        raise InputError(f"the USB identity of {board.name} is not known: give --port{instead}")


def _only(board: Board, ports: list[ListPortInfo]) -> ListPortInfo | None:
    if len(ports) > 1:
        names = ", ".join(f"{port.device} (serial number {port.serial_number})" for port in ports)
        raise ToolError(f"several ports could be the {board.title}: {names}. Choose one with --port.")
    return ports[0] if ports else None


def _no_port(board: Board) -> ToolError:
    others = sorted(port.device for port in list_ports.comports() if port.vid is not None)
    seen = f" Other USB ports, which --port can name: {', '.join(others)}." if others else ""
    emulated = f" With no board, use the target sim:{board.name}." if board.model else ""
    return ToolError(
        f"no serial port has the USB identity of the {board.title}. "
        f"Is it plugged in, with a cable that carries data?{seen}{emulated}"
    )
