"""What the judge can say of an answer, and a batch of answers on its way to that."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from kktgen.check.judging.yardstick import Yardstick
from kktgen.results import Floats, Ints, Solutions, Status

Flags = NDArray[np.bool_]


class Verdict(IntEnum):
    RIGHT = 0
    TIE = 1
    """Right, with another global minimizer than the reference's."""
    BOUNDARY = 2
    """Right for a problem within float32 rounding of this one."""
    UNCERTAIN = 3
    """The target said `uncertain`."""
    UNJUDGED = 4
    """The reference said `uncertain`, and nothing shows the target's answer to be wrong."""
    WRONG = 5
    DEARER = 6
    """Rightly `local`, and the reference knows a cheaper minimum."""
    UNSOLVED = 7
    """Neither the target nor the reference found a feasible point, or a proof that there is none."""
    UNBEATEN = 8
    """The reference went through only the most promising sequences of listed values, and none is cheaper."""


class Fault(IntEnum):
    NONE = 0
    NOT_FINITE = 1
    STATUS = 2
    FALLBACK = 3
    CONSTRAINT = 4
    OPTIMIZER = 5
    COST = 6
    REPORTED_COST = 7
    BOUNDS = 8
    NO_MINIMUM = 9


@dataclass(frozen=True)
class Judgement:
    """A verdict for each point."""

    points: Floats
    answers: Solutions
    expected: Solutions
    verdict: Ints
    fault: Ints
    error: Floats
    """The distance from the minimizer that it stands for, as a share of its size. NaN where none applies."""

    def count(self, verdict: Verdict) -> int:
        return int(np.count_nonzero(self.verdict == verdict))

    def rows(self, verdict: Verdict) -> list[int]:
        return np.flatnonzero(self.verdict == verdict).tolist()

    @property
    def worst_error(self) -> float:
        return float(np.nanmax(self.error, initial=0.0))


class Hearing:
    """A batch of answers with their measures. Each is right until it is excused or blamed."""

    def __init__(self, yardstick: Yardstick, points: Floats, got: Solutions, want: Solutions) -> None:
        self.points, self.got, self.want, self._tolerance = points, got, want, yardstick.tolerance
        self.verdict = np.where(got.status == Status.UNCERTAIN, Verdict.UNCERTAIN, Verdict.RIGHT).astype(
            np.int64
        )
        self.fault = np.full(len(points), Fault.NONE, dtype=np.int64)
        self.step = yardstick.step(np.where(want.answered[:, None], want.variables, got.variables))
        self.distance = np.where(want.answered, np.abs(got.variables - want.variables).max(axis=1), np.nan)
        self.values = yardstick.functions.values(points, got.variables)
        self.violations = yardstick.functions.violations(self.values)
        slacks = yardstick.slack(points, got.variables, self.step, self.values[:, 0])
        self.allowed, self.cost_slack, self.reported_slack = slacks
        self.true_cost = self.values[:, 0] + yardstick.functions.offset(points)
        self.rival = yardstick.functions.values(points, want.variables)
        """The values at the reference's point."""
        self.to_beat = np.where(np.isfinite(want.cost), self.rival[:, 0], np.inf)

    @property
    def open(self) -> Flags:
        return np.asarray((self.verdict == Verdict.RIGHT) & (self.fault == Fault.NONE))

    def blame(self, rows: Flags | Ints | int, cause: Fault) -> None:
        """The first fault of an answer is the one that is named."""
        self.fault[rows] = np.where(self.fault[rows] == Fault.NONE, cause, self.fault[rows])

    def closed(self) -> Judgement:
        measured = self.got.answered & np.isin(self.verdict, (Verdict.RIGHT, Verdict.DEARER))
        error = np.where(measured, self._tolerance * self.distance / self.step, np.nan)
        verdict = np.where(self.fault == Fault.NONE, self.verdict, Verdict.WRONG)
        return Judgement(self.points, self.got, self.want, verdict, self.fault, error)
