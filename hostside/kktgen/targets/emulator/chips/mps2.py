"""Arm's MPS2 FPGA images: a fixed clock and the CMSDK UART."""

from __future__ import annotations

from kktgen.targets.emulator.chips.base import Chip, ChipError, wrong_baud

UART_BASES = {"mps2": 0x4000_4000, "mps2_tz": 0x5020_0000}

_DATA, _STATE, _CTRL, _BAUDDIV = 0x00, 0x04, 0x08, 0x10
_RX_FULL = 2
_BOTH_ENABLED = 3
_LEAST_DIVISOR = 16


class Mps2(Chip):
    def __init__(self, baud: int, clock_hz: int, uart: int) -> None:
        super().__init__(baud)
        self.regions = ((uart, 0x1000),)
        self._clock_hz = clock_hz
        self._uart = uart
        self._settings = {_CTRL: 0, _BAUDDIV: 0}
        self._silence = self.silence()

    @property
    def core_hz(self) -> int:
        return self._clock_hz

    def silence(self) -> str | None:
        if self._settings[_CTRL] & _BOTH_ENABLED != _BOTH_ENABLED:
            return "the UART's transmitter and receiver are not both enabled"
        if self._settings[_BAUDDIV] < _LEAST_DIVISOR:
            return f"the UART's divisor is below {_LEAST_DIVISOR}"
        return wrong_baud(self._clock_hz / self._settings[_BAUDDIV], self.baud)

    def read(self, address: int, size: int) -> int:
        offset = address - self._uart
        if self._silence:
            self.rx.clear()
        self.empty_polls = self.empty_polls + 1 if offset == _STATE and not self.rx else 0
        if offset == _STATE:
            return _RX_FULL if self.rx else 0
        if offset == _DATA:
            return self.rx.popleft() if self.rx else 0
        return self._settings[self._known(address)]

    def write(self, address: int, size: int, value: int) -> None:
        self.empty_polls = 0
        if address - self._uart != _DATA:
            self._settings[self._known(address)] = value
            self._silence = self.silence()
        elif not self._silence:
            self.tx.append(value & 0xFF)

    def _known(self, address: int) -> int:
        if address - self._uart not in self._settings:
            raise ChipError(f"the firmware used the register at 0x{address:08x}, which the model lacks")
        return address - self._uart
