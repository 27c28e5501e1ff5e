"""C for this computer: compiled once into the cache, and loaded into this process."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

from kktgen.errors import ToolError
from kktgen.paths import cache_dir
from kktgen.progress import progress

FLOAT_FLAGS = ("-ffp-contract=off", "-fno-math-errno")
"""Compile the solver with these to get the same bits on every target."""
GET_ZIG = "`pip install ziglang`"
_FLAGS = ("-std=c99", "-g0", "-shared", "-fPIC", "-fvisibility=hidden")
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def host_compiler() -> tuple[str, ...]:
    """The command of a C compiler for this computer: $CC, the system's if it works, or else Zig."""
    if chosen := os.environ.get("CC", "").strip():
        command = tuple(shlex.split(chosen)) if os.name == "posix" and not shutil.which(chosen) else (chosen,)
        if _works(command):
            return command
    if os.name == "posix":  # on Windows, what goes by these names may build for Cygwin or 32 bits
        for name in ("cc", "gcc", "clang"):
            if (path := shutil.which(name)) and _works((path,)):
                return (path,)
    if zig := _zig():
        give_zig_a_cache()
        return (zig, "cc", "-mcpu=baseline")
    raise ToolError(f"there is no C compiler for this computer. Install one, or run {GET_ZIG}.")


def _zig() -> str | None:
    package = find_spec("ziglang")
    folders = [*((package and package.submodule_search_locations) or ()), *os.get_exec_path()]
    return shutil.which("zig", path=os.pathsep.join(folders))


def give_zig_a_cache() -> None:
    """Zig cannot run without one. Its own is in the home folder, which a container may not have."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("HOME", "")
    if os.name == "posix" and not os.access(home, os.W_OK):
        os.environ.setdefault("ZIG_GLOBAL_CACHE_DIR", str(cache_dir() / "zig"))


@functools.cache
def _works(command: tuple[str, ...]) -> bool:
    """The name may be a stub (macOS), a compiler without headers, or one for a microcontroller."""
    probe = b"#include <stdlib.h>\n#if __ARM_EABI__ && !__linux__\n#error\n#endif\n"
    try:
        return (
            subprocess.run([*command, "-E", "-x", "c", "-"], input=probe, capture_output=True).returncode == 0
        )
    except OSError:
        return False


def _compile(compiler: Sequence[str], flags: Sequence[str], sources: Mapping[str, str], output: Path) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=output.parent))
    try:
        for name, text in sources.items():
            (folder / name).write_text(text, encoding="utf-8")
        units = sorted(name for name in sources if name.endswith(".c"))
        command = [*compiler, *flags, *units, "-lm", "-o", output.name]
        with progress("Compiling for this computer"):
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode != 0:
            raise ToolError(
                f"`{' '.join(compiler)}` failed on {', '.join(units)}:\n{done.stderr.strip()[-2000:]}"
            )
        content = (folder / output.name).read_bytes()
        (folder / "digest").write_bytes(hashlib.sha256(content).digest())
        try:
            (folder / output.name).replace(output)
            (folder / "digest").replace(output.with_suffix(".sha256"))
        except PermissionError:  # on Windows, another process has built it too and has it loaded
            if not output.exists():
                raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _intact(path: Path) -> bool:
    """Loading a truncated library would crash the interpreter."""
    try:
        return hashlib.sha256(path.read_bytes()).digest() == path.with_suffix(".sha256").read_bytes()
    except OSError:
        return False


def load_native(
    sources: Mapping[str, str],
    *,
    optimization: str = "-O2",
    flags: Sequence[str] = FLOAT_FLAGS,
    compiler: Sequence[str] | None = None,
) -> ctypes.CDLL:
    """`sources` is text by bare file name. Only what they mark as visible is exported."""
    compiler, flags = compiler or host_compiler(), (*_FLAGS, optimization, *flags)
    content = (sorted(sources.items()), list(compiler), flags, platform.machine())
    key = hashlib.blake2b(repr(content).encode(), digest_size=12).hexdigest()
    path = cache_dir() / "host" / f"{key}{_SUFFIX}"
    if not _intact(path):
        _compile(compiler, flags, sources, path)
    try:
        return ctypes.CDLL(os.fspath(path))
    except OSError as error:
        raise ToolError(f"cannot load what was compiled for this computer: {error}") from None
