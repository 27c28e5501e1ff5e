"""Options that several commands share. Nothing heavy is imported here, so that help stays quick."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kktgen.errors import InputError

DEFAULT_BOARD = "nucleo_f446re"


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM", help="a problem file")


def add_target(parser: argparse.ArgumentParser, default: str) -> None:
    parser.set_defaults(default_target=default)
    parser.add_argument(
        "--on",
        metavar="TARGET",
        help=f"reference, host, sim:BOARD, qemu:BOARD, or BOARD with --port (default: {default})",
    )
    parser.add_argument("--port", help="a board's serial device, or a pyserial URL")
    parser.add_argument(
        "--toolchain", choices=("gcc", "zig"), help="the ARM compiler (default: gcc if it is on PATH)"
    )


def target(args: argparse.Namespace) -> dict[str, Any]:
    """The options of `add_target` as keywords of the API. A port alone means the default board."""
    default = args.default_target if args.port is None else DEFAULT_BOARD
    return {"on": default if args.on is None else args.on, "port": args.port, "toolchain": args.toolchain}


def add_cycle_budget(parser: argparse.ArgumentParser, default: str = "none") -> None:
    parser.add_argument(
        "--max-cycles",
        type=whole_number(1),
        metavar="N",
        help=f"fail if a solve takes more cycles (default: {default})",
    )


def cycle_budget(args: argparse.Namespace) -> int | None:
    """`--max-cycles`, which is refused beside a target that could not be held to it."""
    from kktgen.targets.opening import parse_target

    budget: int | None = args.max_cycles
    if budget is not None and parse_target(name := target(args)["on"])[0] in ("reference", "host", "qemu"):
        raise InputError(f"{name} reports no cycles, so it cannot be held to a cycle budget: use sim:BOARD")
    return budget


def whole_number(least: int) -> Callable[[str], int]:
    """An argument type that takes `20000`, `20_000`, `20,000` and `2e4`."""

    def convert(text: str) -> int:
        try:
            value = float(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
        except ValueError:
            value = math.nan
        if not (value.is_integer() and least <= value <= 2**53):
            raise argparse.ArgumentTypeError(f"expected a whole number of at least {least}, got {text!r}")
        return int(value)

    return convert


def seconds(text: str) -> float:
    """An argument type for a time above zero."""
    try:
        value = float(text.removesuffix("s"))
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number of seconds above zero, got {text!r}")
    return value


def share(text: str) -> float:
    """An argument type that takes `0.02` and `2%`."""
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1:
        raise argparse.ArgumentTypeError(f"expected a share from 0 to 1, such as 0.02 or 2%, got {text!r}")
    return value


def _number_or_vector(text: str) -> float | list[float]:
    if not (text.startswith("[") and text.endswith("]")):
        return float(text)
    return [float(entry) for entry in re.split(r"\s*[,;]\s*|\s+", text[1:-1].strip())]


def assignments(text: str) -> dict[str, float | list[float]]:
    """An argument type that takes `x1=2.5,x2=1` and `x=[2.5, 1]`."""
    values: dict[str, float | list[float]] = {}
    for item in filter(str.strip, re.split(r"[,;](?![^\[]*\])", text.replace("\N{MINUS SIGN}", "-"))):
        name, _, number = (part.strip() for part in item.partition("="))
        try:
            value = _number_or_vector(number)
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"cannot read {item.strip()!r}: write NAME=NUMBER with a decimal point, "
                "as in x1=2.5,x2=1 or x=[2.5,1]"
            ) from None
        if name in values:
            raise argparse.ArgumentTypeError(f"{name} is given twice")
        values[name] = value
    return values
