"""`kktgen boards`: every board, its targets, and how far it has been tested."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kktgen.deploy import Board


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Boards of your own are listed too: set KKTGEN_BOARDS to the folder of their manifests."


def _row(board: Board) -> tuple[str, ...]:
    if board.arduino:
        return board.name, "Arduino", "", "", "", "flash", board.tested
    uses = {"sim": board.model, "qemu": board.qemu, "flash": board.uploaders}
    return (
        board.name,
        board.cpu + ("" if board.fpu else ", no FPU"),
        f"{board.clock_hz / 1e6:g} MHz",
        f"{board.flash.size / 1024:g} KiB",
        f"{board.ram.size / 1024:g} KiB",
        " ".join(use for use, has in uses.items() if has),
        board.tested,
    )


def run(args: argparse.Namespace) -> int:
    from kktgen.deploy.catalogue import ARDUINO_TESTED, survey_boards

    boards, error = survey_boards()
    rows = [
        ("board", "core", "clock", "flash", "RAM", "runs by", "tested"),
        *map(_row, boards),
        ("arduino:PLATFORM/BOARD", "any ARM", "", "", "", "flash", ARDUINO_TESTED),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    if error:
        sys.stdout.flush()
        raise error
    return 0
