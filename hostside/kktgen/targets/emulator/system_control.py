"""The Cortex-M core's own registers at 0xE0000000, for the built-in emulator."""

from __future__ import annotations

from collections.abc import Callable

BASE = 0xE000_0000
SIZE = 0x10_0000

DWT_CTRL = 0xE000_1000
DWT_CYCCNT = 0xE000_1004
DWT_LAR = 0xE000_1FB0
DWT_LSR = 0xE000_1FB4
SYST_CSR = 0xE000_E010
SYST_RVR = 0xE000_E014
SYST_CVR = 0xE000_E018
VTOR = 0xE000_ED08
AIRCR = 0xE000_ED0C
CFSR = 0xE000_ED28
HFSR = 0xE000_ED2C
MMFAR = 0xE000_ED34
BFAR = 0xE000_ED38
CPACR = 0xE000_ED88
DEMCR = 0xE000_EDFC

_KEPT = (DWT_CTRL, SYST_CSR, SYST_RVR, VTOR, CFSR, HFSR, MMFAR, BFAR, CPACR, DEMCR)
_TRACE_ENABLE = 1 << 24
_FPU_ACCESS = 0b0101 << 20  # privileged or full access to coprocessors 10 and 11
_UNLOCK_KEY = 0xC5AC_CE55
_RESET_KEY, _RESET_REQUEST = 0x05FA, 1 << 2
_SYSTICK_ENABLE, _SYSTICK_CORE_CLOCK = 1, 4
_SYSTICK_DIVIDER = 8  # of the reference clock, as on the STM32
_WORD = 0xFFFF_FFFF


class SystemControl:
    """The FPU's enable, the two timers, the fault registers and the reset request.

    Every other register reads 0 and ignores writes. That includes CPUID, on purpose: it is how the
    computer knows that the cycles in a reply are estimates, whatever port the reply came through.
    """

    def __init__(self, cycles: Callable[[], int], vectors: int, locked_dwt: bool) -> None:
        self.registers = dict.fromkeys(_KEPT, 0)
        self.registers[VTOR] = vectors
        self.reset_requested = False
        self._cycles = cycles
        self._has_lock = self._locked = locked_dwt
        self._updated_at = cycles()
        self._cycle_count = 0
        self._systick = 0

    @property
    def fpu_enabled(self) -> bool:
        return self.registers[CPACR] & _FPU_ACCESS == _FPU_ACCESS

    def read(self, address: int, size: int) -> int:
        self._run_timers()
        word = address & ~3
        if word == DWT_CYCCNT:
            value = self._cycle_count
        elif word == SYST_CVR:
            value = self._systick
        elif word == DWT_LSR:
            value = self._has_lock | self._locked << 1
        else:
            value = self.registers.get(word, 0)
        return value >> 8 * (address & 3) & (1 << 8 * size) - 1

    def write(self, address: int, value: int) -> None:
        self._run_timers()
        if address == DWT_LAR:
            self._locked = self._has_lock and value != _UNLOCK_KEY
        elif address in (DWT_CTRL, DWT_CYCCNT) and (self._locked or not self._tracing):
            pass
        elif address == DWT_CYCCNT:
            self._cycle_count = value
        elif address == SYST_CVR:
            self._systick = 0
        elif address == AIRCR:
            self.reset_requested |= value >> 16 == _RESET_KEY and bool(value & _RESET_REQUEST)
        elif address in (CFSR, HFSR):
            self.registers[address] &= ~value
        elif address in self.registers:
            self.registers[address] = value

    @property
    def _tracing(self) -> bool:
        return bool(self.registers[DEMCR] & _TRACE_ENABLE)

    def _run_timers(self) -> None:
        before, now = self._updated_at, self._cycles()
        self._updated_at = now
        if self._tracing and self.registers[DWT_CTRL] & 1:
            self._cycle_count = (self._cycle_count + now - before) & _WORD
        control = self.registers[SYST_CSR]
        if control & _SYSTICK_ENABLE:
            divider = 1 if control & _SYSTICK_CORE_CLOCK else _SYSTICK_DIVIDER
            self._systick -= now // divider - before // divider
            if self._systick < 0:
                self._systick %= (self.registers[SYST_RVR] & 0xFF_FFFF) + 1
