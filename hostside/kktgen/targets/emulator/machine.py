"""The built-in emulator: a board's flash image on Unicorn, with counted instructions.

This module is the core, its memories and its faults. The vendor's peripherals are in `chips`, and the
cost of each instruction is in `build.cycles`.
"""

from __future__ import annotations

import contextlib
import signal
import struct
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import unicorn
from unicorn import arm_const as arm

from kktgen.deploy import Board
from kktgen.deploy.cycles import REFILL, decode
from kktgen.errors import ToolError
from kktgen.targets.emulator import system_control as scs
from kktgen.targets.emulator.chips import Chip, ChipError
from kktgen.targets.serial.protocol import Fault, FaultError

INSTRUCTION_LIMIT = 10_000_000
"""Firmware that runs for longer without waiting for a byte is a runaway. The slowest takes seconds."""

_CPU_MODELS = {
    "cortex-m0": arm.UC_CPU_ARM_CORTEX_M0,
    "cortex-m0plus": arm.UC_CPU_ARM_CORTEX_M0,
    "cortex-m3": arm.UC_CPU_ARM_CORTEX_M3,
    "cortex-m4": arm.UC_CPU_ARM_CORTEX_M4,
    "cortex-m7": arm.UC_CPU_ARM_CORTEX_M7,
    "cortex-m33": arm.UC_CPU_ARM_CORTEX_M33,
}
_PAGE = 0x1000
_RAM_AT_POWER_UP = b"\xdb"  # not zero, so that start-up code which clears too little shows
_NOWHERE = 0xFFFF_FFFE  # Unicorn wants an address to stop at

# The bits of CFSR.
_NO_EXECUTE, _FETCH_ERROR, _STACKING_ERROR = 1 << 0, 1 << 8, 1 << 12
_DATA_ERROR = 1 << 9 | 1 << 15  # precise, with its address in BFAR
_UNDEFINED, _NOT_THUMB, _NO_COPROCESSOR, _UNALIGNED = 1 << 16, 1 << 17, 1 << 19, 1 << 24
# By the numbers that Unicorn gives exceptions.
_EXCEPTION_CAUSES = {1: _UNDEFINED, 3: _NO_EXECUTE, 4: _UNALIGNED, 17: _NO_COPROCESSOR, 18: _NOT_THUMB}
_FORCED = 1 << 30
_HARD_FAULT_VECTOR = 3
_RETURN_TO_MAIN_STACK = 0xFFFF_FFF9
_THUMB = 1 << 24
_STACKED = tuple(getattr(arm, f"UC_ARM_REG_{name}") for name in "R0 R1 R2 R3 R12 LR PC XPSR".split())  # noqa: SIM905


class Count(NamedTuple):
    instructions: int
    cycles: int


class Machine:
    """One board from power-up on. It is a `ports.Device`."""

    def __init__(
        self,
        board: Board,
        image: bytes,
        make_chip: Callable[[], Chip],
        *,
        watch: int | None = None,
        instruction_limit: int = INSTRUCTION_LIMIT,
    ) -> None:
        """`watch` is the address of a function, each call of which is counted in `last_call`."""
        if board.cpu not in _CPU_MODELS:
            raise ToolError(f"the built-in emulator has no {board.cpu}, the core of {board.name}")
        if len(image) > board.flash.size:
            raise ToolError(f"an image of {len(image):,} bytes does not fit the flash of {board.name}")
        self.name = f"sim:{board.name}"
        self.instructions = self.cycles = 0
        self.last_call: Count | None = None
        self._board = board
        self._image = image
        self._make_chip = make_chip
        self._watch = watch
        self._limit = instruction_limit
        self.reset()

    def reset(self) -> None:
        """Press the reset button. The firmware starts with the next exchange."""
        flash, ram = self._board.flash, self._board.ram
        self.chip = self._make_chip()
        self.control = scs.SystemControl(lambda: self.cycles, flash.origin, self._board.cpu == "cortex-m7")
        self.fault: Fault | None = None
        """The fault whose handler is running."""
        self._blocks: dict[int, tuple[int, int, int]] = {}
        self._next = self._stop_at = 0
        self._call_start: Count | None = None
        self._return_to: int | None = None
        self._cause = self._bad_address = 0
        self._idle = self._interrupted = self._started = False
        self._error: ChipError | None = None

        # UC_MODE_MCLASS would force a Cortex-M33, whatever the model.
        self._uc = uc = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        uc.ctl_set_cpu_model(_CPU_MODELS[self._board.cpu])
        uc.mem_map(flash.origin, _pages(flash.size), unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        uc.mem_write(flash.origin, self._image.ljust(flash.size, b"\xff"))
        uc.mem_map(ram.origin, _pages(ram.size))
        uc.mem_write(ram.origin, _RAM_AT_POWER_UP * ram.size)
        for base, size in self.chip.regions:
            uc.mmio_map(base, size, self._read_chip, base, self._write_chip, base)
        uc.mmio_map(scs.BASE, scs.SIZE, self._read_control, None, self._write_control, None)
        uc.hook_add(unicorn.UC_HOOK_BLOCK, self._enter_block)
        uc.hook_add(unicorn.UC_HOOK_MEM_INVALID, self._bad_access)
        uc.hook_add(unicorn.UC_HOOK_INTR, self._exception)
        stack, self._pc = struct.unpack("<II", uc.mem_read(flash.origin, 8))
        uc.reg_write(arm.UC_ARM_REG_SP, stack)
        if not self._pc & 1 or not ram.origin < stack <= ram.origin + ram.size:
            raise ChipError(f"{self.name}: the image does not start with a valid vector table")

    def exchange(self, received: bytes) -> bytes:
        """Put the bytes on the line, run until the firmware waits for more, and return what it sent."""
        sent = bytearray()
        deadline = self.instructions + self._limit
        if self._started:  # what arrives during start-up is lost
            self.chip.rx.extend(received)
        with self._interruptible():
            while not self._run(deadline):
                if self.control.reset_requested:
                    sent += self.chip.tx
                    self.reset()
        sent += self.chip.tx
        self.chip.tx.clear()
        self._started = True
        return bytes(sent)

    def silence(self) -> str | None:
        """Why the firmware may not be answering."""
        return self.fault.describe() if self.fault else self.chip.silence()

    def _run(self, deadline: int) -> bool:
        """Run up to the next event, and return whether that is a wait for input."""
        self._idle, self._cause, self._stop_at = False, 0, deadline
        self.chip.empty_polls = 0
        try:
            self._uc.emu_start(self._pc | 1, _NOWHERE)
        except unicorn.UcError as error:
            if error.errno == unicorn.UC_ERR_INSN_INVALID:
                thumb = self._uc.reg_read(arm.UC_ARM_REG_XPSR) & _THUMB
                self._cause = _UNDEFINED if thumb else _NOT_THUMB
            elif not self._cause:
                raise ToolError(f"{self.name}: the emulator failed: {error}") from None
        self._pc = self._uc.reg_read(arm.UC_ARM_REG_PC)
        if self._interrupted:
            self._interrupted = False
            raise KeyboardInterrupt
        if self._error is not None:
            raise self._error
        if self._cause:
            self._take_fault()
        elif self.instructions > deadline:
            raise self._stuck(f"ran {self._limit:,} instructions without waiting for input, and was stopped")
        elif self._stop_at == deadline:
            raise self._stuck("sleeps until an interrupt that never comes,")
        return self._idle

    def _stuck(self, what: str) -> ToolError:
        if self.fault is not None:
            return FaultError(self.name, self.fault)
        return ChipError(f"{self.name}: the firmware {what} at pc 0x{self._pc:08x}")

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        """Ctrl-C would mostly strike at the entry of a callback, where ctypes prints and drops it."""
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return
        signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted:
            self._interrupted = False
            raise KeyboardInterrupt

    def _interrupt(self, *_: object) -> None:
        self._interrupted = True
        self._stop()

    def _stop(self) -> None:
        """Stop before the next block. Within one, Unicorn's registers are not yet written back."""
        self._stop_at = -1

    def _enter_block(self, uc: Any, address: int, size: int, _: object) -> None:
        if self.instructions > self._stop_at:
            uc.emu_stop()
            return
        if address != self._next:
            self.cycles += REFILL
        instructions, cycles, self._next = self._blocks.get(address) or self._study_block(address, size)
        self.instructions += instructions
        self.cycles += cycles

    def _study_block(self, address: int, size: int) -> tuple[int, int, int]:
        """The instructions, cycles and end of a block that is new, or where a watched call starts or ends."""
        block = self._blocks.get(-address) or self._cost_block(address, size)
        if address == self._watch and self._call_start is None:
            self._call_start = Count(self.instructions, self.cycles)
            self._return_to = self._uc.reg_read(arm.UC_ARM_REG_LR) & ~1
            self._blocks.pop(self._return_to, None)
        elif address == self._return_to and self._call_start is not None:
            start, self._call_start = self._call_start, None
            self.last_call = Count(self.instructions - start.instructions, self.cycles - start.cycles)
        # The two watched blocks are kept under another key, so that each visit comes through here.
        self._blocks[-address if address in (self._watch, self._return_to) else address] = block
        return block

    def _cost_block(self, address: int, size: int) -> tuple[int, int, int]:
        code = decode(bytes(self._uc.mem_read(address, size)), address)
        floating = next((instruction for instruction in code if instruction.floating), None)
        if floating and not (self._board.fpu and self.control.fpu_enabled):  # Unicorn's is always on
            cause = "the FPU is disabled in CPACR" if self._board.fpu else "the chip has no FPU"
            raise ChipError(f"{self.name}: `{floating.name}` at pc 0x{floating.address:08x}, but {cause}")
        return max(len(code), 1), sum(instruction.cycles for instruction in code), address + size

    def _read_chip(self, uc: Any, offset: int, size: int, base: int) -> int:
        try:
            value = self.chip.read(base + offset, size)
        except ChipError as error:
            self._abort(error)
            return 0
        if self.chip.idle:
            self._idle = True
            self._stop()
        return value

    def _write_chip(self, uc: Any, offset: int, size: int, value: int, base: int) -> None:
        try:
            self.chip.write(base + offset, size, value)
        except ChipError as error:
            self._abort(error)

    def _read_control(self, uc: Any, offset: int, size: int, _: object) -> int:
        return self.control.read(scs.BASE + offset, size)

    def _write_control(self, uc: Any, offset: int, size: int, value: int, _: object) -> None:
        self.control.write(scs.BASE + offset, value)
        if scs.BASE + offset == scs.CPACR:
            self._blocks.clear()
        if self.control.reset_requested:
            self._stop()

    def _abort(self, error: ChipError) -> None:
        """Have `_run` raise it: an exception in a callback that owes a value would be printed too."""
        self._error = self._error or ChipError(f"{self.name}: {error}")
        self._stop()

    def _bad_access(self, uc: Any, access: int, address: int, *_: object) -> bool:
        fetch = access in (unicorn.UC_MEM_FETCH_UNMAPPED, unicorn.UC_MEM_FETCH_PROT)
        if not self._cause:
            self._cause, self._bad_address = (_FETCH_ERROR, 0) if fetch else (_DATA_ERROR, address)
        return False

    def _exception(self, uc: Any, number: int, _: object) -> None:
        self._cause = self._cause or _EXCEPTION_CAUSES.get(number, _UNDEFINED)
        uc.emu_stop()

    def _take_fault(self) -> None:
        """Enter the HardFault handler as the core does, which Unicorn leaves to its user."""
        if self.fault is not None:  # a fault in the handler locks a real core up
            raise FaultError(self.name, self.fault)
        uc, ram, registers = self._uc, self._board.ram, self.control.registers
        frame = struct.pack("<8I", *(uc.reg_read(register) for register in _STACKED))
        stack = (uc.reg_read(arm.UC_ARM_REG_SP) - len(frame)) & 0xFFFF_FFF8
        if ram.origin <= stack <= ram.origin + ram.size - len(frame):
            uc.mem_write(stack, frame)
        else:
            self._cause |= _STACKING_ERROR
        address = self._bad_address if self._cause & _DATA_ERROR else 0
        self.fault = Fault(self._pc, uc.reg_read(arm.UC_ARM_REG_LR), self._cause, _FORCED, address)
        registers[scs.CFSR] |= self._cause
        registers[scs.HFSR] |= _FORCED
        registers[scs.BFAR] = address
        uc.reg_write(arm.UC_ARM_REG_SP, stack)
        uc.reg_write(arm.UC_ARM_REG_LR, _RETURN_TO_MAIN_STACK)
        uc.reg_write(arm.UC_ARM_REG_XPSR, _THUMB)  # also ends any IT block
        try:
            (self._pc,) = struct.unpack("<I", uc.mem_read(registers[scs.VTOR] + 4 * _HARD_FAULT_VECTOR, 4))
        except unicorn.UcError:
            raise FaultError(self.name, self.fault) from None


def _pages(size: int) -> int:
    return -(-size // _PAGE) * _PAGE
