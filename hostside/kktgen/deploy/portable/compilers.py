"""The two ARM compilers: where they are, and the flags that select a core."""

from __future__ import annotations

import os
import shutil
import subprocess
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

GCC = "arm-none-eabi-gcc"
CORES = {
    "cortex-m0": (),
    "cortex-m0plus": (),
    "cortex-m3": (),
    "cortex-m4": ("fpv4-sp-d16",),
    "cortex-m7": ("fpv5-sp-d16", "fpv5-d16"),
    "cortex-m33": ("fpv5-sp-d16",),
}
"""The FPUs that each may have."""
FPUS = {"fpv4-sp-d16": "vfp4d16sp", "fpv5-sp-d16": "fp_armv8d16sp", "fpv5-d16": "fp_armv8d16"}
"""Zig's name for each of GCC's."""
C_STANDARD = "-std=c99"
COMPILE_FLAGS = ("-ffunction-sections", "-fdata-sections", "-Wall", "-Wextra")


@dataclass(frozen=True)
class Compiler:
    kind: str
    """`gcc` or `zig`."""
    path: Path

    @property
    def command(self) -> tuple[str, ...]:
        return (str(self.path),) if self.kind == "gcc" else (str(self.path), "cc")

    @property
    def archiver(self) -> tuple[str, ...]:
        if self.kind == "zig":
            return str(self.path), "ar"
        name = "arm-none-eabi-ar"  # a folder of wrappers, such as ccache's, has none
        return (shutil.which(name, path=self.path.parent) or shutil.which(name) or name,)

    @property
    def link_flags(self) -> tuple[str, ...]:
        """Without -O2, Zig would first compile a sanitizer's runtime."""
        own = ("-nostartfiles",) if self.kind == "gcc" else ("-O2", "-Wl,--entry=kkt_reset")
        return (*own, "-Wl,--gc-sections", "-Wl,-T,firmware.ld")

    @property
    def libraries(self) -> tuple[str, ...]:
        return ("m", "c", "gcc") if self.kind == "gcc" else ()

    def machine_flags(self, cpu: str, fpu: str | None) -> list[str]:
        if self.kind == "gcc":
            floats = [f"-mfpu={fpu}", "-mfloat-abi=hard"] if fpu else ["-mfloat-abi=soft"]
            return ["-mthumb", f"-mcpu={cpu}", *floats]
        core = cpu.replace("-", "_") + (f"+{FPUS[fpu]}" if fpu else "")
        return [f"--target=thumb-freestanding-{'eabihf' if fpu else 'eabi'}", f"-mcpu={core}"]

    def version(self) -> str:
        return _output(self.path, "-dumpversion" if self.kind == "gcc" else "version")


def _output(program: Path, argument: str) -> str:
    """What the program prints, or nothing if it does not run."""
    try:
        done = subprocess.run([program, argument], capture_output=True, text=True, errors="replace")
    except OSError:
        return ""
    return done.stdout.strip() if done.returncode == 0 else ""


def _gcc() -> Compiler | None:
    """Some distributions package the C library apart, and without it even <stdint.h> is missing."""
    found = shutil.which(GCC)
    if found and Path(_output(Path(found), "-print-file-name=libc.a")).is_absolute():
        return Compiler("gcc", Path(found).absolute())
    return None


def _zig() -> Compiler | None:
    package = find_spec("ziglang")
    folders = package.submodule_search_locations if package else None
    found = (folders and shutil.which("zig", path=os.pathsep.join(folders))) or shutil.which("zig")
    return Compiler("zig", Path(found).absolute()) if found else None


def find_compiler(wanted: str = "auto") -> Compiler | None:
    """`auto` is GCC if it is on PATH, and otherwise Zig."""
    if wanted == "auto":
        return _gcc() or _zig()
    return _zig() if wanted == "zig" else _gcc() if wanted == "gcc" else None
