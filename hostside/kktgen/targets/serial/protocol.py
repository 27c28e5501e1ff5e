"""The messages of the HIL protocol. `firmware/hil/kkt_hil.c` is the other end."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from kktgen.errors import ToolError

VERSION = 2
"""New kinds of request need no new version, as firmware refuses those that it does not know."""
REPLY = 0x80
"""Set in the kind of everything that the board sends."""

_HEADER = struct.Struct("<BBI")
_HELLO = struct.Struct("<8s8s8s6IBBB")
_FAULT = struct.Struct("<5I")
STACK = struct.Struct("<II")
"""The bytes that solves have used, and the bytes that they may use."""


class Kind(IntEnum):
    HELLO = 0x01
    POINT = 0x02
    STACK = 0x03
    WARM = 0x04
    STARTED = 0xF0
    REFUSED = 0xF1
    FAULT = 0xF2


class Refusal(IntEnum):
    VERSION = 1
    KIND = 2
    LENGTH = 3
    FINGERPRINT = 4


class ClockSource(IntEnum):
    RATED = 0
    INTERNAL_PLL = 1
    INTERNAL = 2


class TimerKind(IntEnum):
    NONE = 0
    DWT = 1
    SYSTICK = 2
    MICROS = 3


class CoreKind(IntEnum):
    """What the firmware has found that it runs on."""

    SILICON = 0
    MODEL = 1
    """The built-in emulator, which estimates cycles, or this computer, which has no timer."""
    UNTIMED = 2
    """An emulator such as QEMU. It models no clocks, and its timer does not count cycles."""


class Message(NamedTuple):
    """The header is the same in every version of the protocol."""

    version: int
    kind: int
    sequence: int
    payload: bytes = b""

    def pack(self) -> bytes:
        return _HEADER.pack(self.version, self.kind, self.sequence) + self.payload

    @classmethod
    def unpack(cls, data: bytes) -> Message | None:
        if len(data) < _HEADER.size:
            return None
        version, kind, sequence = _HEADER.unpack_from(data)
        return cls(version, kind, sequence, data[_HEADER.size :])


_CLOCK_NOTES = {
    ClockSource.INTERNAL_PLL: "no external clock came up: the PLL runs from the internal oscillator",
    ClockSource.INTERNAL: "the PLL did not come up: the core runs from the bare internal oscillator",
}
_TIMER_NAMES = {
    TimerKind.NONE: "no timer",
    TimerKind.DWT: "DWT cycle counter",
    TimerKind.SYSTICK: "SysTick timer",
    TimerKind.MICROS: "microsecond timer",
}


@dataclass(frozen=True)
class Hello:
    """What a firmware says of itself."""

    version: int
    fingerprint: str
    solver: str
    """The digest of the solver's source."""
    build: str
    """The digest of the whole image."""
    parameters: int
    variables: int
    cpuid: int
    """The core's CPUID register. It is 0 on this computer and in the built-in emulator."""
    clock_hz: int
    timer_hz: int
    timer_mask: int
    clock_source: ClockSource
    timer_kind: TimerKind
    core_kind: CoreKind
    board: str

    @classmethod
    def unpack(cls, message: Message) -> Hello:
        """Raises `struct.error` or `ValueError` for a malformed one."""
        fingerprint, solver, build, *fields = _HELLO.unpack_from(message.payload)
        parameters, variables, cpuid, clock_hz, timer_hz, timer_mask, source, timer, core = fields
        name = "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in message.payload[_HELLO.size :])
        return cls(
            message.version,
            fingerprint.hex(),
            solver.hex(),
            build.hex(),
            parameters,
            variables,
            cpuid,
            clock_hz,
            timer_hz,
            timer_mask,
            ClockSource(source),
            TimerKind(timer),
            CoreKind(core),
            name,
        )

    @property
    def clock_note(self) -> str | None:
        """What to tell a person if the board fell back to its internal clock."""
        note = None if self.core_kind == CoreKind.UNTIMED else _CLOCK_NOTES.get(self.clock_source)
        return note and f"{note}, at {self.clock_hz / 1e6:g} MHz"

    @property
    def pace(self) -> str:
        """How it runs, to follow its name."""
        if self.core_kind == CoreKind.UNTIMED:
            return "in an emulator"
        return f"at {self.clock_hz / 1e6:g} MHz" + " in the emulator" * (self.core_kind == CoreKind.MODEL)

    def describe(self) -> str:
        line = (
            f"{self.board} {self.pace}, {_TIMER_NAMES[self.timer_kind]}, "
            f"protocol {self.version}, problem {self.fingerprint}, build {self.build}"
        )
        return f"{line} ({self.clock_note})" if self.clock_note else line


# The bits of the configurable fault status register, by the ARMv7-M and ARMv8-M manuals.
_FAULT_CAUSES = {
    0: "a jump to memory that may not be run",
    1: "a forbidden data access",
    4: "a forbidden access while stacking, as after a stack overflow",
    8: "a bus error on an instruction fetch",
    9: "a bus error on a data access",
    10: "a bus error on an earlier write",
    12: "a bus error while stacking, as after a stack overflow",
    16: "an undefined instruction",
    17: "a jump to an address without the Thumb bit",
    19: "a floating-point instruction with no FPU enabled",
    20: "a stack overflow",
    24: "an unaligned access",
    25: "an integer division by zero",
}
_ADDRESS_VALID = 1 << 7 | 1 << 15


@dataclass(frozen=True)
class HardFault:
    """The core's state at a HardFault."""

    pc: int
    lr: int
    cfsr: int
    hfsr: int
    address: int

    @classmethod
    def unpack(cls, message: Message) -> HardFault:
        return cls(*_FAULT.unpack(message.payload))

    def describe(self) -> str:
        causes = " and ".join(cause for bit, cause in _FAULT_CAUSES.items() if self.cfsr >> bit & 1)
        address = f", address 0x{self.address:08x}" if self.cfsr & _ADDRESS_VALID else ""
        return (
            f"HardFault at pc 0x{self.pc:08x}: {causes or 'cause not recorded'}{address} "
            f"(lr 0x{self.lr:08x}, CFSR 0x{self.cfsr:08x}, HFSR 0x{self.hfsr:08x})"
        )


class AdvisedError(ToolError):
    """A finding, and apart from it the usual advice, which a caller that knows better may leave out."""

    def __init__(self, finding: str, advice: str = "") -> None:
        super().__init__(f"{finding} {advice}".rstrip())
        self.finding, self.advice = finding, advice


class LinkError(AdvisedError):
    """A port could not be used, or no valid reply came from it."""


class UnknownRequestError(LinkError):
    """The firmware is older than this kind of request."""


class WrongFirmwareError(AdvisedError):
    """The board runs another build, or firmware for another problem, board or version of the protocol."""


class FaultError(ToolError):
    """The firmware crashed."""

    def __init__(self, where: str, fault: HardFault) -> None:
        super().__init__(f"{where}: {fault.describe()}")
        self.fault = fault


def wrong_fingerprint(found: str, expected: str, where: str) -> WrongFirmwareError:
    return WrongFirmwareError(
        f"{where} runs firmware for another problem: its fingerprint is {found}, "
        f"and this problem's is {expected}.",
        "Run `kktgen flash` with this problem file.",
    )


def check_fingerprint(hello: Hello, expected: str, where: str) -> None:
    if hello.fingerprint != expected:
        raise wrong_fingerprint(hello.fingerprint, expected, where)
