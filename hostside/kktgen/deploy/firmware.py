"""Build a solver into the HIL firmware of a board, in the cache or in a folder of the user's."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kktgen.codegen.library import Library
from kktgen.deploy.board import Board
from kktgen.deploy.direct import build_directly
from kktgen.deploy.pio import check_place, run_pio
from kktgen.deploy.portable import identity, image
from kktgen.deploy.project import BUILD_FOLDER, arduino_build, project_files
from kktgen.deploy.toolchain import arm_compiler
from kktgen.errors import InputError, ToolError
from kktgen.output import write_tree
from kktgen.paths import cache_dir

_PRODUCTS = ("firmware.elf", "firmware.bin")
_DIGEST = "sha256"


@dataclass(frozen=True)
class Firmware:
    """A built image. No figure for RAM includes the stack."""

    board: Board
    fingerprint: str
    """That of the problem."""
    build: str
    """The digest by which the running image tells itself from every other."""
    compiler: str
    elf: Path
    bin: Path
    """The contents of the flash. An Arduino platform may write another format in its place."""
    flash_bytes: int
    ram_bytes: int
    solver_flash_bytes: int
    """The generated library, and on bare metal also the compiler's routines that it calls."""
    solver_ram_bytes: int


def build_firmware(
    library: Library, board: Board, *, toolchain: str | None = None, flags: Sequence[str] = ()
) -> Firmware:
    """Build, or take from the cache. `flags` go to the compiler after our own."""
    if board.arduino:  # its platform may be updated at any time, so only PlatformIO knows what is stale
        from platformio.package.lockfile import LockFile

        name, files = describe_compiler(board, toolchain), project_files(library, board, flags=flags)
        folder = cache_dir() / "arduino" / _key(files)
        folder.mkdir(parents=True, exist_ok=True)
        with LockFile(os.fspath(folder)):
            write_project(folder, files)
            run_pio(folder, board, f"Building for {board.name}")
            return _measure(folder / BUILD_FOLDER, library, board, name, flags)

    compiler = arm_compiler(toolchain)
    name = describe_compiler(board, compiler.kind)
    files = project_files(library, board, compiler.kind, flags)
    folder = cache_dir() / "firmware" / _key(files, name, str(compiler.path))
    if not _intact(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # Processes that build the same image at once each do so apart, and get the same bytes.
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix="building-") as scratch:
            write_project(Path(scratch), files)
            build_directly(Path(scratch), board, compiler, flags)
            built = Path(scratch, BUILD_FOLDER)
            (built / _DIGEST).write_bytes(_digest(built))
            for product in (*_PRODUCTS, _DIGEST):
                with contextlib.suppress(PermissionError):  # on Windows, another process is reading its own
                    (built / product).replace(folder / product)
    return _measure(folder, library, board, name)


def build_project(folder: Path, library: Library, board: Board, toolchain: str | None = None) -> Firmware:
    """Write the project into a folder of the user's, and build it there."""
    name = describe_compiler(board, toolchain)
    check_place(folder)
    write_tree(folder, project_files(library, board, toolchain))
    run_pio(folder, board, f"Building for {board.name}")
    return _measure(folder / BUILD_FOLDER, library, board, name)


def describe_compiler(board: Board, toolchain: str | None) -> str:
    """The compiler that a build would use, if there is one."""
    if board.arduino is None:
        compiler = arm_compiler(toolchain)
        return f"{compiler.kind} {compiler.version()}"
    if toolchain is not None:
        raise InputError(f"{board.name} is built with the compiler of its platform: leave --toolchain out")
    return "its platform's compiler"


def write_project(folder: Path, files: Mapping[str, str]) -> None:
    """Into a folder of our own."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(OSError):
            if (folder / name).read_bytes() == text.encode():  # or PlatformIO would build it all again
                continue
        (folder / name).write_bytes(text.encode())


def _key(files: Mapping[str, str], *more: str) -> str:
    return hashlib.blake2b(repr((sorted(files.items()), more)).encode(), digest_size=12).hexdigest()


def _digest(folder: Path) -> bytes:
    return hashlib.sha256(b"".join((folder / name).read_bytes() for name in _PRODUCTS)).digest()


def _intact(folder: Path) -> bool:
    try:
        return _digest(folder) == (folder / _DIGEST).read_bytes()
    except OSError:
        return False


def _measure(
    folder: Path, library: Library, board: Board, compiler: str, flags: Sequence[str] = ()
) -> Firmware:
    elf, binary = (folder / name for name in _PRODUCTS)
    if not elf.is_file():
        raise ToolError(f"PlatformIO did not write {os.fspath(elf)}")
    flash, ram = image.sizes(elf)
    if board.arduino:
        build = arduino_build(library, board, flags)
        parts = [image.sizes(path) for path in (folder / "src" / "solver").glob("*.o")]
        solver = sum(part.flash for part in parts), sum(part.ram for part in parts)
    else:
        build, marks = identity.stamped_build(elf).hex(), image.symbols(elf)
        text, rodata, data, bss = (
            marks[f"kkt_{section}_end"] - marks[f"kkt_{section}_solver"]
            for section in ("text", "rodata", "data", "bss")
        )
        copied = (text + rodata) * board.solver_in_ram
        flash, ram = binary.stat().st_size, marks["kkt_bss_end"] - board.ram.origin
        solver = text + rodata + data, copied + data + bss
    return Firmware(board, library.fingerprint, build, compiler, elf, binary, flash, ram, *solver)
