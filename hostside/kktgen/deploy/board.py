"""What kktgen knows of a board."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

DEFAULT_BAUD = 115_200
IN_RAM = "+ram"
"""After a board's name, it has the solver's code and tables copied to RAM at start-up."""


class MemoryRegion(NamedTuple):
    origin: int
    size: int


class QemuMachine(NamedTuple):
    machine: str
    icount_shift: int
    """Each instruction takes 2 to this power in nanoseconds: more than one tick of the timer."""
    serial: int
    """Which of the machine's serial ports the firmware uses."""
    timer_hz: int


class Arduino(NamedTuple):
    """A board of another PlatformIO platform, by that platform's names."""

    platform: str
    board: str


@dataclass(frozen=True)
class Board:
    """Of an Arduino board the core, the clock and the memories are its platform's business, and empty."""

    name: str
    title: str
    port: Path
    """The source file that starts the chip's clocks and serial port."""
    tested: str
    cpu: str = ""
    fpu: str | None = None
    clock_hz: int = 0
    flash: MemoryRegion = MemoryRegion(0, 0)  # noqa: RUF009
    ram: MemoryRegion = MemoryRegion(0, 0)  # noqa: RUF009
    baud: int = DEFAULT_BAUD
    usb_ids: tuple[tuple[int, int], ...] = ()
    """The vendor and product of its serial port."""
    model: str | None = None
    """Its chip in the built-in emulator."""
    qemu: QemuMachine | None = None
    arduino: Arduino | None = None
    solver_in_ram: bool = False
    path: Path | None = field(default=None, compare=False)
    """That of its manifest."""
    defines: Mapping[str, int | str] = field(default_factory=dict, hash=False)
    manifest: Mapping[str, Any] = field(default_factory=dict, hash=False, repr=False)

    @property
    def uploaders(self) -> tuple[str, ...]:
        return tuple(self.manifest.get("upload", {}).get("protocols", ()))
