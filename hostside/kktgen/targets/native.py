"""C for this computer: compiled once into the cache, and loaded into this process."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from kktgen.codegen.library import FLOAT_FLAGS
from kktgen.deploy.toolchain import host_compiler
from kktgen.errors import ToolError
from kktgen.paths import cache_dir
from kktgen.progress import progress

_FLAGS = ("-std=c99", "-O2", "-g0", "-shared", "-fPIC", "-fvisibility=hidden", *FLOAT_FLAGS)
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def _compile(compiler: Sequence[str], sources: dict[str, str], output: Path, what: str) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=output.parent))
    try:
        for name, text in sources.items():
            (folder / name).write_text(text, encoding="utf-8")
        units = sorted(name for name in sources if name.endswith(".c"))
        command = [*compiler, *_FLAGS, *units, "-lm", "-o", output.name]
        with progress("Compiling for this computer"):
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode != 0:
            raise ToolError(f"`{' '.join(compiler)}` failed on {what}:\n{done.stderr.strip()[-2000:]}")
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


def load_native(sources: dict[str, str], what: str, compiler: Sequence[str] | None = None) -> ctypes.CDLL:
    """`sources` is text by bare file name, and `what` names it in an error."""
    compiler = compiler or host_compiler()
    content = (sorted(sources.items()), list(compiler), _FLAGS, platform.machine())
    key = hashlib.blake2b(repr(content).encode(), digest_size=12).hexdigest()
    path = cache_dir() / "host" / f"{key}{_SUFFIX}"
    if not _intact(path):
        _compile(compiler, sources, path, what)
    try:
        return ctypes.CDLL(os.fspath(path))
    except OSError as error:
        raise ToolError(f"cannot load {what} after compiling it: {error}") from None
