"""The derived bound on instructions, beside the most that any search has seen in the served range."""

from __future__ import annotations

from collections.abc import Sequence

from benchmarks.cases import LONG, load_case
from benchmarks.emulation import BOARD, TOOLCHAIN, measure
from benchmarks.loops import loop_case
from benchmarks.markdown import table
from kktgen.check.timing.worst_case import worst_case
from kktgen.codegen import generate
from kktgen.deploy import build_firmware, find_board
from kktgen.errors import CheckError

ROUNDS = 15
EMULATED = 10


def _row(name: str) -> list[object]:
    case = load_case(name)
    library = generate(case.problem)
    firmware = build_firmware(library, find_board(BOARD), toolchain=TOOLCHAIN)
    worst = worst_case(case.problem, library, firmware, TOOLCHAIN, rounds=ROUNDS, emulated=EMULATED)
    if not (worst.bound and worst.served) or worst.misses(None):
        raise CheckError(f"{name}: {worst.obstacle or worst.misses(None)[0]}")
    runs = [measure(library, case.points).answers[case.feasible]]
    if name in LONG:
        loops = loop_case(case)
        runs.append(measure(library, loops.points, loops.fresh).answers[loops.feasible])
    seen = max(worst.served.instructions, *(int(run.timing["instructions"].max()) for run in runs))
    return [name, seen, worst.bound.instructions]


def bounds(problems: Sequence[str]) -> str:
    return table(["Problem", "Worst seen", "Bound"], map(_row, problems))
