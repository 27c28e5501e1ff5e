"""Serial ports: devices and URLs, and firmware that runs in this process behind the same interface."""

from __future__ import annotations

import errno
import os
from typing import Any, Protocol

import serial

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


def open_port(name: str, baud: int = DEFAULT_BAUD) -> serial.SerialBase:
    """Open a device or a pyserial URL, for this process alone."""
    try:
        return serial.serial_for_url(
            name, baudrate=baud, timeout=READ_SECONDS, exclusive=True if os.name == "posix" else None
        )
    except OSError as error:
        raise LinkError(f"cannot open {name}: {_ADVICE.get(error.errno or 0, error)}") from None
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
