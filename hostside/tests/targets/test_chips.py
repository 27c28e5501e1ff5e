"""The ports on the chip models: they start, they fall back, and the models notice each mistake."""

import numpy as np
import pytest
from support.toy_solvers import toy_library

from kktgen.deploy import build_firmware, find_board
from kktgen.errors import ToolError
from kktgen.targets.emulator.chips import ChipError, make_chip
from kktgen.targets.emulator.sim import make_machine
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.linked import LinkedTarget
from kktgen.targets.serial.ports import DevicePort
from kktgen.targets.serial.protocol import ClockSource, TimerKind

RATED_MHZ = {
    "nucleo_f401re": 84,
    "nucleo_f411re": 100,
    "nucleo_f446re": 180,
    "nucleo_g474re": 170,
    "nucleo_h743zi": 400,
    "netduinoplus2": 168,
}
F4, G4, H7 = "nucleo_f446re", "nucleo_g474re", "nucleo_h743zi"


def start(name, broken=(), register=None, change=None):
    """The link and the chip. `change` alters what the port writes to `register`, as a slip in it would."""
    board = find_board(name)
    chip = make_chip(board, broken)
    write = chip.write

    def slipping(address, size, value):
        hit = register in (address, getattr(chip, "names", {}).get(address))
        write(address, size, change(value) if hit else value)

    if register:
        chip.write = slipping
    machine = make_machine(build_firmware(toy_library(), board), chip=lambda: chip)
    return Link(DevicePort(machine, name), timeout=0.1, explain=machine.silence), chip


def assert_solves(link):
    target = LinkedTarget(link, toy_library().fingerprint, "board")
    assert target.solve_batch(np.array([[3.0, 2.0]])).variables.tolist() == [[7.0, 4.5]]


@pytest.mark.parametrize("name", RATED_MHZ)
def test_a_port_reaches_the_rated_clock_and_says_so(name):
    link, chip = start(name)
    assert chip.core_hz == link.hello.clock_hz == RATED_MHZ[name] * 10**6
    assert (link.hello.clock_source, link.hello.timer_kind) == (ClockSource.RATED, TimerKind.DWT)
    assert_solves(link)


def test_the_h743_keeps_the_output_of_its_pll_that_feeds_the_trace_clock():
    assert start(H7)[1].field("RCC_PLLCFGR", 18)


@pytest.mark.parametrize("name", ["nucleo_f401re", F4, G4, H7])
@pytest.mark.parametrize("part", ["hse", "pll", "regulator"])
def test_a_part_that_never_starts_gives_a_working_fall_back_that_is_reported(name, part):
    link, chip = start(name, broken=[part])
    mhz = RATED_MHZ[name] if part == "hse" else 64 if name == H7 else 16
    assert chip.core_hz == link.hello.clock_hz == mhz * 10**6
    assert link.hello.clock_source == (ClockSource.INTERNAL_PLL if part == "hse" else ClockSource.INTERNAL)
    assert link.hello.clock_note
    assert_solves(link)


def test_a_crystal_does_not_start_in_bypass_mode():
    link, _ = start(G4, register="RCC_CR", change=lambda value: value | 1 << 18)
    assert link.hello.clock_source == ClockSource.INTERNAL_PLL


@pytest.mark.parametrize(
    ("name", "register", "change", "cause"),
    [
        (F4, "RCC_APB1ENR", lambda value: value & ~(1 << 17), "USART2 has no clock"),
        (G4, "RCC_APB1ENR2", lambda value: 0, "LPUART1 has no clock"),
        (H7, "RCC_APB1LENR", lambda value: value >> 1, "USART3 has no clock"),
        (F4, "RCC_AHB1ENR", lambda value: 0, "PA2 is not set"),
        (F4, "GPIOA_AFRL", lambda value: value & 0x0FFF, "PA3 is not set to alternate function 7"),
        (G4, "GPIOA_AFRL", lambda value: 0x7700, "PA2 is not set to alternate function 12"),
        (H7, "GPIOD_MODER", lambda value: value | 3 << 16, "PD8 is not set"),
        (F4, "USART2_BRR", lambda value: value * 2, "gives 57,545 baud"),
        (G4, "LPUART1_BRR", lambda value: value // 256, "baud"),
        (H7, "USART3_BRR", lambda value: value * 104 // 100, "baud"),
        (F4, "USART2_CR1", lambda value: value | 1 << 15, "baud"),
        (F4, "USART2_CR1", lambda value: value | 1 << 10, "parity"),
        (H7, "USART3_CR1", lambda value: value & ~1, "not enabled"),
        ("mps2_an386", 0x4000_4008, lambda value: 1, "not both enabled"),
        ("mps2_an386", 0x4000_4010, lambda value: 16, "baud"),
    ],
)
def test_a_badly_set_uart_stays_silent_and_the_error_says_why(name, register, change, cause):
    with pytest.raises(ToolError, match=f"no reply.*{cause}"):
        start(name, register=register, change=change)


@pytest.mark.parametrize(
    ("name", "register", "change", "cause"),
    [
        (F4, "RCC_CFGR", lambda value: value & ~(1 << 10), "APB1 would run at 90 MHz"),
        (F4, "RCC_CFGR", lambda value: value & ~(7 << 13), "APB2 would run at 180 MHz"),
        (F4, "PWR_CR", lambda value: value & ~(1 << 14), "core would run at 180 MHz, and its limit is 168"),
        ("nucleo_f411re", "PWR_CR", lambda value: 2 << 14, "core would run at 100 MHz, and its limit is 84"),
        (F4, "RCC_PLLCFGR", lambda value: value & ~0x3F | 2, "input would run at 4 MHz"),
        (G4, "PWR_CR5", lambda value: 0x100, "core would run at 170 MHz, and its limit is 150"),
        (G4, "RCC_CFGR", lambda value: value & ~0xF0, "no step at half speed"),
        (H7, "PWR_D3CR", lambda value: 2 << 14, "core would run at 400 MHz, and its limit is 300"),
        (H7, "PWR_CR3", lambda value: 1, "turns off the regulator"),
        (H7, "RCC_D1CFGR", lambda value: value & ~15, "AHB would run at 400 MHz"),
        (H7, "RCC_PLLCFGR", lambda value: value & ~12, "PLL1RGE"),
    ],
)
def test_a_clock_beyond_the_chips_limits_is_an_error(name, register, change, cause):
    with pytest.raises(ChipError, match=cause):
        start(name, register=register, change=change)


@pytest.mark.parametrize(
    ("name", "needed"), [("nucleo_f401re", 2), ("nucleo_f411re", 3), (F4, 5), (G4, 4), (H7, 2)]
)
def test_one_flash_wait_state_too_few_is_an_error(name, needed):
    _, chip = start(name)
    address = next(at for at, register in chip.names.items() if register == "FLASH_ACR")
    assert chip.read(address, 4) & 15 == needed
    with pytest.raises(ChipError, match=f"needs {needed} wait states"):
        chip.write(address, 4, needed - 1)


def test_the_pll_needs_a_wait_and_cannot_be_changed_while_it_runs():
    chip = make_chip(find_board(F4))
    chip.write(0x4002_3800, 4, 0x83 | 1 << 24)
    assert [chip.read(0x4002_3800, 4) >> 25 & 1 for _ in range(5)] == [0, 0, 0, 1, 1]
    with pytest.raises(ChipError, match="while the PLL was on"):
        chip.write(0x4002_3804, 4, 0x2400_3008)


@pytest.mark.parametrize(("name", "address"), [(F4, 0x4002_3870), ("mps2_an385", 0x4000_4020)])
def test_a_register_that_is_not_modelled_is_an_error(name, address):
    with pytest.raises(ChipError, match=f"{address:#x}, which the model lacks"):
        make_chip(find_board(name)).read(address, 4)
