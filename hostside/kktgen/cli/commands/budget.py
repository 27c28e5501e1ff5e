"""`kktgen budget`: the work limit with which a solve surely fits a number of cycles."""

from __future__ import annotations

import argparse
import dataclasses

from kktgen.cli import options
from kktgen.cli.commands.build import add_board, print_rows


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    add_board(parser)
    parser.add_argument(
        "--max-cycles",
        type=options.whole_number(1),
        required=True,
        metavar="N",
        help="the most that the bound on a solve's estimated cycles may be",
    )
    parser.add_argument(
        "--points",
        type=options.whole_number(1),
        metavar="N",
        help="how many points tell the share of answers that it costs (default: 1,000 to 10,000)",
    )


def run(args: argparse.Namespace) -> int:
    from kktgen.check.timing.losses import loss_rows
    from kktgen.codegen import generate
    from kktgen.deploy import find_board
    from kktgen.deploy.bound import NoBoundError, require_marks
    from kktgen.deploy.bound.budget import fit_work_limit
    from kktgen.deploy.firmware import describe_compiler
    from kktgen.deploy.ram import runnable_firmware
    from kktgen.deploy.work import with_work_limit, work_limit
    from kktgen.problem import load_problem

    problem, board = dataclasses.replace(load_problem(args.problem), work_limit=None), find_board(args.board)
    compiler = describe_compiler(board, args.toolchain)
    try:
        require_marks(board)
        library = generate(problem)
        runnable_firmware(library, board, args.toolchain)
        limit = fit_work_limit(library, board, args.max_cycles, args.toolchain)
    except NoBoundError as error:
        raise NoBoundError(f"a budget needs a bound, and there is none on {board.name}: {error}") from None
    default = work_limit(library) or 0
    print_rows(
        [
            ("board", f"{board.name}, with {compiler}"),
            (
                "bound",
                f"{limit.cycles:,} cycles, estimated with no wait states, of the {args.max_cycles:,} allowed",
            ),
            ("default", f"a limit of {default:,}" + ", which fits as it is" * (default <= limit.work)),
            *loss_rows(problem, library, with_work_limit(library, limit.work), args.points),
        ]
    )
    print(f"\nFor the top of {args.problem}:\nwork_limit = {limit.work}")
    return 0
