"""The `kktgen` command. Only the module of the chosen command is imported, so help is quick."""

from __future__ import annotations

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from kktgen import __version__
from kktgen.cli.termination import Terminated
from kktgen.errors import InputError, KktgenError, ToolError

# Each is a module of `commands` with `configure(parser)` and `run(args) -> exit status`.
COMMANDS = {
    "demo": "run the whole job on the Duffing oscillator, with no board attached",
    "init": "write a commented problem file from an example",
    "analyze": "say which method a problem gets, and why",
    "generate": "write the solver as a C library",
    "solve": "solve points on a target and print a CSV",
    "verify": "sweep the parameter range on a target against the reference",
    "build": "write a PlatformIO project and build it",
    "budget": "find the work limit with which every solve fits a number of cycles",
    "flash": "build, upload, and confirm over serial what now runs",
    "hil": "run a closed loop and check each step against the reference",
    "emulate": "serve an emulated board on a pseudo-terminal, and print its path",
    "boards": "list the boards, and how far each has been tested",
    "doctor": "say which tools are missing, and how to get them",
}

EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
EXIT_TERMINATED = 143


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="kktgen",
        description="Globally optimal MPC for microcontrollers: generate, flash and check in the loop.",
        epilog="Exit status: 0 done, 1 a check failed, 2 bad input, 3 a tool, port or board failed.",
    )
    parser.add_argument("--version", action="version", version=f"kktgen {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if name == chosen:
            module = importlib.import_module(f"kktgen.cli.commands.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def _fail(message: object, status: int) -> int:
    print(f"kktgen: {message}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = _parser(words[0] if words else None).parse_args(words)
        status: int = args.run(args)
        sys.stdout.flush()
        return status
    except KktgenError as error:
        return _fail(error, error.exit_status)
    except Terminated:
        return _fail("terminated", EXIT_TERMINATED)
    except KeyboardInterrupt:
        return _fail("interrupted", EXIT_INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BROKEN_PIPE
    except OSError as error:
        if error.filename:
            return _fail(f"{error.filename}: {error.strerror}", InputError.exit_status)
        return _fail(error, ToolError.exit_status)
