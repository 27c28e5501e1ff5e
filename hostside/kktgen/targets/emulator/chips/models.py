"""The model that goes with a board."""

from __future__ import annotations

from collections.abc import Collection

from kktgen.deploy import Board
from kktgen.errors import InputError
from kktgen.targets.emulator.chips.base import Chip
from kktgen.targets.emulator.chips.mps2 import UART_BASES, Mps2
from kktgen.targets.emulator.chips.stm32 import PARTS, Stm32
from kktgen.targets.emulator.chips.stm32f4 import F401, F405, F411, F446
from kktgen.targets.emulator.chips.stm32g4 import G474
from kktgen.targets.emulator.chips.stm32h7 import H743

_STM32: dict[str, type[Stm32]] = {
    "stm32f401": F401,
    "stm32f405": F405,
    "stm32f411": F411,
    "stm32f446": F446,
    "stm32g474": G474,
    "stm32h743": H743,
}


def make_chip(board: Board, broken: Collection[str] = ()) -> Chip:
    """The board's chip at reset. Those of `hse`, `pll` and `regulator` in `broken` never become ready."""
    if unknown := set(broken) - set(PARTS):
        raise ValueError(f"no part is called {', '.join(sorted(unknown))}")
    if board.model in _STM32:
        hse_hz, bypass = (board.defines.get(name, 0) for name in ("KKT_HSE_HZ", "KKT_HSE_BYPASS"))
        if isinstance(hse_hz, str):
            raise InputError(f"the built-in emulator needs a number for the KKT_HSE_HZ of {board.name}")
        return _STM32[board.model](board.baud, hse_hz, bool(bypass), broken)
    if board.model in UART_BASES:
        return Mps2(board.baud, board.clock_hz, UART_BASES[board.model])
    lacking = (
        f"no model {board.model!r}, which {board.name} names" if board.model else f"no model of {board.name}"
    )
    raise InputError(f"the built-in emulator has {lacking}. It has {', '.join([*_STM32, *UART_BASES])}.")
