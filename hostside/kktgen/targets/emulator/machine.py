"""The built-in emulator: a board's flash image on Unicorn, with counted instructions.

This module is the core, its memories and its faults. The vendor's peripherals are in `chips`, and the
cost of each instruction is in `deploy.cycles`.
"""

from __future__ import annotations

import contextlib
import signal
import struct
import threading
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import unicorn
from unicorn import arm_const as arm

from kktgen.deploy import Board
from kktgen.deploy.board import IN_RAM, MemoryRegion
from kktgen.deploy.cycles import decode
from kktgen.errors import ToolError
from kktgen.targets.emulator import system_control as scs
from kktgen.targets.emulator.chips import Chip, ChipError
from kktgen.targets.emulator.counter import BlockCost, BlockCounter
from kktgen.targets.serial.protocol import FaultError, HardFault

INSTRUCTION_LIMIT = 10_000_000
"""Firmware that runs for so much longer than a solve can, without waiting for a byte, is a runaway."""
_BETWEEN_PAUSES = 1_000_000
"""Instructions. Python hears of Ctrl-C only when it gets to run."""

_CPU_MODELS = {
    "cortex-m0": arm.UC_CPU_ARM_CORTEX_M0,
    "cortex-m0plus": arm.UC_CPU_ARM_CORTEX_M0,
    "cortex-m3": arm.UC_CPU_ARM_CORTEX_M3,
    "cortex-m4": arm.UC_CPU_ARM_CORTEX_M4,
    "cortex-m7": arm.UC_CPU_ARM_CORTEX_M7,
    "cortex-m33": arm.UC_CPU_ARM_CORTEX_M33,
}
_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM")]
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
    waits: int
    """The further cycles of waiting for the flash, where the chip's model has them."""


class Machine:
    """One board from power-up on. It is a `ports.Device`."""

    def __init__(
        self,
        board: Board,
        image: bytes,
        make_chip: Callable[[], Chip],
        *,
        watch: Collection[int] = (),
        instruction_limit: int = INSTRUCTION_LIMIT,
    ) -> None:
        """`watch` has the addresses of the functions whose calls are counted in `last_call`."""
        if board.cpu not in _CPU_MODELS:
            raise ToolError(f"the built-in emulator has no {board.cpu}, the core of {board.name}")
        if len(image) > board.flash.size:
            raise ToolError(f"an image of {len(image):,} bytes does not fit the flash of {board.name}")
        self.name = f"sim:{board.name}" + IN_RAM * board.solver_in_ram
        self.last_call: Count | None = None
        self._board = board
        self._image = image
        self._make_chip = make_chip
        self._watch = watch
        self._limit = instruction_limit
        self._signals: list[int] = []
        code = MemoryRegion(board.flash.origin, len(image)), board.ram
        self._counter = BlockCounter(code, self._study_block, self._pause)
        self.reset()

    @property
    def count(self) -> Count:
        """Since power-up."""
        state = self._counter.state
        return Count(state.instructions, state.cycles, state.waits)

    def reset(self) -> None:
        """Press the reset button. The firmware starts with the next exchange."""
        flash, ram, state = self._board.flash, self._board.ram, self._counter.state
        self.chip = self._make_chip()
        self.control = scs.SystemControl(lambda: state.cycles, flash.origin, self._board.cpu == "cortex-m7")
        self.fault: HardFault | None = None
        """The fault whose handler is running."""
        self._counter.forget()
        self._watched: dict[int, BlockCost] = {}
        self._stop_at = 0
        self._call_start: Count | None = None
        self._return_to: int | None = None
        self._cause = self._bad_address = 0
        self._idle = self._started = False
        self._error: BaseException | None = None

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
        self._counter.attach(uc, flash_reads=self.chip.wait_states is not None and bool(self._watch))
        uc.hook_add(unicorn.UC_HOOK_MEM_INVALID, self._bad_access)
        uc.hook_add(unicorn.UC_HOOK_INTR, self._exception)
        stack, self._pc = struct.unpack("<II", uc.mem_read(flash.origin, 8))
        uc.reg_write(arm.UC_ARM_REG_SP, stack)
        if not self._pc & 1 or not ram.origin < stack <= ram.origin + ram.size:
            raise ChipError(f"{self.name}: the image does not start with a valid vector table")

    def exchange(self, received: bytes) -> bytes:
        """Put the bytes on the line, run until the firmware waits for more, and return what it sent."""
        sent = bytearray()
        deadline = self.count.instructions + self._limit
        if self._started:  # what arrives during start-up is lost
            self.chip.rx.extend(received)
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
        self._counter.state.pause_at = -1
        self.chip.empty_polls = 0
        try:
            with self._interruptible():
                self._uc.emu_start(self._pc | 1, _NOWHERE)
        except unicorn.UcError as error:
            if error.errno == unicorn.UC_ERR_INSN_INVALID:
                thumb = self._uc.reg_read(arm.UC_ARM_REG_XPSR) & _THUMB
                self._cause = _UNDEFINED if thumb else _NOT_THUMB
            elif not self._cause:
                raise ToolError(f"{self.name}: the emulator failed: {error}") from None
        self._pc = self._uc.reg_read(arm.UC_ARM_REG_PC)
        if self._error is not None:
            raise self._error
        if self._cause:
            self._take_fault()
        elif self.count.instructions > deadline:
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
        """A signal would strike at the entry of a callback, where ctypes prints and drops what it raises."""
        main = threading.current_thread() is threading.main_thread()
        handlers = {
            each: handler for each in _SIGNALS if main and callable(handler := signal.getsignal(each))
        }
        for number in handlers:
            signal.signal(number, self._interrupt)
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            while self._signals:
                signal.raise_signal(self._signals.pop())

    def _interrupt(self, number: int, _: object) -> None:
        self._signals.append(number)
        self._stop()

    def _stop(self) -> None:
        """Stop before the next block. Within one, Unicorn's registers are not yet written back."""
        self._stop_at = self._counter.state.pause_at = -1

    def _pause(self) -> bool:
        state = self._counter.state
        state.pause_at = min(self._stop_at, state.instructions + _BETWEEN_PAUSES)
        if state.instructions <= self._stop_at:
            return False
        self._uc.emu_stop()
        return True

    def _study_block(self, address: int, size: int) -> tuple[BlockCost, bool]:
        """A block that is new, or where a watched call starts or ends: each visit to those comes here."""
        try:
            block = self._watched.get(address) or self._cost_block(address, size)
        except BaseException as error:  # ctypes would print it and go on
            self._error = self._error or error
            self._stop()
            self._uc.emu_stop()
            return BlockCost(address + size, 0, 0), False
        if address in self._watch and self._call_start is None:
            self._call_start = self.count
            self._return_to = self._uc.reg_read(arm.UC_ARM_REG_LR) & ~1
            self._counter.forget(self._return_to)
            self._counter.model_flash(self.chip.wait_states or 0)
        elif address == self._return_to and self._call_start is not None:
            start, self._call_start = self._call_start, None
            self.last_call = Count(*(after - before for after, before in zip(self.count, start, strict=True)))
            self._counter.model_flash(0)
        elif address not in self._watch and address != self._return_to:
            return block, True
        self._watched[address] = block
        return block, False

    def _cost_block(self, address: int, size: int) -> BlockCost:
        code = decode(bytes(self._uc.mem_read(address, size)), address)
        floating = next((instruction for instruction in code if instruction.floating), None)
        if floating and not (self._board.fpu and self.control.fpu_enabled):  # Unicorn's is always on
            cause = "the FPU is disabled in CPACR" if self._board.fpu else "the chip has no FPU"
            raise ChipError(f"{self.name}: `{floating.name}` at pc 0x{floating.address:08x}, but {cause}")
        return BlockCost(address + size, max(len(code), 1), sum(instruction.cycles for instruction in code))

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
            self._counter.forget()
            self._watched.clear()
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
        self.fault = HardFault(self._pc, uc.reg_read(arm.UC_ARM_REG_LR), self._cause, _FORCED, address)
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
