"""The derived bound of each control problem, beside the slowest inputs that a search finds.

It exits with 1 if a solve exceeds its bound.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from benchmarks.cases import LONG, NAMES, ROOT, load_case
from benchmarks.emulation import BOARD, TOOLCHAIN, measure
from benchmarks.loops import loop_case
from benchmarks.markdown import table, write_tables
from kktgen.check.timing.worst_case import WorstCase, worst_case
from kktgen.codegen import generate
from kktgen.deploy import build_firmware, find_board
from kktgen.errors import CheckError, KktgenError

PAGE = ROOT / "docs" / "worst-case.md"
HEADER = (
    "Problem",
    "Bound, cycles",
    "Worst seen",
    "In range",
    "Stack bound",
    "Stack seen",
)
EMULATED = 10
ROUNDS = 15


def _searched(name: str, board: str, toolchain: str, rounds: int) -> WorstCase:
    problem = load_case(name).problem
    library = generate(problem)
    firmware = build_firmware(library, find_board(board), toolchain=toolchain)
    worst = worst_case(problem, library, firmware, toolchain, rounds=rounds, emulated=EMULATED)
    if not (worst.bound and worst.served and worst.anywhere):
        raise CheckError(f"{name}: {worst.obstacle or f'the emulator cannot run {board}'}")
    if misses := worst.misses(None):
        raise CheckError(f"{name}: {misses[0]}")
    return worst


def _row(name: str, board: str, toolchain: str, rounds: int) -> list[object]:
    worst = _searched(name, board, toolchain, rounds)
    cycles = (each.cycles for each in (worst.bound, worst.anywhere, worst.served))
    return [name, *cycles, worst.bound.stack_bytes, worst.stack_seen]


def bounds(problems: Sequence[str]) -> str:
    """In instructions and in the served range, with the test points and the closed loops among those seen."""
    rows = []
    for name in problems:
        case, worst = load_case(name), _searched(name, BOARD, TOOLCHAIN, ROUNDS)
        seen, library = worst.served.instructions, generate(case.problem)
        for each in [case, loop_case(case)] if name in LONG else [case]:
            counts = measure(library, each.points, each.fresh).answers.timing["instructions"]
            seen = max(seen, int(counts[each.feasible].max()))
        rows.append([name, seen, worst.bound.instructions])
    return table(["Problem", "Worst seen", "Bound"], rows)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.slow_inputs", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES, metavar="NAME")
    parser.add_argument("--board", default=BOARD)
    parser.add_argument("--toolchain", choices=("gcc", "zig"), default="gcc")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="each tries 33,000 points in each search")
    parser.add_argument("--update", action="store_true", help=f"write the table to docs/{PAGE.name}")
    options = parser.parse_args(arguments)
    if options.update and vars(options) != vars(parser.parse_args(["--update"])):
        parser.error("the page holds the figures of the defaults, so --update takes no other option")
    rows = [_row(name, options.board, options.toolchain, options.rounds) for name in options.problems]
    print(text := table(HEADER, rows))
    if options.update:
        write_tables(PAGE, {"bounds": text})
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KktgenError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
