"""Run PlatformIO on a project."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from kktgen.deploy.board import IN_RAM, Board
from kktgen.errors import InputError, LimitError, ToolError
from kktgen.progress import progress

_QUIET = {
    "PLATFORMIO_SETTING_ENABLE_TELEMETRY": "no",
    "PLATFORMIO_DISABLE_UPGRADE_CHECK": "true",
    "PLATFORMIO_NO_ANSI": "true",
    "PYTHONDONTWRITEBYTECODE": "1",
    "PYTHONIOENCODING": "utf-8",
}
_KEPT_FOR_ARDUINO = re.compile(r"PLATFORMIO_(CORE_DIR|PLATFORMS_DIR|PACKAGES_DIR|CACHE_DIR|SETTING_\w+)")
_OVERFLOW = re.compile(r"region [`'](FLASH|RAM)':? overflowed by (\d+) bytes")
_PORT_REFUSAL = re.compile(r'^src.port.\S+ error: (?:#error )?"(.*)"$', re.MULTILINE)
"""An `#error`, as GCC and as Zig print it."""
_NOISE = re.compile(
    r"\s*$|[=*-]{5}|\*\*\* \[.*\] Error \d+$|Platform Manager: .*(symlink://platform|kktgen@)"
    r"|If you like|- (star|follow|try) |Please wait while|Processing "
)
_SHOWN_LINES = 25


def check_place(project: Path) -> None:
    """SCons would take a `$` for one of its variables, and write to some other folder."""
    if "$" in str(project.resolve()):
        raise InputError(f"PlatformIO cannot build in {project.resolve()}, as the path holds a $")


def run_pio(
    project: Path, board: Board, label: str, arguments: Sequence[str] = (), variables: Mapping[str, str] = {}
) -> None:
    """`pio run`. For a bare-metal board it gets settings of its own, and makes no connection."""
    check_place(project)
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("PLATFORMIO_") or (board.arduino and _KEPT_FOR_ARDUINO.fullmatch(name))
    }
    with tempfile.TemporaryDirectory(prefix="kktgen-pio-") as core, progress(label):
        done = subprocess.run(
            [sys.executable, "-P", "-m", "platformio", "run", "--silent", *arguments],
            cwd=project,
            env={**kept, **_QUIET, **({} if board.arduino else {"PLATFORMIO_CORE_DIR": core}), **variables},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
    # PlatformIO notes there where the project is. A copy would go on using the platform of the original.
    shutil.rmtree(project / ".pio" / "platforms", ignore_errors=True)
    if done.returncode != 0:
        raise build_failure(board, label, done.stdout)


def advice_on_size(board: Board) -> str:
    first = f"Leave {IN_RAM} out, or choose" if board.solver_in_ram else "Choose"
    return f"{first} a larger board, or a shorter horizon or fewer constraints."


def build_failure(board: Board, label: str, output: str) -> Exception:
    if not board.arduino and (overflows := _OVERFLOW.findall(output)):
        region, excess = max(overflows, key=lambda overflow: int(overflow[1]))
        kind, size = (
            ("flash", board.flash.size) if region == "FLASH" else ("RAM before its stack", board.ram.size)
        )
        return LimitError(
            f"the image needs about {size + int(excess):,} bytes of {kind}, and {board.name} has {size:,}. "
            + advice_on_size(board)
        )
    if board.path and (refusal := _PORT_REFUSAL.search(output)):
        return InputError(f"{board.path} does not suit {board.port.name}: {refusal[1]}")
    lines = [line for line in output.splitlines() if not _NOISE.match(line)]
    if len(lines) > _SHOWN_LINES:  # the first error is the cause, and the last is the verdict
        lines[_SHOWN_LINES - 8 : -7] = ["..."]
    if board.arduino and re.search("HTTPClientError|InternetConnectionError", output):
        lines.append(f"The first build downloads the platform {board.arduino.platform}, and needs a network.")
    return ToolError(f"{label[0].lower()}{label[1:]} failed:" + "".join(f"\n  {line}" for line in lines))
