"""The largest work limit whose bound fits a number of cycles."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from kktgen.codegen.library import Library
from kktgen.deploy.board import Board
from kktgen.deploy.bound import images
from kktgen.deploy.bound.flow import routines
from kktgen.deploy.bound.paths import Paths
from kktgen.deploy.work import entry_points, with_work_limit, work_limit
from kktgen.errors import CheckError
from kktgen.problem.limits import MAX_WORK

_ENOUGH_BUILDS = 4
"""The limit is a constant in the code, and moves the bound by a few cycles with the way it is loaded.
So each guess is built, and the next is made from that image."""


class FittedLimit(NamedTuple):
    work: int
    cycles: int
    """The bound of the image that has this limit."""


def _cycles_by_limit(
    library: Library, limit: int, board: Board, toolchain: str | None
) -> Callable[[int], int]:
    """The bound that the image with this limit would have under any other."""
    real, twin = images(with_work_limit(library, limit), board, toolchain=toolchain)
    paths = [Paths(real, routines(real, twin, function)) for function in entry_points(library)]
    return lambda work: max(each.longest([run.cycles for run in each.runs], work - limit) for each in paths)


def _largest(cycles: Callable[[int], int], most: int, low: int, high: int) -> int:
    """The last limit from `low` to `high` that fits, or the one before `low`.

    The bound is nearly a straight line, so chords find it. Every third step halves, in case it is not.
    """
    at_low, at_high = cycles(low), cycles(high)
    if at_low > most or at_high <= most:
        return low - 1 if at_low > most else high
    step = 0
    while high - low > 1:
        step += 1
        share = (most + 0.5 - at_low) / (at_high - at_low) if step % 3 else 0.5
        middle = min(max(low + round(share * (high - low)), low + 1), high - 1)
        if (at := cycles(middle)) <= most:
            low, at_low = middle, at
        else:
            high, at_high = middle, at
    return low


def fit_work_limit(
    library: Library, board: Board, max_cycles: int, toolchain: str | None = None
) -> FittedLimit:
    """Raises CheckError if none fits, and NoBoundError if there is no bound."""
    limit, high, best, builds = work_limit(library) or 1, MAX_WORK, None, 0
    while True:
        cycles, builds = _cycles_by_limit(library, limit, board, toolchain), builds + 1
        if (bound := cycles(limit)) <= max_cycles:
            best = FittedLimit(limit, bound)
        elif limit == 1:
            raise CheckError(
                f"no work limit fits {max_cycles:,} cycles: with no work at all a solve may take {bound:,}"
            )
        else:
            high = limit - 1
        fitting = best.work if best else 0
        limit = _largest(cycles, max_cycles, fitting + 1, high) if fitting < high else fitting
        if best and (limit == best.work or builds >= _ENOUGH_BUILDS):
            return best
        limit = max(limit, 1)
