"""The generated C and the firmware's protocol code, compiled for this computer."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Sequence

import numpy as np

from kktgen.codegen.library import Library
from kktgen.deploy.harness_sources import harness_sources
from kktgen.native import load_native
from kktgen.paths import FIRMWARE
from kktgen.results import Floats, Solution, Solutions
from kktgen.targets.points import checked_statuses, single_points
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.linked import LinkedTarget
from kktgen.targets.serial.ports import DevicePort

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


def load_host_library(library: Library, compiler: Sequence[str] | None = None) -> ctypes.CDLL:
    """Compile, or take from the cache, and load."""
    loaded = load_native(_sources(library), compiler=compiler)
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    loaded.kkt_host_start.argtypes = [pointer, size]
    loaded.kkt_host_exchange.argtypes = [pointer, size, pointer, size]
    loaded.kkt_host_start.restype = loaded.kkt_host_exchange.restype = size
    loaded.kkt_host_history.argtypes = [pointer]
    loaded.kkt_host_history.restype = pointer
    loaded.kkt_host_batch.argtypes = [size, pointer, pointer, pointer, pointer]
    loaded.kkt_host_batch.restype = None
    return loaded


class HostDevice:
    """The HIL firmware, running in this process. Devices of one library take turns in its static memory."""

    def __init__(self, loaded: ctypes.CDLL) -> None:
        self._loaded = loaded
        self._output = ctypes.create_string_buffer(_OUTPUT_BYTES)
        self._greeting = self._history = b""
        size = ctypes.c_size_t()
        self._shared = loaded.kkt_host_history(ctypes.byref(size)), size.value
        self.reset()

    def reset(self) -> None:
        with _FIRMWARE_LOCK:
            count = self._loaded.kkt_host_start(self._output, _OUTPUT_BYTES)
            self._history = ctypes.string_at(*self._shared)
            self._greeting += ctypes.string_at(self._output, count)

    def exchange(self, received: bytes) -> bytes:
        with _FIRMWARE_LOCK:
            ctypes.memmove(self._shared[0], self._history, len(self._history))
            count = self._loaded.kkt_host_exchange(received, len(received), self._output, _OUTPUT_BYTES)
            self._history = ctypes.string_at(*self._shared)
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
