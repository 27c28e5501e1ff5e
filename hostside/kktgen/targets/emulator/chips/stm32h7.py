"""The STM32H743 on its linear regulator, in voltage scales 1 to 3, with USART3 on PD8 and PD9."""

from __future__ import annotations

from typing import ClassVar

from kktgen.targets.emulator.chips.base import ChipError
from kktgen.targets.emulator.chips.stm32 import (
    MHZ,
    Block,
    SerialWiring,
    Stm32,
    ahb_divider,
    apb_divider,
    gpio,
    newer_uart,
    require,
)

_READY, _VOS = 13, 14  # in both PWR_CSR1 and PWR_D3CR
_SUPPLY_BITS, _LINEAR_REGULATOR, _SUPPLY_UNLOCKED = 0b11, 0b10, 2

# By the value of VOS: the fastest core, and the fastest bus for each number of wait states.
_SCALE_3 = (200, (45, 90, 135, 180, 225))
_SCALES = (_SCALE_3, _SCALE_3, (300, (55, 110, 165, 225)), (400, (70, 140, 210, 225)))
_APB_DIVIDERS = {
    "APB1": ("RCC_D2CFGR", 4),
    "APB2": ("RCC_D2CFGR", 8),
    "APB3": ("RCC_D1CFGR", 4),
    "APB4": ("RCC_D3CFGR", 4),
}


class H743(Stm32):
    blocks: ClassVar = {
        "RCC": Block(
            0x5802_4400,
            {
                "CR": (0x00, 0x25),
                "CFGR": (0x10, 0),
                "D1CFGR": (0x18, 0),
                "D2CFGR": (0x1C, 0),
                "D3CFGR": (0x20, 0),
                "PLLCKSELR": (0x28, 0x0202_0200),
                "PLLCFGR": (0x2C, 0x01FF_0000),
                "PLL1DIVR": (0x30, 0x0101_0280),
                "AHB4ENR": (0xE0, 0),
                "APB1LENR": (0xE8, 0),
            },
        ),
        "FLASH": Block(0x5200_2000, {"ACR": (0x00, 0x37)}),
        "PWR": Block(0x5802_4800, {"CSR1": (0x04, 0x4000), "CR3": (0x0C, 0x6), "D3CR": (0x18, 0x4000)}),
        "GPIOD": gpio(0x5802_0C00, ("RCC_AHB4ENR", 3), 0xFFFF_FFFF, 0),
        "USART3": newer_uart(0x4000_4800, ("RCC_APB1LENR", 18)),
    }
    line = SerialWiring("USART3", "GPIOD", (8, 9), 7)
    pll_settings = ("RCC_PLLCKSELR", "RCC_PLLCFGR", "RCC_PLL1DIVR")
    switch_bits = 3
    sources: ClassVar = {0: "hsi", 2: "hse", 3: "pll"}
    hsi_hz = 64 * MHZ

    @property
    def core_hz(self) -> int:
        return round(self.system_hz / ahb_divider(self.field("RCC_D1CFGR", 8, 4)))

    def pll_hz(self) -> float:
        source = self.oscillator_hz({0: "hsi", 2: "hse"}.get(self.field("RCC_PLLCKSELR", 0, 2)))
        m = self.field("RCC_PLLCKSELR", 4, 6)
        n, p = self.field("RCC_PLL1DIVR", 0, 9) + 1, self.field("RCC_PLL1DIVR", 9, 7) + 1
        if not (source and m):
            return 0
        if p % 2:
            raise ChipError("the P output of PLL1 takes only even dividers")
        band, medium = self.field("RCC_PLLCFGR", 2, 2), self.field("RCC_PLLCFGR", 1)
        require("in the range that PLL1RGE names, the PLL's input", source / m, 1 << band, 2 << band)
        require("the PLL's input", source / m, *((1, 2) if medium else (2, 16)))
        require("the PLL's oscillator", source / m * n, *((150, 420) if medium else (192, 836)))
        return self.field("RCC_PLLCFGR", 16) * source / m * n / p

    def written(self, name: str, before: int) -> None:
        super().written(name, before)
        if name == "PWR_CR3":  # the supply is chosen once
            if not before >> _SUPPLY_UNLOCKED & 1:
                self.values[name] = before
            elif self.values[name] & _SUPPLY_BITS != _LINEAR_REGULATOR:
                raise ChipError("PWR_CR3 turns off the regulator that feeds the core")
            self.put(name, _SUPPLY_UNLOCKED, 0)
        elif (
            name == "PWR_D3CR"
            and (before ^ self.values[name]) >> _VOS & 3
            and not self.field("PWR_CSR1", _READY)
        ):
            raise ChipError("the voltage scale was changed before the supply was confirmed in PWR_CR3")

    def update_power(self) -> None:
        supplied = self.ready("regulator", not self.field("PWR_CR3", _SUPPLY_UNLOCKED))
        wanted = self.field("PWR_D3CR", _VOS, 2)
        reached = [self.ready("regulator", supplied and scale == wanted, str(scale)) for scale in range(4)]
        self.put("PWR_CSR1", _READY, supplied)
        self.put("PWR_D3CR", _READY, reached[wanted])
        if reached[wanted]:
            self.put("PWR_CSR1", _VOS, wanted, 2)

    def _bus_hz(self, apb: str | None = None) -> float:
        hz = self.core_hz / ahb_divider(self.field("RCC_D1CFGR", 0, 4))
        return hz / apb_divider(self.field(*_APB_DIVIDERS[apb], 3)) if apb else hz

    def check_limits(self) -> None:
        core_mhz, flash_mhz = _SCALES[self.field("PWR_CSR1", _VOS, 2)]
        require("at the regulator's present setting, the core", self.system_hz, 0, core_mhz)
        require("AHB", self._bus_hz(), 0, core_mhz / 2)
        for bus in _APB_DIVIDERS:
            require(bus, self._bus_hz(bus), 0, max(core_mhz / 4, 64))  # each starts at 64 MHz
        self.require_wait_states(self._bus_hz(), flash_mhz)

    def uart_baud(self) -> float:
        divisor = self.field("USART3_BRR", 0, 16)
        if divisor < 16:
            return 0
        return self._bus_hz("APB1") / (
            divisor >> 4 << 3 | divisor & 7 if self.field("USART3_CR1", 15) else divisor
        )
