"""What one solve can take at most, whatever its input, derived from the compiled image."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from kktgen.codegen.library import Library
from kktgen.deploy.board import Board
from kktgen.deploy.bound.code import ImageCode, NoBoundError, read_code
from kktgen.deploy.bound.flow import routines
from kktgen.deploy.bound.paths import Paths, StraightRun
from kktgen.deploy.bound.stack import deepest_stack
from kktgen.deploy.firmware import build_firmware
from kktgen.deploy.work import entry_points

__all__ = ["UNMARKED_CORES", "Bound", "NoBoundError", "derive_bound", "require_marks", "stack_bound"]

UNMARKED_CORES = ("cortex-m0", "cortex-m0plus")


@dataclass(frozen=True)
class Bound:
    """For one call of the solver, cold or warm, from its first instruction to its return."""

    instructions: int
    cycles: int
    """With the highest timings of `kktgen.deploy.cycles`."""
    stack_bytes: int
    cycles_with_waits: int | None = None
    """With every access that may go to the flash missing its caches, where the wait states were given."""


def require_marks(board: Board) -> None:
    if board.arduino:
        raise NoBoundError("an Arduino platform chooses the core and the compiler")
    if board.cpu in UNMARKED_CORES:
        raise NoBoundError(
            f"the solver marks the limits of its loops only in Thumb-2, which a {board.cpu} lacks"
        )


def images(
    library: Library, board: Board, *, toolchain: str | None = None, flags: Sequence[str] = ()
) -> tuple[ImageCode, ImageCode]:
    """The image that `build_firmware` gives with these arguments, and its twin that shows the marks."""
    require_marks(board)
    real = build_firmware(library, board, toolchain=toolchain, flags=flags)
    twin = build_firmware(library, board, toolchain=toolchain, flags=(*flags, "-DKKT_SHOW_MARKS"))
    return read_code(real.elf), read_code(twin.elf)


def bound_of(real: ImageCode, twin: ImageCode, *functions: str, wait_states: int | None = None) -> Bound:
    """The most of each figure over the functions."""
    found = [routines(real, twin, function) for function in functions]
    stack, paths = max(deepest_stack(real, each) for each in found), [Paths(real, each) for each in found]

    def most(cost: Callable[[StraightRun], int]) -> int:
        return max(each.longest([cost(run) for run in each.runs]) for each in paths)

    waiting = None if wait_states is None else most(lambda run: run.cycles + run.flash.cycles(wait_states))
    return Bound(most(lambda run: run.instructions), most(lambda run: run.cycles), stack, waiting)


def stack_bound(elf: Path, *functions: str) -> int:
    """The stack alone needs no marks, so the image can stand as its own twin."""
    code = read_code(elf)
    return max(deepest_stack(code, routines(code, code, function)) for function in functions)


def derive_bound(
    library: Library,
    board: Board,
    *,
    toolchain: str | None = None,
    flags: Sequence[str] = (),
    wait_states: int | None = None,
) -> Bound:
    """Raises NoBoundError where the code has a loop, a jump or a stack that it cannot limit."""
    real, twin = images(library, board, toolchain=toolchain, flags=flags)
    return bound_of(real, twin, *entry_points(library), wait_states=wait_states)
