"""What the STM32 models share: gated registers, parts that take time to start, pins and the UART.

A family gives its registers by the names of ST's device headers, and the rules of its clock tree.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import ClassVar, NamedTuple

from kktgen.targets.emulator.chips.base import Chip, ChipError, wrong_baud

MHZ = 1_000_000
PARTS = ("hse", "pll", "regulator")
START_ACCESSES = 4
"""A part is ready this many register accesses after its request, so that a missing wait shows."""

HSEON, HSERDY, HSEBYP, PLLON, PLLRDY = 16, 17, 18, 24, 25  # in RCC_CR
_RXNE, _TC, _TXE = 1 << 5, 1 << 6, 1 << 7
_RE, _TE = 2, 3
_ALTERNATE = 2


class Block(NamedTuple):
    """The registers of one peripheral."""

    base: int
    registers: dict[str, tuple[int, int]]
    """The offset and the value at reset."""
    gate: tuple[str, int] | None = None
    """The register and bit of its clock. Without that clock it reads 0 and ignores writes."""


class SerialWiring(NamedTuple):
    """What the board wires to its USB serial port."""

    uart: str
    gpio: str
    pins: tuple[int, int]
    function: int


def gpio(base: int, gate: tuple[str, int], modes: int, pulls: int) -> Block:
    registers = {"MODER": (0x00, modes), "OTYPER": (0x04, 0), "OSPEEDR": (0x08, 0), "PUPDR": (0x0C, pulls)}
    return Block(base, {**registers, "AFRL": (0x20, 0), "AFRH": (0x24, 0)}, gate)


def newer_uart(base: int, gate: tuple[str, int]) -> Block:
    offsets = {"CR1": 0x00, "CR2": 0x04, "CR3": 0x08, "BRR": 0x0C, "ISR": 0x1C, "RDR": 0x24, "TDR": 0x28}
    return Block(base, {name: (offset, 0) for name, offset in offsets.items()}, gate)


def ahb_divider(code: int) -> int:
    return (2, 4, 8, 16, 64, 128, 256, 512)[code - 8] if code >= 8 else 1


def apb_divider(code: int) -> int:
    return 2 << (code - 4) if code >= 4 else 1


def require(what: str, hz: float, least_mhz: float, most_mhz: float) -> None:
    if not least_mhz * MHZ <= hz <= most_mhz * MHZ:
        limit = most_mhz if hz > most_mhz * MHZ else least_mhz
        raise ChipError(f"{what} would run at {hz / MHZ:g} MHz, and its limit is {limit:g} MHz")


class Stm32(Chip):
    blocks: ClassVar[dict[str, Block]]
    line: ClassVar[SerialWiring]
    uart_registers: ClassVar[tuple[str, str, str]] = ("ISR", "RDR", "TDR")
    """Status, received byte, and byte to send."""
    uart_enable: ClassVar[int] = 0
    uart_format: ClassVar[int] = 1 << 28 | 1 << 12 | 1 << 10
    """The bits of CR1 that choose anything but eight bits with no parity."""
    pll_settings: ClassVar[tuple[str, ...]] = ("RCC_PLLCFGR",)
    switch_bits: ClassVar[int] = 2
    """The width of SW in RCC_CFGR. SWS follows it."""
    sources: ClassVar[dict[int, str]]
    """`hsi`, `hse` or `pll` by the value of SW."""
    hsi_hz: ClassVar[int] = 16 * MHZ

    def __init__(self, baud: int, hse_hz: int, hse_is_clock: bool, broken: Collection[str] = ()) -> None:
        super().__init__(baud)
        self.hse_hz = hse_hz
        self.values: dict[str, int] = {}
        self.names: dict[int, str] = {}
        self._gates: dict[str, tuple[str, int] | None] = {}
        for prefix, block in self.blocks.items():
            for suffix, (offset, value) in block.registers.items():
                name = self.names[block.base + offset] = f"{prefix}_{suffix}"
                self.values[name], self._gates[name] = value, block.gate
        self.regions = tuple((page, 0x1000) for page in sorted({at & ~0xFFF for at in self.names}))
        self._status, self._received, self._sent = (
            f"{self.line.uart}_{name}" for name in self.uart_registers
        )
        self._hse_is_clock = hse_is_clock
        self._broken = broken
        self._time = 0
        self._requested_at: dict[str, int] = {}
        self._silence = self.silence()

    @abstractmethod
    def pll_hz(self) -> float:
        """Of the PLL as it is set, or 0 if its input or output is off. Raises if it is out of its limits."""

    @abstractmethod
    def update_power(self) -> None:
        """Set the regulator's flags."""

    @abstractmethod
    def check_limits(self) -> None:
        """Raises if the voltage, the flash or a bus cannot serve the present clock."""

    @abstractmethod
    def uart_baud(self) -> float:
        """The speed that the divisor gives, or 0 if it is not a valid one."""

    def field(self, name: str, position: int, width: int = 1) -> int:
        return self.values[name] >> position & (1 << width) - 1

    def put(self, name: str, position: int, value: int, width: int = 1) -> None:
        self.values[name] = self.values[name] & ~((1 << width) - 1 << position) | value << position

    def ready(self, part: str, requested: object, step: str = "") -> bool:
        """Whether the part has been requested for long enough. One part may start in several steps."""
        if not requested or part in self._broken:
            self._requested_at.pop(part + step, None)
            return False
        return self._time >= self._requested_at.setdefault(part + step, self._time) + START_ACCESSES

    @property
    def source(self) -> str:
        return self.sources[self.field("RCC_CFGR", self.switch_bits, self.switch_bits)]

    @property
    def system_hz(self) -> float:
        return self.pll_hz() if self.source == "pll" else self.oscillator_hz(self.source)

    @property
    def core_hz(self) -> int:
        return round(self.system_hz / ahb_divider(self.field("RCC_CFGR", 4, 4)))

    def oscillator_hz(self, name: str | None) -> int:
        return self.hsi_hz if name == "hsi" else self.hse_hz * self.field("RCC_CR", HSERDY) if name else 0

    def require_wait_states(self, hz: float, limits_mhz: Sequence[int]) -> None:
        """`limits_mhz` has the fastest clock for no wait state, for one, and so on."""
        needed, given = sum(hz > limit * MHZ for limit in limits_mhz), self.field("FLASH_ACR", 0, 4)
        if given < needed:
            raise ChipError(f"the flash needs {needed} wait states at {hz / MHZ:g} MHz, and has {given}")

    def silence(self) -> str | None:
        uart, port, pins, function = self.line
        control = f"{uart}_CR1"
        if not self._clocked(control):
            return f"{uart} has no clock"
        if not all(self.field(control, bit) for bit in (self.uart_enable, _RE, _TE)):
            return f"{uart}, its transmitter or its receiver is not enabled"
        if self.values[control] & self.uart_format:
            return f"{uart} is not set to eight bits with no parity"
        for pin in pins:
            chosen = self.field(f"{port}_AFR{'LH'[pin // 8]}", 4 * (pin % 8), 4)
            if self.field(f"{port}_MODER", 2 * pin, 2) != _ALTERNATE or chosen != function:
                return f"the pin P{port[-1]}{pin} is not set to alternate function {function}, that of {uart}"
        return wrong_baud(self.uart_baud(), self.baud)

    def read(self, address: int, size: int) -> int:
        name = self._name(address)
        if self._silence:
            self.rx.clear()
        self.empty_polls = self.empty_polls + 1 if name == self._status and not self.rx else 0
        if not self._clocked(name):
            return 0
        if name == self._status:
            value = _TXE | _TC | (_RXNE if self.rx else 0)
        elif name == self._received:
            value = self.rx.popleft() if self.rx else 0
        else:
            self._advance()
            value = self.values[name]
        return value >> 8 * (address & 3) & (1 << 8 * size) - 1

    def write(self, address: int, size: int, value: int) -> None:
        name = self._name(address)
        self.empty_polls = 0
        if name == self._sent:
            if not self._silence:
                self.tx.append(value & 0xFF)
        elif self._clocked(name):
            before = self.values[name]
            self.put(name, 8 * (address & 3), value & (1 << 8 * size) - 1, 8 * size)
            self.written(name, before)
            self._advance(changed=True)

    def written(self, name: str, before: int) -> None:
        """Undo, or refuse, what the chip does not take of a write."""
        changed = before ^ self.values[name]
        if name == "RCC_CFGR":
            width = self.switch_bits
            self.put(name, width, before >> width & (1 << width) - 1, width)
        elif name == "RCC_CR":
            if changed >> HSEBYP & 1 and before >> HSEON & 1:
                raise ChipError("HSEBYP was changed while the external clock was on")
            if self.source == "pll":
                self.put(name, PLLON, 1)
        elif name in self.pll_settings and changed and self.field("RCC_CR", PLLON):
            raise ChipError(f"{name} was changed while the PLL was on")
        elif (
            name == f"{self.line.uart}_BRR"
            and self.uart_enable == 0
            and self.field(f"{self.line.uart}_CR1", 0)
        ):
            self.values[name] = before  # the newer UART takes a divisor only while it is disabled

    def _advance(self, changed: bool = False) -> None:
        self._time += 1
        if not changed and self._time > max(self._requested_at.values(), default=0) + START_ACCESSES:
            return
        # A crystal does not swing in bypass mode.
        hse = (
            self.field("RCC_CR", HSEON) and self.hse_hz and self.field("RCC_CR", HSEBYP) == self._hse_is_clock
        )
        self.put("RCC_CR", HSERDY, self.ready("hse", hse))
        self.put("RCC_CR", PLLRDY, self.ready("pll", self.field("RCC_CR", PLLON) and self.pll_hz()))
        self.update_power()
        wanted = self.field("RCC_CFGR", 0, self.switch_bits)
        running = {"hsi": 1, "hse": self.field("RCC_CR", HSERDY), "pll": self.field("RCC_CR", PLLRDY)}
        if running.get(self.sources.get(wanted, "")):
            self.put("RCC_CFGR", self.switch_bits, wanted, self.switch_bits)
        if not self.system_hz:
            raise ChipError("the core's clock was stopped")
        self.check_limits()
        self._silence = self.silence()

    def _name(self, address: int) -> str:
        if name := self.names.get(address & ~3):
            return name
        raise ChipError(f"the firmware used the register at 0x{address:08x}, which the model lacks")

    def _clocked(self, name: str) -> bool:
        gate = self._gates[name]
        return gate is None or bool(self.field(*gate))
