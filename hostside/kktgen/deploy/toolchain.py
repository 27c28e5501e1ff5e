"""The compilers for the boards and for this computer."""

from __future__ import annotations

import shutil

from kktgen.deploy.portable.compilers import GCC, Compiler, find_compiler
from kktgen.errors import InputError, ToolError
from kktgen.native import GET_ZIG, give_zig_a_cache, host_compiler

__all__ = ["TOOLCHAINS", "arm_compiler", "host_compiler"]

TOOLCHAINS = ("gcc", "zig")
GET_GCC = (
    "install the Arm GNU Toolchain (on Debian and Ubuntu: gcc-arm-none-eabi and libnewlib-arm-none-eabi)"
)


def arm_compiler(toolchain: str | None = None) -> Compiler:
    """The named compiler; by default GCC if it is on PATH, and otherwise Zig."""
    if toolchain is not None and toolchain not in TOOLCHAINS:
        raise InputError(f"there is no toolchain {toolchain!r}: choose gcc or zig")
    if found := find_compiler(toolchain or "auto"):
        if found.kind == "zig":
            give_zig_a_cache()
        return found
    if toolchain == "gcc":
        cause = "has no C library" if shutil.which(GCC) else "is not on PATH"
        raise ToolError(f"{GCC} {cause}. Leave --toolchain out, or {GET_GCC}.")
    raise ToolError(f"Zig, the compiler that comes with kktgen, is missing. Run {GET_ZIG}.")
