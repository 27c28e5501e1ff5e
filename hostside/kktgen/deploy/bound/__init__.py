"""What one solve can take at most, whatever its input, derived from the compiled image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kktgen.codegen.library import Library
from kktgen.deploy.board import Board
from kktgen.deploy.bound.code import Code, NoBoundError
from kktgen.deploy.bound.flow import routines
from kktgen.deploy.bound.paths import Paths
from kktgen.deploy.bound.stack import deepest_stack
from kktgen.deploy.firmware import build_firmware

__all__ = ["UNMARKED_CORES", "Bound", "NoBoundError", "derive_bound", "stack_bound"]

UNMARKED_CORES = ("cortex-m0", "cortex-m0plus")


@dataclass(frozen=True)
class Bound:
    """For one call of the solver, from its first instruction to its return."""

    instructions: int
    cycles: int
    """With the highest timings of `kktgen.deploy.cycles`."""
    stack_bytes: int


def images(
    library: Library, board: Board, *, toolchain: str | None = None, flags: Sequence[str] = ()
) -> tuple[Code, Code]:
    """The image that `build_firmware` gives with these arguments, and its twin that shows the marks."""
    if board.arduino:
        raise NoBoundError("an Arduino platform chooses the core and the compiler")
    if board.cpu in UNMARKED_CORES:
        raise NoBoundError(
            f"the solver marks the limits of its loops only in Thumb-2, which a {board.cpu} lacks"
        )
    real = build_firmware(library, board, toolchain=toolchain, flags=flags)
    twin = build_firmware(library, board, toolchain=toolchain, flags=(*flags, "-DKKT_SHOW_MARKS"))
    return Code(real.elf), Code(twin.elf)


def bound_of(real: Code, twin: Code, function: str) -> Bound:
    found = routines(real, twin, function)
    stack, paths = deepest_stack(real, found), Paths(real, found)
    return Bound(
        paths.longest([run.instructions for run in paths.runs]),
        paths.longest([run.cycles for run in paths.runs]),
        stack,
    )


def stack_bound(elf: Path, *functions: str) -> int:
    """The stack alone needs no marks, so the image can stand as its own twin."""
    code = Code(elf)
    return max(deepest_stack(code, routines(code, code, function)) for function in functions)


def derive_bound(
    library: Library, board: Board, *, toolchain: str | None = None, flags: Sequence[str] = ()
) -> Bound:
    """Raises NoBoundError where the code has a loop, a jump or a stack that it cannot limit."""
    return bound_of(*images(library, board, toolchain=toolchain, flags=flags), f"{library.prefix}_solve")
