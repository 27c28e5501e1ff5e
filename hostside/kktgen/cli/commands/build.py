"""`kktgen build`: a problem file in, a built PlatformIO project out."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from kktgen.cli import options
from kktgen.errors import CheckError

if TYPE_CHECKING:
    from kktgen.codegen.library import Library
    from kktgen.deploy import Firmware
    from kktgen.problem import Problem

Row = tuple[str, str]


def add_board(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--board",
        default="nucleo_f446re",
        help="a name from `kktgen boards`, a manifest, or arduino:PLATFORM/BOARD; "
        "NAME+ram runs the solver from RAM (default: %(default)s)",
    )
    parser.add_argument(
        "--toolchain", choices=("gcc", "zig"), help="the ARM compiler (default: gcc if it is on PATH)"
    )


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    add_board(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="the project's folder (default: only print figures)"
    )
    parser.add_argument(
        "--max-flash",
        type=options.whole_number(1),
        metavar="BYTES",
        help="fail if the solver alone takes more flash",
    )
    parser.add_argument(
        "--max-cycles",
        type=options.whole_number(1),
        metavar="N",
        help="fail unless the bound on a solve's estimated cycles is within this",
    )


def size_rows(firmware: Firmware) -> list[Row]:
    board = firmware.board

    def use(solver: int, image: int, size: int) -> str:
        share = f" ({image / size:.1%} of {size:,})" if size else ""
        return f"solver {solver:,} bytes, whole image {image:,} bytes{share}"

    core = f", {board.cpu} at {board.clock_hz / 1e6:g} MHz" if board.cpu else ""
    return [
        ("board", board.name + core + ", with the solver in RAM" * board.solver_in_ram),
        ("compiler", firmware.compiler),
        ("flash", use(firmware.solver_flash_bytes, firmware.flash_bytes, board.flash.size)),
        ("RAM", use(firmware.solver_ram_bytes, firmware.ram_bytes, board.ram.size) + ", without the stack"),
    ]


def print_rows(rows: Iterable[Row]) -> None:
    for label, text in rows:
        print(f"{label:<12} {text}")


def _assess(args: argparse.Namespace, problem: Problem, library: Library, firmware: Firmware) -> None:
    """Print the figures, and raise if one misses its limit."""
    from kktgen.check.timing.worst_case import worst_case

    worst = worst_case(problem, library, firmware, args.toolchain)
    rows, misses = size_rows(firmware) + worst.rows(), worst.misses(args.max_cycles)
    if args.max_flash is not None and firmware.solver_flash_bytes > args.max_flash:
        misses.append(
            f"the solver takes {firmware.solver_flash_bytes:,} bytes of flash, "
            f"and --max-flash allows {args.max_flash:,}"
        )
    print_rows(rows)
    if misses:
        raise CheckError("; ".join(misses))


def run(args: argparse.Namespace) -> int:
    from kktgen.check.handover import checked_library
    from kktgen.deploy import find_board
    from kktgen.deploy.firmware import build_project, describe_compiler
    from kktgen.deploy.pio import check_place
    from kktgen.deploy.ram import runnable_firmware
    from kktgen.output import check_writable
    from kktgen.problem import load_problem

    problem, board = load_problem(args.problem), find_board(args.board)
    describe_compiler(board, args.toolchain)
    if args.output:
        check_writable(args.output, folder=True)
        check_place(args.output)
    library = checked_library(problem)
    if args.output and board.arduino:  # its build may need a network; the project is of use without one
        firmware = build_project(args.output, library, board)
        _assess(args, problem, library, firmware)
    else:  # first in the cache, so that a failure leaves an earlier project as it was
        firmware = runnable_firmware(library, board, args.toolchain)
        _assess(args, problem, library, firmware)
        if args.output:
            firmware = build_project(args.output, library, board, args.toolchain)
    print_rows([("image", str(firmware.elf))])
    return 0
