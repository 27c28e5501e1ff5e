"""Whether an image leaves room for its stack. The linker knows only of the static data."""

from __future__ import annotations

import contextlib
import functools

from kktgen.codegen.library import Library
from kktgen.deploy.board import Board
from kktgen.deploy.bound import NoBoundError, stack_bound
from kktgen.deploy.bound.code import read_code
from kktgen.deploy.bound.stack import all_frames
from kktgen.deploy.firmware import Firmware, build_firmware
from kktgen.deploy.pio import advice_on_size
from kktgen.deploy.work import entry_points
from kktgen.errors import LimitError

HARNESS_STACK_BYTES = 400
"""The most that the HIL firmware has on the stack when it calls the solver, with a word to spare.
All else that it does stays above that depth."""
EXCEPTION_BYTES = 108
"""What the core stacks, FPU and alignment included, when SysTick wraps during a long solve."""


@functools.lru_cache(maxsize=16)
def _solver_stack(firmware: Firmware, functions: tuple[str, ...]) -> int | None:
    try:
        return stack_bound(firmware.elf, *functions)
    except NoBoundError:
        return None


def spare_ram(library: Library, firmware: Firmware) -> int:
    """The bytes that neither data nor the stack take, which is negative if they overflow."""
    stack = _solver_stack(firmware, entry_points(library)) or 0
    return firmware.board.ram.size - firmware.ram_bytes - stack - HARNESS_STACK_BYTES - EXCEPTION_BYTES


def check_ram(library: Library, firmware: Firmware) -> None:
    """Where the solver's stack has no bound, all the rest must still fit."""
    board = firmware.board
    if board.arduino:  # its platform knows the memories
        return
    harness = HARNESS_STACK_BYTES + EXCEPTION_BYTES
    with contextlib.suppress(NoBoundError):  # Following a large solver's flow takes seconds.
        if firmware.ram_bytes + all_frames(read_code(firmware.elf)) + harness <= board.ram.size:
            return
    stack = _solver_stack(firmware, entry_points(library))
    needed = board.ram.size - spare_ram(library, firmware)
    if needed > board.ram.size:
        amount, solver = ("over", "an unknown amount") if stack is None else ("about", f"up to {stack:,}")
        raise LimitError(
            f"the image needs {amount} {needed:,} bytes of RAM, and {board.name} has {board.ram.size:,}: "
            f"{firmware.ram_bytes:,} are static, and the stack takes {solver} for the solver "
            f"and {harness} for the HIL firmware. " + advice_on_size(board)
        )


def runnable_firmware(library: Library, board: Board, toolchain: str | None = None) -> Firmware:
    """Build, or take from the cache, and refuse an image whose stack may overflow."""
    firmware = build_firmware(library, board, toolchain=toolchain)
    check_ram(library, firmware)
    return firmware
