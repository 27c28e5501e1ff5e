"""`kktgen solve`: points in, a CSV of answers out."""

from __future__ import annotations

import argparse
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from kktgen.cli import options
from kktgen.errors import InputError

if TYPE_CHECKING:
    from kktgen.problem import Problem
    from kktgen.results import Floats


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--points", type=Path, metavar="FILE.csv", help="a CSV with a column per parameter")
    source.add_argument(
        "--at",
        type=options.assignments,
        action="append",
        metavar="NAME=VALUE,...",
        help="a point; may repeat",
    )
    options.add_target(parser, default="host")


def _points(problem: Problem, args: argparse.Namespace) -> Iterator[Floats]:
    import numpy as np

    from kktgen.check.values import as_points
    from kktgen.tables import read_columns

    names = problem.parameter_names
    if args.at:
        yield np.vstack([as_points(values, names, "--at", one=True) for values in args.at])
    elif not names:
        if args.points:
            raise InputError(f"{args.problem} has no parameters: leave out --points")
        yield np.empty((1, 0))
    elif args.points:
        yield from read_columns(args.points, names)
    else:
        raise InputError(f"give values for {', '.join(names)} with --points FILE.csv or --at NAME=VALUE,...")


def run(args: argparse.Namespace) -> int:
    from contextlib import nullcontext

    from kktgen.check.batches import solve_in_batches
    from kktgen.check.csvtext import answer_header, answer_rows
    from kktgen.problem import load_problem
    from kktgen.progress import progress
    from kktgen.targets import open_target

    problem = load_problem(args.problem)
    chunks = _points(problem, args)
    first = list(itertools.islice(chunks, 1))  # A bad file is refused before a solver is built.
    chosen = options.target(args)
    with open_target(problem, chosen.pop("on"), **chosen) as target:
        for note in target.info.notes:
            print(f"kktgen: {note}", file=sys.stderr)
        sys.stdout.write(answer_header(problem, target.info))
        # On a terminal the rows are the progress.
        with nullcontext(int) if sys.stdout.isatty() else progress("solving") as advance:
            for points, answers in solve_in_batches(target, itertools.chain(first, chunks)):
                sys.stdout.write(answer_rows(points, answers, target.info))
                advance(len(points))
    return 0
