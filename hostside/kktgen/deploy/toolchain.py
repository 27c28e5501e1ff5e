"""The compilers for the boards and for this computer."""

from __future__ import annotations

import functools
import os
import shlex
import shutil
import subprocess

from kktgen.deploy.portable.compilers import GCC, Compiler, find_compiler
from kktgen.errors import InputError, ToolError
from kktgen.paths import cache_dir

TOOLCHAINS = ("gcc", "zig")
GET_ZIG = "`pip install ziglang`"
GET_GCC = (
    "install the Arm GNU Toolchain (on Debian and Ubuntu: gcc-arm-none-eabi and libnewlib-arm-none-eabi)"
)


def arm_compiler(toolchain: str | None = None) -> Compiler:
    """The named compiler; by default GCC if it is on PATH, and otherwise Zig."""
    if toolchain is not None and toolchain not in TOOLCHAINS:
        raise InputError(f"there is no toolchain {toolchain!r}: choose gcc or zig")
    if found := find_compiler(toolchain or "auto"):
        if found.kind == "zig":
            _give_zig_a_cache()
        return found
    if toolchain == "gcc":
        cause = "has no C library" if shutil.which(GCC) else "is not on PATH"
        raise ToolError(f"{GCC} {cause}. Leave --toolchain out, or {GET_GCC}.")
    raise ToolError(f"Zig, the compiler that comes with kktgen, is missing. Run {GET_ZIG}.")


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
    if zig := find_compiler("zig"):
        _give_zig_a_cache()
        return (str(zig.path), "cc", "-mcpu=baseline")
    raise ToolError(f"there is no C compiler for this computer. Install one, or run {GET_ZIG}.")


def _give_zig_a_cache() -> None:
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
