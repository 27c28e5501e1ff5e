"""`kktgen verify`: sweep the parameter range on a target against the reference."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from kktgen.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    options.add_target(parser, default="host")
    parser.add_argument(
        "--points",
        type=options.whole_number(1),
        metavar="N",
        help="how many points to check (default: 10,000, or what the reference solves in a minute)",
    )
    parser.add_argument("--seed", type=options.whole_number(0), default=0, help="picks other points")
    options.add_cycle_budget(parser)
    parser.add_argument(
        "--uncertain",
        type=options.share,
        metavar="SHARE",
        help="the share that may be uncertain (default: 2%%)",
    )
    parser.add_argument(
        "--failures",
        type=Path,
        metavar="FILE.csv",
        help="save the wrong, late and uncertain points here (default, on a failure: NAME-failures.csv)",
    )
    parser.add_argument("--all-winners", action="store_true", help="list every sub-variety that won")


def run(args: argparse.Namespace) -> int:
    from kktgen import api
    from kktgen.check import sweep
    from kktgen.check.tally import aligned
    from kktgen.errors import InputError
    from kktgen.output import check_writable, write_file
    from kktgen.problem import load_problem

    problem = load_problem(args.problem)
    if args.failures:
        check_writable(args.failures)
    result = api.verify(
        problem,
        args.points,
        **options.target(args),
        seed=args.seed,
        max_cycles=options.cycle_budget(args),
        max_uncertain=sweep.UNCERTAIN_SHARE if args.uncertain is None else args.uncertain,
    )
    print(aligned(result.rows(None if args.all_winners else sweep.SHOWN_WINNERS)), flush=True)
    saved = len(result.wrong_points) + len(result.other_points)
    if args.failures or (saved and problem.parameters and not result.passed):
        path = args.failures or Path(f"{args.problem.stem}-failures.csv")
        try:
            write_file(path, result.failures_csv())
            what = (
                f"{saved:,} of the points in {path}, for `solve --points`"
                if saved
                else f"an empty list in {path}"
            )
            print(f"kktgen: saved {what}", file=sys.stderr)
        except (InputError, OSError) as error:
            if result.passed:
                raise
            print(f"kktgen: the failing points were not saved: {error}", file=sys.stderr)
    return 0 if result.passed else 1
