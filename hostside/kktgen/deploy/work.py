"""What the harness reads from a solver's source: its functions, and its limit on work."""

from __future__ import annotations

import dataclasses
import re

from kktgen.codegen.library import Library
from kktgen.deploy.board import Board

_LIMIT = re.compile(r"^(#define KKT_WORK +)(\d+)", re.MULTILINE)

_INSTRUCTIONS_PER_WORK = {True: 4, False: 100}
"""With an FPU and without. A unit of work is about one instruction with it, so both are generous."""


def entry_points(library: Library) -> tuple[str, ...]:
    """The functions that the library itself defines. The cold solve comes first."""
    cold = f"{library.prefix}_solve"
    return (cold, f"{cold}_warm") if library.warm else (cold,)


def work_limit(library: Library) -> int | None:
    """None for a hand-written library that has none."""
    return next((int(found[2]) for text in library.sources.values() if (found := _LIMIT.search(text))), None)


def with_work_limit(library: Library, limit: int) -> Library:
    """The same solver under another limit, without generating it again."""
    files = {path: _LIMIT.sub(rf"\g<1>{limit}", text) for path, text in library.files.items()}
    return dataclasses.replace(library, files=files)


def longest_solve(library: Library | None, board: Board) -> int:
    """The instructions after which a solve is surely over, for time-outs. It is a guess, and no bound."""
    return _INSTRUCTIONS_PER_WORK[board.fpu is not None] * ((library and work_limit(library)) or 0)
