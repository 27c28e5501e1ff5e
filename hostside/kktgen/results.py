"""What a solve returns, on every target."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


class Status(IntEnum):
    """The verdict of one solve. The values are those of the C interface and the wire protocol."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNCERTAIN = 2
    OUT_OF_RANGE = 3
    BAD_INPUT = 4
    LOCAL = 5

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


ANSWERED = (Status.OPTIMAL, Status.LOCAL)
"""The statuses that vouch for a feasible minimum."""


@dataclass(frozen=True)
class Solution:
    """The answer at one point."""

    status: Status
    cost: float
    """Infinite where there is no point to offer, and the variables hold the fallback."""
    variables: tuple[float, ...]
    timing: dict[str, int] = field(default_factory=dict)
    """`cycles` and `instructions`, where the target has them."""
    active: tuple[str, ...] | None = None
    """The active set of the sub-variety that won. Only the reference reports it."""


@dataclass(frozen=True)
class Solutions:
    """The answers at many points: the fields of `Solution`, with one row per point."""

    status: Ints
    cost: Floats
    variables: Floats
    timing: dict[str, Ints] = field(default_factory=dict)
    active: tuple[tuple[str, ...] | None, ...] | None = None

    @property
    def answered(self) -> NDArray[np.bool_]:
        """Which rows are `optimal` or `local`."""
        return np.isin(self.status, ANSWERED)

    def __len__(self) -> int:
        return len(self.status)

    @overload
    def __getitem__(self, row: int | np.integer[Any]) -> Solution: ...

    @overload
    def __getitem__(self, row: slice | Sequence[int] | NDArray[Any]) -> Solutions: ...

    def __getitem__(self, row: Any) -> Solution | Solutions:
        """One answer by its number; several by a slice, a mask or a list of numbers."""
        if not isinstance(row, int | np.integer):
            rows = np.arange(len(self))[row]
            return Solutions(
                self.status[rows],
                self.cost[rows],
                self.variables[rows],
                {name: column[rows] for name, column in self.timing.items()},
                None if self.active is None else tuple(self.active[index] for index in rows.tolist()),
            )
        return Solution(
            Status(int(self.status[row])),
            float(self.cost[row]),
            tuple(self.variables[row].tolist()),
            {name: int(column[row]) for name, column in self.timing.items()},
            None if self.active is None else self.active[row],
        )

    def __iter__(self) -> Iterator[Solution]:
        return (self[row] for row in range(len(self)))
