"""The bound of a built solver, beside the worst that a search could make it do."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kktgen.check import sampling
from kktgen.check.tally import Rows
from kktgen.check.timing.slow_inputs import WorkCounter, slow_points
from kktgen.codegen.library import Library
from kktgen.deploy import Board, Firmware
from kktgen.deploy.board import IN_RAM
from kktgen.deploy.bound import UNMARKED_CORES, Bound, NoBoundError, derive_bound
from kktgen.deploy.ram import spare_ram
from kktgen.errors import InputError, ToolError
from kktgen.problem import Problem
from kktgen.results import Floats
from kktgen.targets.base import WITH_WAITS
from kktgen.targets.emulator.chips import make_chip
from kktgen.targets.emulator.sim import SimTarget

_ORDINARY_POINTS = 20_000
_WARM_POINTS = 32
_EMULATED_EFFORT = 1e8
"""In about instructions: a few seconds of the emulator."""
_ALIGNMENT = 16


class Seen(NamedTuple):
    """The most of each figure over some solves in the emulator."""

    instructions: int
    cycles: int
    cycles_with_waits: int | None = None
    """Where the emulator models the flash."""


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
    unemulated: int = 0
    """The effort of the slowest input found, if the emulator would take too long over it."""
    fits_ram: bool = False
    """The solver waits for the flash, and the RAM has room for it."""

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
        if self.unemulated:
            slower = (
                f"an input of about {self.unemulated:,} instructions was found, but is too slow to emulate"
            )
            rows.append(("" if self.served else "worst seen", slower))
        if bound:
            seen = f" ({self.stack_seen:,} seen)" if self.stack_seen else ""
            rows.append(("stack", f"at most {bound.stack_bytes:,} bytes{seen}"))
            rate = f"{_hertz(board.clock_hz / (bound.cycles_with_waits or bound.cycles))} by the bound"
            if self.served and not self.unemulated:
                cycles = self.served.cycles_with_waits or self.served.cycles
                rate += f", {_hertz(board.clock_hz / cycles)} by the worst seen in range"
            rows.append(("sample rate", rate))
        if figures := bound or self.served:
            rows.append(("", f"cycles are estimates for a Cortex-M4; {self._memory(figures)}"))
        if self.fits_ram:
            rows.append(("", f"the solver fits the RAM, which has no wait states: add {IN_RAM} to the board"))
        if self.work:
            rows.append(("work limit", self.work))
        return rows

    def _memory(self, figures: Bound | Seen) -> str:
        if self.board.solver_in_ram:
            return "contention of code and data for the RAM is left out"
        return (
            "the rates count the flash's waits" if figures.cycles_with_waits else "wait states are left out"
        )

    def misses(self, max_cycles: int | None) -> list[str]:
        bound, seen, misses = self.bound, self.anywhere, []
        if bound and seen:
            reached = seen.instructions, seen.cycles, seen.cycles_with_waits or 0, self.stack_seen or 0
            allowed = bound.instructions, bound.cycles, bound.cycles_with_waits or np.inf, bound.stack_bytes
            if np.greater(reached, allowed).any():
                misses.append("a solve in the emulator exceeded the bound, which is a fault in kktgen")
        if max_cycles is not None and bound is None:
            misses.append(f"--max-cycles needs a bound, and there is none: {self.obstacle}")
        elif max_cycles is not None and bound and bound.cycles > max_cycles:
            misses.append(
                f"a solve may take {bound.cycles:,} cycles, and --max-cycles allows {max_cycles:,}"
                ". `kktgen budget` finds the work_limit that fits"
            )
        return misses


def _figures(figures: Bound | Seen) -> str:
    waiting = f" ({figures.cycles_with_waits:,} with waits)" if figures.cycles_with_waits else ""
    return f"{figures.instructions:,} instructions, {figures.cycles:,} cycles{waiting}"


def _hertz(rate: float) -> str:
    """Rounded down."""
    return f"{int(rate):,} Hz" if rate >= 10 else f"{int(100 * rate) / 100:g} Hz"


def _timings(target: SimTarget, counter: WorkCounter, points: Floats, count: int) -> list[dict[str, int]]:
    """Of the first points. With a warm start, also of the costliest step between two slow points."""
    if not len(points):
        return []
    affordable = max(1, int(_EMULATED_EFFORT / (1 + counter.effort(points[:1])[0])))
    answers = list(target.solve_batch(points[: min(count, affordable)]))
    if counter.library.warm:
        points = points[:: max(1, len(points) // min(_WARM_POINTS, 4 * affordable))]
        steps = np.stack([np.roll(points, 1, axis=0), points], axis=1)
        efforts = np.array([counter.count_warm(step).effort[1] for step in steps])
        if (efforts <= _EMULATED_EFFORT).any():
            before, after = steps[np.argmax(efforts * (efforts <= _EMULATED_EFFORT))].tolist()
            answers += [target.solve_warm(before, fresh=True), target.solve_warm(after)]
    return [answer.timing for answer in answers]


def _most(timings: list[dict[str, int]], waiting: bool) -> Seen | None:
    if not timings:
        return None
    instructions, cycles = (max(each[name] for each in timings) for name in ("instructions", "cycles"))
    return Seen(instructions, cycles, max(each[WITH_WAITS] for each in timings) if waiting else None)


def _work(problem: Problem, library: Library, counter: WorkCounter) -> str:
    if problem.work_limit:
        counter = WorkCounter(library, unlimited=True)
    shape = counter.affordable(problem, _ORDINARY_POINTS, batches=10), len(problem.parameters)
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


def _emulated(library: Library, firmware: Firmware) -> SimTarget | None:
    try:
        make_chip(firmware.board)
        return SimTarget(library, firmware)
    except (InputError, ToolError):  # there is no model, or a user's port touches hardware that it lacks
        return None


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
    board, target = firmware.board, _emulated(library, firmware)
    waits = None if target is None or board.solver_in_ram else target.machine.chip.wait_states
    try:
        derived = WorstCase(board, derive_bound(library, board, toolchain=toolchain, wait_states=waits))
    except NoBoundError as error:
        derived = WorstCase(board, None, str(error), remedy=_remedy(firmware))
    if target is None:
        return derived
    with target:
        counter = WorkCounter(library)
        search = functools.partial(slow_points, problem, counter, rounds=rounds, below=_EMULATED_EFFORT)
        inside, outside = (_timings(target, counter, search(served=each), emulated) for each in (True, False))
        return replace(
            derived,
            served=_most(inside, waits is not None),
            anywhere=_most(inside + outside, waits is not None),
            unemulated=int(counter.greatest) if counter.greatest > _EMULATED_EFFORT else 0,
            stack_seen=target.stack_bytes(),
            work=_work(problem, library, counter),
            fits_ram=bool(waits) and spare_ram(library, firmware) >= firmware.solver_flash_bytes + _ALIGNMENT,
        )
