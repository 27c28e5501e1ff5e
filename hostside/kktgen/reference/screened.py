"""What the references that use no algebra share: the statuses that the parameters alone decide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kktgen.problem import Problem
from kktgen.reference.tolerances import LENIENCE
from kktgen.reference.values import Values, constant_bounds
from kktgen.results import Floats, Ints, Solutions, Status

_SETUP_SECONDS = 5e-5
"""For each operation of the problem: to convert it, and to derive what the solver needs."""


@dataclass(frozen=True)
class Found:
    """A row for each point. Where there is no feasible point, the variables are NaN."""

    status: Ints
    variables: Floats
    active: NDArray[np.bool_] | None = None


class ScreenedReference(ABC):
    """`room` lets each constraint of each point be that far above zero. An equality is moved there."""

    is_global = True
    """Whether the minimum that it finds is the global one, at all parameters."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.values = problem, Values(problem)
        self.lower, self.upper = constant_bounds(problem)
        self.fallback = np.array(problem.fallback, dtype=np.float64)
        served = np.array([p.served for p in problem.parameters], dtype=np.float64).reshape(-1, 2)
        self._low = np.minimum(served[:, 0], served[:, 0].astype(np.float32))
        self._high = np.maximum(served[:, 1], served[:, 1].astype(np.float32))
        self._names = np.array([constraint.name for constraint in problem.constraints], dtype=object)
        self._spent = _SETUP_SECONDS * self.values.operations

    @property
    def spent(self) -> float:
        """Seconds so far, counted and not timed."""
        return self._spent + self.values.spent

    @abstractmethod
    def search(self, points: Floats, room: Floats, thorough: bool = True) -> Found:
        """The best that can be found, whatever the ranges and the constraints on the parameters alone."""

    def screen(self, points: Floats) -> Solutions:
        """The answers that take no search. The others are `uncertain`."""
        status = np.full(len(points), Status.UNCERTAIN, dtype=np.int64)
        served = ((self._low <= points) & (points <= self._high)).all(axis=1)
        status[~served] = Status.OUT_OF_RANGE
        status[~np.isfinite(points).all(axis=1)] = Status.BAD_INPUT
        rows = np.flatnonzero(served)
        status[rows[~self.values.passes_gates(points[rows], LENIENCE)]] = Status.INFEASIBLE
        variables = np.tile(self.fallback, (len(points), 1))
        return Solutions(status, np.full(len(points), np.inf), variables, active=(None,) * len(points))

    def solve_batch(self, points: Floats, gated: bool = True, thorough: bool = True) -> Solutions:
        """Not `gated`, constraints on the parameters alone are dropped. Not `thorough`, one start will do."""
        screened = self.screen(points)
        status, cost, variables = screened.status, screened.cost, screened.variables
        open_ = (status == Status.UNCERTAIN) | ((status == Status.INFEASIBLE) & (not gated))
        # A plant just beyond the range is still controlled. Far beyond it, the search would only flounder.
        width = self._high - self._low
        near = ((self._low - width <= points) & (points <= self._high + width)).all(axis=1)
        active: list[tuple[str, ...] | None] = [None] * len(points)
        for chosen in (open_, (status == Status.OUT_OF_RANGE) & near):
            if not len(rows := np.flatnonzero(chosen)):
                continue
            with np.errstate(all="ignore"):
                room = np.zeros((len(rows), len(self._names)))
                found = self.search(points[rows], room, thorough and chosen is open_)
            status[rows] = np.where(open_[rows], found.status, status[rows])
            offered = np.isfinite(found.variables).all(axis=1)
            rows = rows[offered]
            variables[rows] = found.variables[offered] + 0.0
            cost[rows] = self.values.cost(points[rows], variables[rows])
            for row, flags in zip(rows, () if found.active is None else found.active[offered], strict=False):
                active[row] = tuple(self._names[flags])
        return Solutions(status, cost, variables, active=tuple(active))


class ContinuousReference(ScreenedReference):
    """One that can descend from a given point."""

    cost_noise: float
    """Costs that differ by less cannot be told apart by its solver."""

    @abstractmethod
    def lowest_within(self, point: Floats, centre: Floats, radius: Floats, room: Floats) -> Floats | None:
        """A local minimum in the box of this radius, reached from its centre, if it finds one."""
