"""From a board's name to the board: those that ship, the user's own, and those of other platforms."""

from __future__ import annotations

import dataclasses
import difflib
import os
import re
from pathlib import Path

from kktgen.deploy.board import IN_RAM, Arduino, Board
from kktgen.deploy.manifest import ARDUINO_PORT, NAME, read_manifest
from kktgen.errors import InputError
from kktgen.paths import BOARDS

FOLDERS_VARIABLE = "KKTGEN_BOARDS"
ARDUINO_TESTED = "linked against the Teensy and STM32 cores; no hardware"
_LONGEST_NAME = 64  # in the handshake
_ARDUINO_USB_IDS = {
    "teensy": ((0x16C0, 0x0483),),
    "raspberrypi": ((0x2E8A, 0x00C0),),
    "ststm32": tuple((0x0483, product) for product in (0x374B, 0x374E, 0x374F, 0x3752, 0x3753, 0x3754)),
}
"""The serial ports of the common platforms. Any other board needs --port, or a manifest."""


class UnknownBoardError(InputError):
    """No manifest has this name. Any other error is of a manifest that is there."""


def _manifests() -> dict[str, Path]:
    """By board name. The user's take the place of ours."""
    own = [
        Path(folder).expanduser()
        for folder in os.environ.get(FOLDERS_VARIABLE, "").split(os.pathsep)
        if folder
    ]
    for folder in own:
        if not folder.is_dir():
            raise InputError(f"{FOLDERS_VARIABLE} names {folder}, which is not a folder")
    folders = [BOARDS, *reversed(own)]
    return {path.stem: path for folder in folders for path in sorted(folder.glob("[!.]*.json"))}


def survey_boards() -> tuple[list[Board], InputError | None]:
    """The boards whose manifests can be read, and an error that names each of the others."""
    boards, faults = [], []
    for _, path in sorted(_manifests().items()):
        try:
            boards.append(read_manifest(path))
        except InputError as error:
            faults.append(str(error))
    if len(faults) > 1:
        faults.insert(0, f"{len(faults)} manifests are bad:")
    return boards, InputError("\n  ".join(faults)) if faults else None


def all_boards() -> list[Board]:
    boards, error = survey_boards()
    if error:
        raise error
    return boards


def find_board(name: str | os.PathLike[str]) -> Board:
    """By its name, by the path of its manifest, or as `arduino:PLATFORM/BOARD`."""
    name = os.fspath(name)
    if name.endswith(IN_RAM):
        board = find_board(name.removesuffix(IN_RAM))
        if board.arduino or board.cpu == "cortex-m7":
            cause = "its platform lays out the memory" if board.arduino else "its core has caches instead"
            raise InputError(f"{board.name} does not run the solver from RAM, as {cause}: leave {IN_RAM} out")
        return dataclasses.replace(board, solver_in_ram=True)
    if name.lower().endswith(".json"):
        return read_manifest(Path(name).expanduser())
    if name.startswith("arduino:"):
        return _arduino_board(name)
    manifests = _manifests()
    if name in manifests:
        return read_manifest(manifests[name])
    word = name.lower().replace("-", "_")
    close = [known for known in manifests if len(word) > 3 and word in known]
    close = close or difflib.get_close_matches(word, manifests, n=1)
    raise UnknownBoardError(
        f"there is no board {name!r}.{f' Did you mean {close[0]}?' if close else ''} `kktgen boards` lists "
        "them. Any other ARM board of PlatformIO's is arduino:PLATFORM/BOARD."
    )


def _arduino_board(name: str) -> Board:
    match = re.fullmatch(f"arduino:({NAME})/({NAME})", name)
    if match is None or len(name) > _LONGEST_NAME:
        raise InputError(f"cannot read {name!r}: write arduino:PLATFORM/BOARD, as in arduino:teensy/teensy41")
    platform, board = match.groups()
    return Board(
        name,
        f"{board} on Arduino",
        ARDUINO_PORT,
        ARDUINO_TESTED,
        usb_ids=_ARDUINO_USB_IDS.get(platform, ()),
        arduino=Arduino(platform, board),
    )
