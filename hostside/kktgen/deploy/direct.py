"""Build a bare-metal project with its compiler alone, into the very bytes that `pio run` gives.

PlatformIO takes longer to start than most solvers take to compile, and a bound or a budget needs many builds.
"""

from __future__ import annotations

import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from kktgen.deploy.board import Board
from kktgen.deploy.pio import build_failure
from kktgen.deploy.portable import identity, image
from kktgen.deploy.portable.compilers import C_STANDARD, COMPILE_FLAGS, Compiler
from kktgen.deploy.project import BUILD_FOLDER, build_flags
from kktgen.progress import progress


def build_directly(project: Path, board: Board, compiler: Compiler, flags: Sequence[str]) -> None:
    label, elf = f"Building for {board.name}", BUILD_FOLDER / "firmware.elf"
    machine = compiler.machine_flags(board.cpu, board.fpu)

    def run(*words: str | Path) -> str | None:
        """What it said, if it failed."""
        command = [*compiler.command, *machine, *words]
        done = subprocess.run(command, cwd=project, capture_output=True, encoding="utf-8", errors="replace")
        return done.stdout + done.stderr if done.returncode else None

    def compile_one(source: Path) -> str | None:
        return run(
            C_STANDARD, *COMPILE_FLAGS, *build_flags(board), *flags, "-c", source, "-o", objects[source]
        )

    sources = sorted(path.relative_to(project) for path in project.glob("src/*/*.c"))
    objects = {source: source.with_suffix(".o") for source in sources}
    (project / BUILD_FOLDER).mkdir(parents=True)
    link: list[str | Path] = [
        *compiler.link_flags,
        "-o",
        elf,
        *objects.values(),
        *(f"-l{name}" for name in compiler.libraries),
    ]
    with progress(label), ThreadPoolExecutor(2) as pool:
        said = next((each for each in pool.map(compile_one, sources) if each is not None), None)
        if said is None:  # as in the platform's builder, Zig is first spared compiling its runtime library
            said = run(*link, *["-nostdlib"] * (compiler.kind == "zig"))
            if said and compiler.kind == "zig" and "undefined symbol" in said:
                said = run(*link)
    if said is not None:
        raise build_failure(board, label, said)
    identity.stamp(project / elf, identity.folder_digest(project / "src" / "solver"), image.binary)
    (project / elf).with_suffix(".bin").write_bytes(image.binary(project / elf))
