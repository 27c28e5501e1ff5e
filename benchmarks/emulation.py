"""Runs any library through the same build and the same emulated Cortex-M4F."""

from __future__ import annotations

import hashlib
import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.cases import Mask
from kktgen.codegen.library import FLOAT_FLAGS, Library
from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.firmware import describe_compiler
from kktgen.paths import cache_dir
from kktgen.progress import progress
from kktgen.results import Floats, Solutions, Status
from kktgen.targets.emulator import machine
from kktgen.targets.emulator.chips import ChipError
from kktgen.targets.emulator.sim import SimTarget

BOARD = "nucleo_f446re"
TOOLCHAIN = "gcc"
LIMIT = 3_000_000
"""By default a solve is stopped after this many instructions. It counts as failed, and as that many."""
LONG_LIMIT = 50_000_000
"""The same for long horizons."""
STACK_EVERY = 64
"""Points between two looks at the stack's mark, which the reset after a stopped solve wipes."""

Arrays = dict[str, Any]


def compiler() -> str:
    return describe_compiler(find_board(BOARD), TOOLCHAIN)


def cached(content: object, compute: Callable[[], Arrays]) -> Arrays:
    """What `compute` returns, kept under the `repr` of everything that it depends on."""
    key = hashlib.blake2b(repr(content).encode(), digest_size=12).hexdigest()
    path = cache_dir() / "benchmarks" / f"{key}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(draft, **compute())
        draft.replace(path)
    with np.load(path) as stored:
        return dict(stored)


@dataclass(frozen=True)
class Measurement:
    answers: Solutions
    flash: int
    """The solver and the library routines that it calls, in bytes."""
    ram: int
    """Static memory, and what a caller keeps for warm starts."""
    stack: int
    limit: int


def _warm_bytes(library: Library) -> int:
    kept = re.search(r"float kept\[(\d+)\]", library.sources[f"{library.prefix}.h"])
    return 4 * int(kept[1]) if kept and library.warm else 0


def _emulate(library: Library, points: Floats, fresh: Mask | None, limit: int) -> Arrays:
    firmware = build_firmware(library, find_board(BOARD), toolchain=TOOLCHAIN)
    rows, stack = [], 0
    with SimTarget(library, firmware, limit) as target, progress(library.prefix, len(points)) as advance:
        for index, point in enumerate(points):
            try:
                answer = (
                    target.solve(point) if fresh is None else target.solve_warm(point, fresh=fresh[index])
                )
                timing = answer.timing["instructions"], answer.timing["cycles"]
                rows.append((answer.status, *timing, answer.cost, *answer.variables))
            except ChipError as error:
                if "without waiting for input" not in str(error):
                    raise
                rows.append((Status.UNCERTAIN, limit, limit, *[np.nan] * (1 + len(library.variables))))
                target.machine.reset()
            if index % STACK_EVERY == 0 or index == len(points) - 1:
                stack = target.stack_bytes() or stack
            advance(1)
    ram = firmware.solver_ram_bytes + _warm_bytes(library)
    return {"rows": np.array(rows), "sizes": [firmware.solver_flash_bytes, ram, stack]}


def measure(
    library: Library, points: Floats, fresh: Mask | None = None, *, limit: int = LIMIT, keep: bool = False
) -> Measurement:
    """With `fresh`, each solve starts from the one before, but for the rows that it marks.

    With `keep`, the result is cached by the sources, the points, the compiler and the cycle model.
    """
    if keep:
        model = inspect.getsource(inspect.getmodule(machine.decode))
        content = sorted(library.sources.items()), points.tolist(), compiler(), FLOAT_FLAGS, model, limit
        result = cached(
            (content, fresh is None or fresh.tolist()), lambda: _emulate(library, points, fresh, limit)
        )
    else:
        result = _emulate(library, points, fresh, limit)
    rows = result["rows"]
    status, instructions, cycles = rows[:, :3].T.astype(np.int64)
    answers = Solutions(status, rows[:, 3], rows[:, 4:], {"instructions": instructions, "cycles": cycles})
    return Measurement(answers, *map(int, result["sizes"]), limit)
