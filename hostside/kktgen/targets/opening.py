"""From a target's name to an open target. Only the chosen kind's modules are imported."""

from __future__ import annotations

import contextlib
import dataclasses
import difflib
from typing import TYPE_CHECKING

from kktgen.codegen.library import Library
from kktgen.errors import InputError, LimitError
from kktgen.problem.model import Problem
from kktgen.targets.base import Target

if TYPE_CHECKING:
    from kktgen.deploy import Board

DEFAULT_BOARD = "nucleo_f446re"
_EMULATORS = ("sim", "qemu")


def open_target(
    problem: Problem,
    spec: str,
    *,
    port: str | None = None,
    library: Library | None = None,
    toolchain: str | None = None,
) -> Target:
    """Open `reference`, `host`, `sim:BOARD`, `qemu:BOARD`, or `BOARD` on a serial port.

    `port` is a device or a pyserial URL; without it a board is found by its USB identity. `library`
    runs in place of the generated one, or is what a board is expected to run. Whatever is wrong with the
    name is raised before any long work.
    """
    target = _open(problem, spec, port, library, toolchain)
    target.opened_for = problem
    return target


def _open(
    problem: Problem, spec: str, port: str | None, library: Library | None, toolchain: str | None
) -> Target:
    kind, board = parse_target(spec)
    if port is not None and kind != "serial":
        raise InputError(f"the target {spec} has no port. For a board on {port}, name the board alone.")
    if board is None:
        return _open_local(problem, kind, library, toolchain)
    if kind == "serial":
        return _open_serial(problem, board, port, library)

    from kktgen.deploy.ram import runnable_firmware

    if kind == "sim":
        from kktgen.targets.emulator.chips import make_chip
        from kktgen.targets.emulator.sim import SimTarget

        make_chip(board)
        library = library or _generate(problem)
        return SimTarget(library, runnable_firmware(library, board, toolchain))

    from kktgen.deploy.work import longest_solve
    from kktgen.targets.emulator.qemu import QemuTarget, find_qemu

    find_qemu(board)
    library = library or _generate(problem)
    return QemuTarget(runnable_firmware(library, board, toolchain), longest_solve(library, board))


def parse_target(spec: str) -> tuple[str, Board | None]:
    """The kind (reference, host, sim, qemu or serial), and the board if there is one."""
    if spec in ("reference", "host"):
        return spec, None
    from kktgen.deploy.catalogue import UnknownBoardError, find_board

    if spec == "sim":
        return spec, find_board(DEFAULT_BOARD)
    kind, _, name = spec.partition(":")
    if kind in _EMULATORS and name:
        return kind, find_board(name)
    with contextlib.suppress(UnknownBoardError):
        return "serial", find_board(spec)
    raise InputError(
        f"there is no target {spec!r}.{_suggestion(spec)} "
        "A target is reference, host, sim:BOARD, qemu:BOARD or BOARD; `kktgen boards` lists the boards."
    )


def _suggestion(spec: str) -> str:
    from kktgen.deploy.catalogue import survey_boards

    if spec.startswith("/dev/") or "://" in spec or (spec[:3].upper() == "COM" and spec[3:].isdigit()):
        return f" For a serial port, give the board as the target and add `--port {spec}`."
    boards, _ = survey_boards()
    names = ["reference", "host", *(board.name for board in boards)]
    names += [f"sim:{board.name}" for board in boards if board.model]
    names += [f"qemu:{board.name}" for board in boards if board.qemu]
    word = spec.strip().lower()
    close = [name for name in names if len(word) > 2 and name.startswith(word)]
    close = close or difflib.get_close_matches(word, names, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def _generate(problem: Problem) -> Library:
    from kktgen.codegen import generate

    return generate(problem)


def _open_local(problem: Problem, kind: str, library: Library | None, toolchain: str | None) -> Target:
    if kind == "reference":
        from kktgen.targets.reference import ReferenceTarget

        return ReferenceTarget(problem)

    from kktgen.targets.host import HostTarget

    return HostTarget(library or _generate(problem))


def _open_serial(problem: Problem, board: Board, port: str | None, library: Library | None) -> Target:
    from kktgen.deploy.harness_sources import solver_digest
    from kktgen.deploy.work import longest_solve
    from kktgen.targets.serial.flashing import find_port
    from kktgen.targets.serial.link import Link
    from kktgen.targets.serial.linked import LinkedTarget
    from kktgen.targets.serial.ports import open_port
    from kktgen.targets.serial.protocol import WrongFirmwareError

    link = Link(open_port(find_port(board) if port is None else port, board.baud))
    target = LinkedTarget(link, problem.fingerprint, board.name)
    try:
        if link.hello.board != board.name:
            raise WrongFirmwareError(
                f"{link.name} runs firmware built for {link.hello.board}, not for {board.name}.",
                "Name that board, or give the port of this one.",
            )
        with contextlib.suppress(LimitError):  # another version took the problem: its solver can be tested
            library = library or _generate(problem)
        link.longest_solve = longest_solve(library, board)
        if library is None or link.hello.solver != solver_digest(library):
            note = (
                "the board's solver is for this problem, but its source is not what this kktgen generates, "
                "so the verdict and the times hold for the board's alone. `kktgen flash` replaces it"
            )
            target.info = dataclasses.replace(target.info, notes=(*target.info.notes, note))
    except BaseException:
        target.close()
        raise
    return target
