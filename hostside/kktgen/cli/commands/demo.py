"""`kktgen demo`: the whole job on the Duffing oscillator, with no board attached."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from kktgen.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_target(parser, default=f"sim:{options.DEFAULT_BOARD}")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("kktgen-demo"),
        metavar="DIR",
        help="a folder for the report, the trace and the C library (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from kktgen.check.tally import aligned
    from kktgen.hil.demo import run_demo
    from kktgen.output import check_writable, write_tree

    check_writable(args.output, folder=True)
    files: dict[str, str] = {}
    passed = True
    for demo in run_demo(**options.target(args)):
        print("\n" * bool(files) + aligned(demo.rows), flush=True)
        files |= demo.files
        passed &= demo.passed
    write_tree(args.output, files)
    reports = " and ".join(str(args.output / name) for name in files if name.endswith("report.html"))
    print(f"kktgen: open {reports} in a browser; a report has its C library beside it", file=sys.stderr)
    return 0 if passed else 1
