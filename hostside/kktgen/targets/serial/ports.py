"""Serial ports: devices and URLs, and firmware that runs in this process behind the same interface."""

from __future__ import annotations

import errno
import os
import re
from pathlib import Path
from typing import Any, Protocol

import serial

from kktgen.deploy.portable.uploaders import off_bench, on_bench
from kktgen.errors import InputError
from kktgen.targets.serial.protocol import LinkError

DEFAULT_BAUD = 115_200
READ_SECONDS = 0.02
"""The timeout of one read. Longer waits are made of these, as changing a port's timeout is slow."""
WRITE_SECONDS = 2.0

_ADVICE = {
    errno.ENOENT: "there is no such port. Is the board plugged in?",
    errno.EACCES: "permission denied. `kktgen doctor` says how to get it.",
    errno.EBUSY: "another program has it open.",
    errno.EAGAIN: "another program has it open.",
}
# On Windows pyserial gives no errno, but quotes the error. A port that is in use denies access there.
_WINDOWS_ERRORS = {"PermissionError(": errno.EBUSY, "FileNotFoundError(": errno.ENOENT}
_PSEUDO_TERMINAL = re.compile(r"/dev/(pts/|ttys)\d+")


def _may_be_hardware(name: str) -> bool:
    if "://" in name or os.name != "posix":
        return not name.startswith("loop://")
    return Path(name).exists() and not _PSEUDO_TERMINAL.fullmatch(os.path.realpath(name))


def _advice(error: OSError) -> object:
    quoted = (number for name, number in _WINDOWS_ERRORS.items() if name in str(error))
    return _ADVICE.get(error.errno or next(quoted, 0), error)


def same_port(one: str, other: str) -> bool:
    """macOS has /dev/tty.NAME beside each /dev/cu.NAME, and lists only the second."""
    return len({re.sub(r"^/dev/tty\.", "/dev/cu.", os.path.realpath(name)) for name in (one, other)}) == 1


def open_port(name: str, baud: int = DEFAULT_BAUD) -> serial.SerialBase:
    """Open a device or a pyserial URL, for this process alone."""
    try:
        exclusive = True if os.name == "posix" else None
        port = serial.serial_for_url(name, baud, timeout=READ_SECONDS, exclusive=exclusive, do_not_open=True)
        if _may_be_hardware(name) and not on_bench(name):
            raise LinkError(off_bench(name))
        port.open()
        return port
    except OSError as error:
        raise LinkError(f"cannot open {name}: {_advice(error)}") from None
    except (ValueError, KeyError, TypeError) as error:  # what pyserial's URL parsers raise
        raise InputError(f"{name!r} is neither a device nor a pyserial URL: {error}") from None


def waiting(port: serial.SerialBase) -> int:
    """The bytes that can be read at once. Every kind of port has the property, but not their base class."""
    return int(port.in_waiting)  # type: ignore[attr-defined]


class Device(Protocol):
    """Firmware that runs only when it is called."""

    def exchange(self, received: bytes) -> bytes:
        """Take the bytes, run until there is nothing left to do, and return all that was sent."""


class DevicePort(serial.SerialBase):
    """A pyserial port with a `Device` at its other end.

    The device has done all its work when `write` returns, so a read never has to wait.
    """

    def __init__(self, device: Device, name: str) -> None:
        super().__init__(baudrate=DEFAULT_BAUD, timeout=READ_SECONDS)
        self.device = device
        self.name = name
        self._incoming = bytearray(device.exchange(b""))
        self.is_open = True

    def _reconfigure_port(self) -> None:
        """There are no settings to apply."""

    def _require_open(self) -> None:
        if not self.is_open:
            raise serial.PortNotOpenError

    @property
    def in_waiting(self) -> int:
        return len(self._incoming)

    def read(self, size: int = 1) -> bytes:
        self._require_open()
        data = bytes(self._incoming[:size])
        del self._incoming[:size]
        return data

    def write(self, data: Any) -> int:
        self._require_open()
        self._incoming += self.device.exchange(bytes(data))
        return len(data)

    def close(self) -> None:
        self.is_open = False
