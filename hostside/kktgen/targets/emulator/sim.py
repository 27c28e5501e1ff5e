"""`sim:BOARD`: the image that would be flashed, in the built-in emulator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection

from kktgen.codegen.library import Library
from kktgen.deploy import Firmware, build_firmware, find_board
from kktgen.deploy.work import entry_points, longest_solve
from kktgen.errors import ToolError
from kktgen.targets.base import WITH_WAITS
from kktgen.targets.emulator.chips import Chip, make_chip
from kktgen.targets.emulator.machine import INSTRUCTION_LIMIT, Machine
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.linked import LinkedTarget
from kktgen.targets.serial.ports import DevicePort
from kktgen.targets.serial.protocol import TimerKind


def function_address(firmware: Firmware, name: str) -> int:
    with firmware.elf.open("rb") as stream:
        table = ELFFile(stream).get_section_by_name(".symtab")
        symbols = table.get_symbol_by_name(name) if isinstance(table, SymbolTableSection) else None
        if not symbols:
            raise ToolError(f"{firmware.elf} has no symbol {name}")
        return int(symbols[0]["st_value"]) & ~1


def make_machine(
    firmware: Firmware,
    *,
    watch: Sequence[str] = (),
    chip: Callable[[], Chip] | None = None,
    instruction_limit: int = INSTRUCTION_LIMIT,
) -> Machine:
    """The firmware's board, not yet started. `watch` names the functions whose calls are counted."""
    return Machine(
        firmware.board,
        firmware.bin.read_bytes(),
        chip or (lambda: make_chip(firmware.board)),
        watch={function_address(firmware, name) for name in watch},
        instruction_limit=instruction_limit,
    )


def simulated_port(firmware: Firmware, longest_solve: int = 0) -> DevicePort:
    """The serial port of an emulated board that runs the firmware."""
    machine = make_machine(firmware, instruction_limit=INSTRUCTION_LIMIT + longest_solve)
    return DevicePort(machine, machine.name)


class SimTarget(LinkedTarget):
    """Cycles come over the link, from the firmware's own timer code. The emulator counts instructions."""

    def __init__(self, library: Library, firmware: Firmware, instruction_limit: int | None = None) -> None:
        self.firmware = firmware
        limit = instruction_limit or INSTRUCTION_LIMIT + longest_solve(library, firmware.board)
        self.machine = machine = make_machine(firmware, watch=entry_points(library), instruction_limit=limit)
        link = Link(DevicePort(machine, machine.name), explain=machine.silence)
        super().__init__(link, library.fingerprint, machine.name)
        notes = self.info.notes
        if firmware.board.cpu != "cortex-m4":
            notes += (f"cycles are estimated with the Cortex-M4's timings, on a {firmware.board.cpu}",)
        self.info = dataclasses.replace(
            self.info,
            timing=(*self.info.timing, "instructions"),
            flash_bytes=firmware.flash_bytes,
            ram_bytes=firmware.ram_bytes,
            notes=notes,
        )

    def _timing(self, ticks: int) -> dict[str, int]:
        call, self.machine.last_call = self.machine.last_call, None
        if call is None:
            raise ToolError(f"{self.info.name} answered without a call of the solver")
        period = 1 << (24 if self.link.hello.timer_kind == TimerKind.SYSTICK else 32)
        ticks += period * round((call.cycles - ticks) / period)  # the model raises no exception at a wrap
        timing = {**super()._timing(ticks), "instructions": call.instructions}
        if self.machine.chip.wait_states is not None:
            timing[WITH_WAITS] = timing["cycles"] + call.waits
        return timing


def simulate(
    library: Library,
    board: str = "nucleo_f446re",
    *,
    toolchain: str | None = None,
    instruction_limit: int | None = None,
) -> SimTarget:
    """Build any library for a board and run it in the emulator. It needs no problem file.

    `solve_batch(points).timing` has the instructions and cycles of each solve, `stack_bytes()` its
    deepest stack, and `info` the size of the image.
    """
    found = find_board(board)
    make_chip(found)  # a board with no model is refused before the build
    return SimTarget(library, build_firmware(library, found, toolchain=toolchain), instruction_limit)
