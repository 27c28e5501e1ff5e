"""The STM32F401, F405, F411 and F446 at 3.3 V, with USART2 on PA2 and PA3."""

from __future__ import annotations

from typing import ClassVar

from kktgen.targets.emulator.chips.base import ChipError
from kktgen.targets.emulator.chips.stm32 import PLLON, Block, SerialWiring, Stm32, apb_divider, gpio, require

_VOS, _VOSRDY, _OVER_DRIVE, _OVER_DRIVE_SWITCH = 14, 14, 16, 17


def _blocks(power_at_reset: int) -> dict[str, Block]:
    clocks = {"CR": (0x00, 0x83), "PLLCFGR": (0x04, 0x2400_3010), "CFGR": (0x08, 0)}
    uart = {"SR": 0x00, "DR": 0x04, "BRR": 0x08, "CR1": 0x0C, "CR2": 0x10, "CR3": 0x14}
    return {
        "RCC": Block(0x4002_3800, {**clocks, "AHB1ENR": (0x30, 0), "APB1ENR": (0x40, 0)}),
        "FLASH": Block(0x4002_3C00, {"ACR": (0x00, 0)}),
        "PWR": Block(0x4000_7000, {"CR": (0x00, power_at_reset), "CSR": (0x04, 0)}, ("RCC_APB1ENR", 28)),
        "GPIOA": gpio(0x4002_0000, ("RCC_AHB1ENR", 0), 0xA800_0000, 0x6400_0000),
        "USART2": Block(0x4000_4400, {name: (at, 0) for name, at in uart.items()}, ("RCC_APB1ENR", 17)),
    }


class _F4(Stm32):
    line = SerialWiring("USART2", "GPIOA", (2, 3), 7)
    uart_registers = ("SR", "DR", "DR")
    uart_enable = 13
    uart_format = 1 << 12 | 1 << 10
    sources: ClassVar = {0: "hsi", 1: "hse", 2: "pll"}

    core_mhz: ClassVar[tuple[int, int, int, int]]
    """The fastest clock, by the value of VOS."""
    over_drive_mhz: ClassVar[tuple[int, int, int, int] | None] = None
    apb1_mhz: ClassVar[int]
    """APB2 may run at twice this."""
    flash_mhz: ClassVar[tuple[int, ...]] = (30, 60, 90, 120, 150, 180)
    least_vco_mhz: ClassVar[int] = 100
    scale_needs_pll_off: ClassVar[bool] = True

    @property
    def wait_states(self) -> int | None:
        """None unless the prefetch and both caches are on, or still to be set up."""
        cached = not self.values["FLASH_ACR"] or self.field("FLASH_ACR", 8, 3) == 0b111
        return self.field("FLASH_ACR", 0, 4) if cached else None

    def pll_hz(self) -> float:
        source = self.oscillator_hz("hse" if self.field("RCC_PLLCFGR", 22) else "hsi")
        m, n, p, q = (self.field("RCC_PLLCFGR", *at) for at in ((0, 6), (6, 9), (16, 2), (24, 4)))
        if min(m, q) < 2:
            raise ChipError("PLLM and PLLQ must be at least 2")
        if source:
            require("the PLL's input", source / m, 0.95, 2.1)
            require("the PLL's oscillator", source / m * n, self.least_vco_mhz, 432)
        return source / m * n / (2 * p + 2)

    def written(self, name: str, before: int) -> None:
        super().written(name, before)
        if name == "PWR_CR" and self.scale_needs_pll_off and self.field("RCC_CR", PLLON):
            self.put(name, _VOS, before >> _VOS & 3, 2)

    def update_power(self) -> None:
        scaled = self.field("RCC_CR", PLLON) or not self.scale_needs_pll_off
        self.put("PWR_CSR", _VOSRDY, self.ready("regulator", scaled))
        allowed = self.over_drive_mhz is not None
        for step in (_OVER_DRIVE, _OVER_DRIVE_SWITCH):  # each has its flag at the place of its request
            allowed = self.ready("regulator", allowed and self.field("PWR_CR", step), str(step))
            self.put("PWR_CSR", step, allowed)

    def check_limits(self) -> None:
        hz, driven = self.core_hz, self.field("PWR_CSR", _OVER_DRIVE_SWITCH)
        limits = self.over_drive_mhz if driven and self.over_drive_mhz else self.core_mhz
        scale = self.field("PWR_CR", _VOS, 2) if self.field("PWR_CSR", _VOSRDY) else 0
        require("at the regulator's present setting, the core", hz, 0, limits[scale])
        self.require_wait_states(hz, self.flash_mhz)
        require("APB1", self._apb1_hz(), 0, self.apb1_mhz)
        require("APB2", hz / apb_divider(self.field("RCC_CFGR", 13, 3)), 0, 2 * self.apb1_mhz)

    def _apb1_hz(self) -> float:
        return self.core_hz / apb_divider(self.field("RCC_CFGR", 10, 3))

    def uart_baud(self) -> float:
        divisor = self.field("USART2_BRR", 0, 16)
        if divisor < 16:
            return 0
        return self._apb1_hz() / (
            divisor >> 4 << 3 | divisor & 7 if self.field("USART2_CR1", 15) else divisor
        )


class F401(_F4):
    blocks = _blocks(0x8000)
    core_mhz = (60, 60, 84, 84)
    apb1_mhz = 42
    least_vco_mhz = 192


class F405(_F4):
    blocks = _blocks(0x4000)
    core_mhz = (144, 168, 144, 168)
    apb1_mhz = 42
    scale_needs_pll_off = False


class F411(_F4):
    blocks = _blocks(0x8000)
    core_mhz = (64, 64, 84, 100)
    apb1_mhz = 50
    flash_mhz = (30, 64, 90, 100)


class F446(_F4):
    blocks = _blocks(0xC000)
    core_mhz = (120, 120, 144, 168)
    over_drive_mhz = (120, 120, 168, 180)
    apb1_mhz = 45
