"""One interface over the reference, this computer, the emulators and a serial board."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from kktgen.problem.model import Problem
from kktgen.results import Floats, Solution, Solutions

WITH_WAITS = "cycles_with_waits"
"""In `Solution.timing` where the emulator models the flash: the estimated cycles with its wait states."""


@dataclass(frozen=True)
class TargetInfo:
    """What runs the solver, and what its timing figures are worth."""

    name: str
    timing: tuple[str, ...] = ()
    """The keys of `Solution.timing` that are columns of a table, in their order."""
    cycles_kind: Literal["estimated", "measured"] | None = None
    clock_hz: int | None = None
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    notes: tuple[str, ...] = ()
    """Anything that a person should know, such as a fall-back to the internal clock."""


class Target(ABC):
    """Something that solves one problem. Use it in a `with` block."""

    info: TargetInfo
    opened_for: Problem | None = None
    """Set by `open_target`."""

    @abstractmethod
    def solve_batch(self, points: Floats) -> Solutions:
        """Solve each row of `points`, of shape (count, parameters). Only the reference keeps float64."""

    def solve(self, point: Sequence[float]) -> Solution:
        return self.solve_batch(np.array([point], dtype=np.float64))[0]

    def solve_warm(self, point: Sequence[float], *, fresh: bool = False) -> Solution:
        """Solve from what the last warm solve left in the target's memory. `fresh` clears that first.

        A target starts with a clear memory, and other solves leave it alone. Where there is no warm start,
        this is `solve`.
        """
        return self.solve(point)

    def stack_bytes(self) -> int | None:
        """The stack's high-water mark so far, where the target reports one."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release the port or process, if there is one."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
