"""`kktgen flash`: build, upload, and confirm over serial what now runs."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from kktgen.cli import options
from kktgen.cli.commands.build import add_board, print_rows, size_rows


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    add_board(parser)
    parser.add_argument("--port", help="the board's serial device or pyserial URL (default: by USB identity)")
    parser.add_argument(
        "--uploader", choices=("drive", "openocd", "pyocd"), help="(default: the first of these at hand)"
    )
    parser.add_argument(
        "--drive", type=Path, metavar="DIR", help="where the board's USB drive is mounted (default: by label)"
    )


def run(args: argparse.Namespace) -> int:
    from kktgen.check.handover import checked_library
    from kktgen.deploy import find_board
    from kktgen.deploy.firmware import describe_compiler
    from kktgen.problem import load_problem
    from kktgen.targets.serial.flashing import flash, plan_route

    problem, board = load_problem(args.problem), find_board(args.board)
    describe_compiler(board, args.toolchain)
    route = plan_route(board, args.port, args.uploader, args.drive)
    flashed = flash(
        checked_library(problem),
        board,
        port=args.port,
        uploader=args.uploader,
        drive=args.drive,
        toolchain=args.toolchain,
    )
    hello = flashed.hello
    print_rows(
        [
            *size_rows(flashed.firmware),
            ("uploader", str(route.uploader or "its platform's")),
            ("port", flashed.port),
            ("running", f"{problem.name}, fingerprint {hello.fingerprint}, {hello.pace}"),
            ("build", hello.build),
        ]
    )
    if hello.clock_note:
        print(f"kktgen: {hello.clock_note}", file=sys.stderr)
    return 0
