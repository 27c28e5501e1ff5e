"""The generated C and the firmware's protocol code, compiled for this computer."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kktgen.codegen.library import FLOAT_FLAGS, Library
from kktgen.deploy.harness_sources import harness_sources
from kktgen.deploy.toolchain import host_compiler
from kktgen.errors import ToolError
from kktgen.paths import FIRMWARE, cache_dir
from kktgen.progress import progress
from kktgen.results import Floats, Solution, Solutions
from kktgen.targets.points import checked_statuses, single_points
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.linked import LinkedTarget
from kktgen.targets.serial.ports import DevicePort

_FLAGS = ("-std=c99", "-O2", "-g0", "-shared", "-fPIC", "-fvisibility=hidden", *FLOAT_FLAGS)
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
_OUTPUT_BYTES = 1 << 16
"""What the firmware sends beyond this in one exchange is lost, as on a line with a full buffer."""

# The firmware keeps its parser and buffers in static memory, which all users of one library share.
_FIRMWARE_LOCK = threading.Lock()


def _sources(library: Library) -> dict[str, str]:
    shipped = (FIRMWARE / "hil" / "host" / "kkt_host.c", FIRMWARE / "ports" / "kkt_port.h")
    return {
        **library.sources,
        **harness_sources(library),
        **{path.name: path.read_text(encoding="utf-8") for path in shipped},
    }


def _compile(compiler: Sequence[str], sources: dict[str, str], output: Path) -> None:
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
            raise ToolError(f"`{' '.join(compiler)}` failed on the solver:\n{done.stderr.strip()[-2000:]}")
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


def load_host_library(library: Library, compiler: Sequence[str] | None = None) -> ctypes.CDLL:
    """Compile, or take from the cache, and load."""
    compiler = compiler or host_compiler()
    sources = _sources(library)
    content = (sorted(sources.items()), list(compiler), _FLAGS, platform.machine())
    key = hashlib.blake2b(repr(content).encode(), digest_size=12).hexdigest()
    path = cache_dir() / "host" / f"{key}{_SUFFIX}"
    if not _intact(path):
        _compile(compiler, sources, path)
    try:
        loaded = ctypes.CDLL(os.fspath(path))
    except OSError as error:
        raise ToolError(f"cannot load the compiled solver: {error}") from None
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    loaded.kkt_host_start.argtypes = [pointer, size]
    loaded.kkt_host_exchange.argtypes = [pointer, size, pointer, size]
    loaded.kkt_host_start.restype = loaded.kkt_host_exchange.restype = size
    loaded.kkt_host_batch.argtypes = [size, pointer, pointer, pointer, pointer]
    loaded.kkt_host_batch.restype = None
    return loaded


class HostDevice:
    """The HIL firmware, running in this process."""

    def __init__(self, loaded: ctypes.CDLL) -> None:
        self._loaded = loaded
        self._output = ctypes.create_string_buffer(_OUTPUT_BYTES)
        self._greeting = b""
        self.reset()

    def reset(self) -> None:
        with _FIRMWARE_LOCK:
            count = self._loaded.kkt_host_start(self._output, _OUTPUT_BYTES)
            self._greeting += ctypes.string_at(self._output, count)

    def exchange(self, received: bytes) -> bytes:
        with _FIRMWARE_LOCK:
            count = self._loaded.kkt_host_exchange(received, len(received), self._output, _OUTPUT_BYTES)
            greeting, self._greeting = self._greeting, b""
            return greeting + ctypes.string_at(self._output, count)


class HostTarget(LinkedTarget):
    """A single point goes through the protocol, as on a board. A batch is one call into the C."""

    def __init__(self, library: Library, compiler: Sequence[str] | None = None) -> None:
        self._loaded = load_host_library(library, compiler)
        super().__init__(Link(DevicePort(HostDevice(self._loaded), "host")), library.fingerprint, "host")

    def solve(self, point: Sequence[float]) -> Solution:
        return super().solve_batch(np.array([point], dtype=np.float64))[0]

    def solve_batch(self, points: Floats) -> Solutions:
        params = single_points(points, self.link.hello.parameters)
        count = len(params)
        variables = np.zeros((count, self.link.hello.variables), dtype=np.float32)
        costs = np.zeros(count, dtype=np.float32)
        statuses = np.zeros(count, dtype=np.uint8)
        self._loaded.kkt_host_batch(count, *(a.ctypes.data for a in (params, variables, costs, statuses)))
        return Solutions(
            checked_statuses(statuses, "host"), costs.astype(np.float64), variables.astype(np.float64)
        )
