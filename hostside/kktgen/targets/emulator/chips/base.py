"""What the built-in emulator needs of a chip's peripherals.

The emulator's core owns the CPU, the memories and the system control space at 0xE0000000
(CPACR, SysTick, DWT, AIRCR). A chip model owns the vendor's registers, and knows nothing of the CPU.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque

from kktgen.errors import ToolError


class ChipError(ToolError):
    """The firmware did something that would stop or damage the real chip."""


class Chip(ABC):
    """The peripherals of one chip, from reset on. A reset is a new object."""

    regions: tuple[tuple[int, int], ...]
    """The base and size of each block of registers. Both are multiples of 4 kB."""

    def __init__(self, baud: int) -> None:
        self.baud = baud
        """The speed of the computer's end of the serial line."""
        self.rx: deque[int] = deque()
        """Bytes from the computer. The core appends, and the firmware's reads take them."""
        self.tx = bytearray()
        """Bytes for the computer. The firmware's writes append, and the core takes them."""
        self.empty_polls = 0
        """Reads in a row of the UART's status that found no byte, with no other access between."""

    @property
    def idle(self) -> bool:
        """Whether the firmware only waits for a byte. Test it after each `read`, and stop the CPU if so."""
        return self.empty_polls >= IDLE_POLLS and not self.rx

    @property
    @abstractmethod
    def core_hz(self) -> int:
        """The core's clock, as the registers now set it."""

    @abstractmethod
    def read(self, address: int, size: int) -> int:
        """The value at an absolute address. Raises `ChipError`."""

    @abstractmethod
    def write(self, address: int, size: int, value: int) -> None:
        """Raises `ChipError`."""

    @property
    def wait_states(self) -> int | None:
        """Of the flash as it is now set, for a chip with the caches of counter.c. Otherwise None."""
        return None

    def silence(self) -> str | None:
        """Why no byte can pass the serial line now, or None if bytes can."""
        return None


IDLE_POLLS = 2
"""One look at the status may be a writer's; the second in a row is a reader's."""

BAUD_TOLERANCE = 0.02
"""A receiver bears about 3.5% between the two ends, and the other end needs its share."""


def wrong_baud(actual: float, wanted: int) -> str | None:
    if abs(actual - wanted) <= BAUD_TOLERANCE * wanted:
        return None
    return f"the UART's divisor gives {actual:,.0f} baud, and the line runs at {wanted:,}"
