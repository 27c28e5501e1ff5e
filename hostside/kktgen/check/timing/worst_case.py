"""The bound of a built solver, beside the worst that a search could make it do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kktgen.check import sampling
from kktgen.check.tally import Rows
from kktgen.check.timing.slow_inputs import WorkCounter, slow_points
from kktgen.codegen.library import Library
from kktgen.deploy import Board, Firmware
from kktgen.deploy.bound import UNMARKED_CORES, Bound, NoBoundError, derive_bound
from kktgen.errors import InputError, ToolError
from kktgen.problem import Problem
from kktgen.results import Floats
from kktgen.targets.emulator.chips import make_chip
from kktgen.targets.emulator.machine import INSTRUCTION_LIMIT
from kktgen.targets.emulator.sim import SimTarget

_ORDINARY_POINTS = 20_000


@dataclass(frozen=True)
class Seen:
    """The most of each figure over some solves in the emulator."""

    instructions: int
    cycles: int


@dataclass(frozen=True)
class WorstCase:
    board: Board
    bound: Bound | None
    obstacle: str = ""
    """Why there is no bound."""
    served: Seen | None = None
    """Within the served range. None for a board that the emulator lacks, as are the next two."""
    anywhere: Seen | None = None
    stack_seen: int | None = None
    work: str = ""
    """The budget beside what ordinary points take of it."""
    remedy: str = ""
    """What may give a bound, where there is none."""

    def rows(self) -> Rows:
        bound, board = self.bound, self.board
        rows = [("bound", f"{_figures(bound)}, for every input" if bound else f"none: {self.obstacle}")]
        if self.remedy:
            rows.append(("", self.remedy))
            rows.append(("", "`kktgen verify --max-cycles N` on the board holds a sweep to a limit instead"))
        if self.served and self.anywhere:
            rows.append(("worst seen", f"{_figures(self.served)}, in the served range"))
            if self.anywhere != self.served:
                rows.append(("", f"{_figures(self.anywhere)}, for any input"))
        if bound:
            seen = f" ({self.stack_seen:,} seen)" if self.stack_seen else ""
            rows.append(("stack", f"at most {bound.stack_bytes:,} bytes{seen}"))
            rate = f"{_hertz(board.clock_hz / bound.cycles)} by the bound"
            if self.served:
                rate += f", {_hertz(board.clock_hz / self.served.cycles)} by the worst seen in range"
            rows.append(("sample rate", rate))
        if bound or self.served:
            rows.append(("", "cycles are estimated for a Cortex-M4 with no wait states or interrupts"))
        if self.work:
            rows.append(("work limit", self.work))
        return rows

    def misses(self, max_cycles: int | None) -> list[str]:
        bound, seen, misses = self.bound, self.anywhere, []
        if bound and seen:
            reached = seen.instructions, seen.cycles, self.stack_seen or 0
            if np.greater(reached, (bound.instructions, bound.cycles, bound.stack_bytes)).any():
                misses.append("a solve in the emulator exceeded the bound, which is a fault in kktgen")
        if max_cycles is not None and bound is None:
            misses.append(f"--max-cycles needs a bound, and there is none: {self.obstacle}")
        elif max_cycles is not None and bound and bound.cycles > max_cycles:
            misses.append(
                f"a solve may take {bound.cycles:,} cycles, and --max-cycles allows {max_cycles:,}"
                ". A lower work_limit in the problem file lowers the bound"
            )
        return misses


def _figures(figures: Bound | Seen) -> str:
    return f"{figures.instructions:,} instructions, {figures.cycles:,} cycles"


def _hertz(rate: float) -> str:
    """Rounded down."""
    return f"{int(rate):,} Hz" if rate >= 10 else f"{int(100 * rate) / 100:g} Hz"


def _seen(target: SimTarget, points: Floats) -> Seen:
    timing = target.solve_batch(points).timing
    return Seen(int(timing["instructions"].max()), int(timing["cycles"].max()))


def _work(problem: Problem, library: Library, counter: WorkCounter) -> str:
    if problem.work_limit:
        counter = WorkCounter(library, unlimited=True)
    shape = _ORDINARY_POINTS, len(problem.parameters)
    spent = counter.count(np.random.default_rng(0).uniform(*sampling.bounds(problem), shape)).spent
    half, most = np.quantile(spent, [0.5, 0.999], method="higher")
    return f"{counter.budget:,}; half of the range takes under {half:,.0f}, and 99.9% under {most:,.0f}"


def _remedy(firmware: Firmware) -> str:
    if firmware.board.arduino:
        return "for a guide, try a --board of `kktgen boards` with the same core"
    if firmware.board.cpu in UNMARKED_CORES:
        return "try a board with a Cortex-M3 or above"
    other = "zig" if firmware.compiler.startswith("gcc") else "gcc"
    return f"try --toolchain {other}, whose code may have one"


def worst_case(
    problem: Problem,
    library: Library,
    firmware: Firmware,
    toolchain: str | None = None,
    *,
    rounds: int = 1,
    emulated: int = 3,
) -> WorstCase:
    """Each search takes `rounds`, and the `emulated` points that it ranks first are run on the image."""
    board = firmware.board
    try:
        derived = WorstCase(board, derive_bound(library, board, toolchain=toolchain))
    except NoBoundError as error:
        derived = WorstCase(board, None, str(error), remedy=_remedy(firmware))
    try:
        make_chip(board)
    except InputError:
        return derived
    counter = WorkCounter(library)
    inside, outside = (slow_points(problem, counter, served=each, rounds=rounds) for each in (True, False))
    limit = INSTRUCTION_LIMIT + (derived.bound.instructions if derived.bound else 100 * INSTRUCTION_LIMIT)
    try:
        target = SimTarget(library, firmware, limit)
    except ToolError:  # a user's port may touch hardware that the model of its chip lacks
        return derived
    with target:
        served, other = _seen(target, inside[:emulated]), _seen(target, outside[:emulated])
        anywhere = Seen(max(served.instructions, other.instructions), max(served.cycles, other.cycles))
        stack, work = target.stack_bytes(), _work(problem, library, counter)
        return replace(derived, served=served, anywhere=anywhere, stack_seen=stack, work=work)
