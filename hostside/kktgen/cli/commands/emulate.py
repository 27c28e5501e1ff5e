"""`kktgen emulate`: an emulated board on a pseudo-terminal, for `--port` and for clients of the user's."""

from __future__ import annotations

import argparse
import sys
import threading

from kktgen.cli import options
from kktgen.cli.commands.build import add_board


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    add_board(parser)
    parser.epilog = "Prints the device's path once the board is ready, and serves it until Ctrl-C."


def run(args: argparse.Namespace) -> int:
    from kktgen.codegen import generate
    from kktgen.deploy import find_board
    from kktgen.deploy.firmware import describe_compiler
    from kktgen.deploy.ram import runnable_firmware
    from kktgen.deploy.work import longest_solve
    from kktgen.problem import load_problem
    from kktgen.targets.emulator.chips import make_chip
    from kktgen.targets.emulator.pty_server import require_ptys, serve_on_pty
    from kktgen.targets.emulator.sim import simulated_port

    problem, board = load_problem(args.problem), find_board(args.board)
    require_ptys()
    make_chip(board)
    describe_compiler(board, args.toolchain)
    library = generate(problem)
    firmware = runnable_firmware(library, board, args.toolchain)
    failed = threading.Event()
    with serve_on_pty(simulated_port(firmware, longest_solve(library, board)), failed) as path:
        print(path, flush=True)
        print(
            f"kktgen: {problem.name} runs on an emulated {board.name} until Ctrl-C. "
            f"Reach it with `--on {args.board} --port {path}`",
            file=sys.stderr,
        )
        failed.wait()
    return 0
