"""The STM32G474 in voltage range 1, with LPUART1 on PA2 and PA3."""

from __future__ import annotations

from typing import ClassVar

from kktgen.targets.emulator.chips.base import ChipError
from kktgen.targets.emulator.chips.stm32 import (
    MHZ,
    Block,
    SerialWiring,
    Stm32,
    apb_divider,
    gpio,
    newer_uart,
    require,
)

_NORMAL_MODE, _VOSF = 8, 10
_LEAST_DIVISOR = 0x300
_LARGEST_STEP_MHZ = 85
"""A switch to more than 80 MHz must be made with the bus at half speed, which is at most this."""


class G474(Stm32):
    blocks: ClassVar = {
        "RCC": Block(
            0x4002_1000,
            {
                "CR": (0x00, 0x500),
                "CFGR": (0x08, 0x5),
                "PLLCFGR": (0x0C, 0x1000),
                "AHB2ENR": (0x4C, 0),
                "APB1ENR1": (0x58, 0x400),
                "APB1ENR2": (0x5C, 0),
            },
        ),
        "FLASH": Block(0x4002_2000, {"ACR": (0x00, 0x4_0600)}),
        "PWR": Block(0x4000_7000, {"SR2": (0x14, 0), "CR5": (0x80, 0x100)}, ("RCC_APB1ENR1", 28)),
        "GPIOA": gpio(0x4800_0000, ("RCC_AHB2ENR", 0), 0xABFF_FFFF, 0x6400_0000),
        "LPUART1": newer_uart(0x4000_8000, ("RCC_APB1ENR2", 0)),
    }
    line = SerialWiring("LPUART1", "GPIOA", (2, 3), 12)
    sources: ClassVar = {1: "hsi", 2: "hse", 3: "pll"}

    _last_source = "hsi"

    def pll_hz(self) -> float:
        source = self.oscillator_hz({2: "hsi", 3: "hse"}.get(self.field("RCC_PLLCFGR", 0, 2)))
        m, n, enabled, r = (self.field("RCC_PLLCFGR", *at) for at in ((4, 4), (8, 7), (24, 1), (25, 2)))
        if source:
            require("the PLL's input", source / (m + 1), 2.66, 16)
            require("the PLL's oscillator", source / (m + 1) * n, 96, 344)
        return enabled * source / (m + 1) * n / (2 * r + 2)

    def update_power(self) -> None:
        boost = not self.field("PWR_CR5", _NORMAL_MODE)
        self.put("PWR_SR2", _VOSF, not self.ready("regulator", boost) and boost)

    def check_limits(self) -> None:
        hz = self.core_hz
        boosted = not self.field("PWR_CR5", _NORMAL_MODE) and not self.field("PWR_SR2", _VOSF)
        require("at the regulator's present setting, the core", self.system_hz, 0, 170 if boosted else 150)
        self.require_wait_states(hz, (34, 68, 102, 136, 170) if boosted else (30, 60, 90, 120, 150))
        if self.source != self._last_source and hz > _LARGEST_STEP_MHZ * MHZ:
            raise ChipError(f"the core was switched to {hz / MHZ:g} MHz at once, with no step at half speed")
        self._last_source = self.source

    def uart_baud(self) -> float:
        divisor = self.field("LPUART1_BRR", 0, 20)
        hz = self.core_hz / apb_divider(self.field("RCC_CFGR", 8, 3))
        return 256 * hz / divisor if divisor >= _LEAST_DIVISOR else 0
