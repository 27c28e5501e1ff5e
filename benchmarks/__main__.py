"""Prints Markdown tables. With no part named, it runs compare, bounds, throughput and scaling."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence

from benchmarks.cases import NAMES, ROOT
from benchmarks.compare import SOLVERS, USUAL, compare
from benchmarks.emulation import BOARD, compiler
from benchmarks.markdown import write_tables
from benchmarks.regression import check
from benchmarks.scaling import FAMILIES, scaling
from benchmarks.slow_inputs import bounds
from benchmarks.throughput import throughput
from kktgen.errors import KktgenError

PAGE = ROOT / "docs" / "performance.md"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", choices=("compare", "bounds", "throughput", "scaling", "check"))
    for option, known in (("--problems", NAMES), ("--solvers", SOLVERS), ("--families", (*FAMILIES,))):
        default = USUAL if known is SOLVERS else known
        parser.add_argument(
            option, nargs="+", choices=known, default=default, metavar="NAME", help=", ".join(known)
        )
    parser.add_argument(
        "--update",
        action="store_true",
        help="write the tables to docs/performance.md, or for check the baseline",
    )
    return parser


def _tables(options: argparse.Namespace) -> Iterator[tuple[str, str]]:
    if options.part in (None, "compare"):
        yield from compare(options.problems, options.solvers)
    if options.part in (None, "bounds"):
        yield "bounds", bounds(options.problems)
    if options.part in (None, "throughput"):
        yield "throughput", throughput(options.problems)
    if options.part in (None, "scaling"):
        yield "growth", scaling(options.families)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.part == "check":
        return check(options.problems, options.update)
    if options.update and (options.problems, options.solvers, options.families) != (
        NAMES,
        USUAL,
        (*FAMILIES,),
    ):
        parser.error("the page holds every problem, solver and family, so --update takes no choice of them")
    print(f"Built with {compiler()} at -O2, for sim:{BOARD}. Instructions are counted, and cycles estimated.")
    for name, text in _tables(options):
        print(f"\n### {name}\n\n{text}", flush=True)
        if options.update and name not in NAMES:  # the page has no room for each problem's own table
            write_tables(PAGE, {name: text})
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KktgenError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
