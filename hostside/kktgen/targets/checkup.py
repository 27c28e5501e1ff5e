"""What this computer has of the tools that kktgen uses, and how to get the rest."""

from __future__ import annotations

import contextlib
import importlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import serial

from kktgen.deploy import Board
from kktgen.deploy.board import DEFAULT_BAUD
from kktgen.deploy.portable import uploaders
from kktgen.deploy.toolchain import arm_compiler
from kktgen.errors import ToolError
from kktgen.native import host_compiler
from kktgen.paths import cache_dir
from kktgen.targets.serial.flashing import board_ports
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.ports import open_port

HANDSHAKE_SECONDS = 2.0
_UDEV_RULES = tuple(Path(top, "udev/rules.d") for top in ("/etc", "/lib", "/usr/lib"))


class Finding(NamedTuple):
    subject: str
    present: bool
    detail: str
    """What was found, or how to get it."""
    needed: bool = True


def examine(boards: list[Board], board: Board | None = None, port: str | None = None) -> list[Finding]:
    """Look for the tools of `boards`. With a `board`, its uploader and its port are needed.

    No port is opened but `port`, which then stands in the place of those with the boards' USB identities.
    """
    return [
        _attempt("PlatformIO", lambda: f"{_package('platformio')}, with SCons {_package('SCons')}"),
        _attempt("ARM compiler", _arm_compiler),
        _attempt("host compiler", lambda: " ".join(host_compiler())),
        _attempt("emulator", lambda: f"Unicorn {_package('unicorn')}"),
        _attempt("QEMU", _qemu)._replace(needed=bool(board and board.qemu and not board.uploaders)),
        _attempt("cache", _cache),
        *_uploaders(boards, board),
        *(_ports(boards, needed=board is not None) if port is None else _named_port(port, board)),
    ]


def _attempt(subject: str, look: Callable[[], str]) -> Finding:
    try:
        return Finding(subject, True, look())
    except ToolError as error:
        return Finding(subject, False, str(error))


def _package(name: str) -> str:
    try:
        return str(importlib.import_module(name).__version__)
    except (ImportError, OSError) as error:
        raise ToolError(f"{error}. Run `pip install --force-reinstall {name.lower()}`.") from None


def _arm_compiler() -> str:
    compiler = arm_compiler()
    if not (version := compiler.version()):
        raise ToolError(f"{compiler.path} does not run. Install it again.")
    return f"{compiler.kind} {version} ({compiler.path})"


def _qemu() -> str:
    if found := shutil.which("qemu-system-arm"):
        return found
    raise ToolError(
        "only the qemu: targets need it. Install qemu-system-arm with the system's package manager."
    )


def _cache() -> str:
    folder = cache_dir()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ToolError(f"{folder}: {error.strerror}. Set KKTGEN_CACHE_DIR to a folder of yours.") from None
    return str(folder)


def _uploaders(boards: list[Board], chosen: Board | None) -> Iterator[Finding]:
    found: dict[str, str | None] = {}
    for name in uploaders.PROTOCOLS:
        users = [board for board in boards if name in board.uploaders and not board.arduino]
        if users and name == "drive":
            labels = {board.manifest["upload"]["drive_label"] for board in users}
            found[name] = ", ".join(
                sorted(str(path) for one in labels for path in uploaders.find_drives(one))
            )
        elif users:
            found[name] = uploaders.find_program(name)
    if chosen and found and not any(found.values()):
        yield Finding("uploader", False, "any one of those below will do")
    for name, place in found.items():
        detail = place or uploaders.advice_for(name, chosen.manifest if chosen else None)
        yield Finding(f"uploader {name}", bool(place), detail, needed=False)
    if sys.platform == "linux" and (found.get("openocd") or found.get("pyocd")) and not _may_use_probe():
        advice = (
            "OpenOCD and pyOCD need a udev rule for the ST-LINK. Debian's and Ubuntu's openocd brings one."
        )
        yield Finding("probe permission", False, advice, needed=False)


def _may_use_probe() -> bool:
    rules = (path for folder in _UDEV_RULES for path in folder.glob("*.rules") if os.access(path, os.R_OK))
    return os.geteuid() == 0 or any(b"374b" in path.read_bytes().lower() for path in rules)


def _ports(boards: list[Board], needed: bool) -> Iterator[Finding]:
    ports = {port.device: port for board in boards for port in board_ports(board)}
    if not ports and any(board.usb_ids for board in boards):
        yield Finding(
            "serial port", False, "plug a board in, with a cable that carries data, or give --port", needed
        )
    for device, port in ports.items():
        if os.name != "posix" or os.access(device, os.R_OK | os.W_OK):
            yield Finding("serial port", True, f"{device} ({port.description})")
        else:
            yield Finding("port permission", False, _permission_advice(device))


def _named_port(port: str, board: Board | None) -> Iterator[Finding]:
    """The firmware is not needed: a board that is yet to be flashed has none."""
    if os.name == "posix" and os.path.exists(port) and not os.access(port, os.R_OK | os.W_OK):  # noqa: PTH110
        yield Finding("port permission", False, _permission_advice(port))
        return
    try:
        opened = open_port(port, board.baud if board else DEFAULT_BAUD)
    except ToolError as error:
        yield Finding("serial port", False, str(error))
        return
    yield Finding("serial port", True, port)
    yield _attempt("firmware", lambda: _firmware(opened, board))._replace(needed=False)


def _firmware(port: serial.SerialBase, board: Board | None) -> str:
    with contextlib.closing(Link(port, timeout=HANDSHAKE_SECONDS)) as link:
        if board and link.hello.board != board.name:
            raise ToolError(f"what runs is built for {link.hello.board}, not for {board.name}")
        return link.hello.describe()


def _permission_advice(device: str) -> str:
    try:
        group = Path(device).group()
    except (OSError, KeyError):
        group = "root"
    if group == "root":  # nobody should be told to join that
        return f"you may not open {device}. Add a udev rule that gives it to a group of yours."
    return f"you may not open {device}. Run `sudo usermod -aG {group} $USER`, then log out and in again."
