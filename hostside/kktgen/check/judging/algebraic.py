"""Answers against a reference that knows every global minimum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktgen.check.judging.boundaries import Boundaries
from kktgen.check.judging.ties import real_ties
from kktgen.check.judging.verdicts import Fault, Flags, Hearing, Verdict
from kktgen.check.judging.yardstick import Yardstick
from kktgen.results import Floats, Solutions, Status


class AlgebraicRules:
    def __init__(self, yardstick: Yardstick, solve: Callable[[Floats, bool], Solutions]) -> None:
        self._yardstick, self._boundaries = yardstick, Boundaries(yardstick, solve)

    def statuses(self, hearing: Hearing) -> None:
        got, want = hearing.got.status, hearing.want.status
        hearing.blame(got == Status.LOCAL, Fault.STATUS)
        unjudged = hearing.open & (want == Status.UNCERTAIN)
        hearing.verdict[unjudged] = Verdict.UNJUDGED
        # An uncertain reference still knows the range, and may have a feasible point.
        hearing.blame(unjudged & np.isin(got, (Status.OUT_OF_RANGE, Status.BAD_INPUT)), Fault.STATUS)
        hearing.blame(unjudged & (got == Status.INFEASIBLE) & self._has_rival(hearing), Fault.STATUS)
        self._excuse_or_blame(hearing, got != want, Fault.STATUS)

    def optimizers(self, hearing: Hearing) -> None:
        points, got, want, step = hearing.points, hearing.got, hearing.want, hearing.step
        compared = got.answered & want.answered
        moved = compared & (hearing.distance > step)
        if len(rows := np.flatnonzero(moved & hearing.open)):
            tied = real_ties(
                self._yardstick, points[rows], got.variables[rows], want.variables[rows], step[rows]
            )
            hearing.verdict[rows[tied]] = Verdict.TIE
            self._excuse_or_blame(hearing, moved, Fault.OPTIMIZER)
        # An excuse has held the cost against that of its own neighbouring problem.
        refutes = compared | (got.answered & (want.status == Status.UNCERTAIN) & self._has_rival(hearing))
        dearer = hearing.values[:, 0] - hearing.rival[:, 0] > hearing.cost_slack
        hearing.blame(refutes & dearer & (hearing.verdict != Verdict.BOUNDARY), Fault.COST)

    def _has_rival(self, hearing: Hearing) -> Flags:
        """Whether the reference's point is feasible."""
        return np.asarray((self._yardstick.functions.violations(hearing.rival) <= 0).all(axis=1))

    def _excuse_or_blame(self, hearing: Hearing, doubted: Flags, cause: Fault) -> None:
        if len(rows := np.flatnonzero(doubted & hearing.open)):
            explained = self._boundaries.explain(hearing.points[rows], hearing.got[rows], hearing.want[rows])
            hearing.verdict[rows[explained]] = Verdict.BOUNDARY
            hearing.blame(rows[~explained], cause)
