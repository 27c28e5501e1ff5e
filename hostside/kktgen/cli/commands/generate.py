"""`kktgen generate`: a problem file in, a C library out."""

from __future__ import annotations

import argparse
from pathlib import Path

from kktgen.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the library's folder"
    )
    parser.add_argument(
        "--time-budget",
        type=options.seconds,
        metavar="SECONDS",
        help="stop the offline algorithm after this long; finished work is kept",
    )


def run(args: argparse.Namespace) -> int:
    from kktgen import api
    from kktgen.problem import load_problem

    library = api.generate(load_problem(args.problem), args.output, time_budget=args.time_budget)
    print(f"wrote {library.prefix}_solve to {args.output}")
    return 0
