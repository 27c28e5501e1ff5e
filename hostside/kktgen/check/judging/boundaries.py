"""Telling an answer that is right for a problem one rounding away from one that is wrong."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from kktgen.check import sampling
from kktgen.check.judging.evaluation import UNIT_ROUNDOFF, Functions
from kktgen.check.judging.ties import Flags
from kktgen.results import Floats, Solutions, Status

BOUNDARY_ROUNDINGS = 16
"""A status may differ this many float32 roundings from a boundary: a short sum of rounded terms."""

KEPT_ROUNDINGS = 4
"""A point that breaks no constraint by more shows that only rounding made its problem infeasible."""

EXACT_SHARE = 0.005
"""The reference's own error breaks no constraint by this share of a float32 rounding."""


class Boundaries:
    """`solve` is the reference, and `step` gives the tolerance around optimizers.

    `floors` has a violation of each constraint that is too small to count.
    """

    def __init__(
        self,
        functions: Functions,
        solve: Callable[[Floats], Solutions],
        step: Callable[[Floats], Floats],
        floors: Floats,
    ) -> None:
        self._floors = floors
        self._functions, self._solve, self._step = functions, solve, step
        low, high = sampling.bounds(functions.problem)
        if len(low) <= 5:
            signs = np.array(list(itertools.product((-1, 1), repeat=len(low))))
        else:
            signs = np.random.default_rng(0).choice((-1, 1), (32, len(low)))
        self._reach = BOUNDARY_ROUNDINGS * UNIT_ROUNDOFF * np.maximum(np.abs(low), np.abs(high))
        self._nudges = np.concatenate([signs, np.eye(len(low)), -np.eye(len(low))]) * self._reach

    def explain(self, points: Floats, got: Solutions, want: Solutions) -> Flags:
        """For answers that differ from the reference's, in the status or in the optimizer."""
        claimed, solved = got.status == Status.OPTIMAL, want.status == Status.OPTIMAL
        keeps = claimed & self._keeps(points, got, KEPT_ROUNDINGS)
        # The reference serves a problem that only rounding has made infeasible. A target need not, and the
        # points that it forgives need not be the same.
        forgiven = solved & ~self._keeps(points, want, EXACT_SHARE, self._floors)
        explained = forgiven & (keeps | (got.status == Status.INFEASIBLE))
        rows = np.flatnonzero(~explained & (got.status != want.status))
        explained[rows] = self._nudged(points[rows], got[rows], keeps[rows])
        rows = np.flatnonzero(~explained & claimed & solved & (got.cost < want.cost))
        explained[rows] = self._zeroed(points[rows], got[rows])
        return explained

    def _keeps(
        self, points: Floats, answers: Solutions, roundings: float, floors: Floats | float = 0.0
    ) -> Flags:
        broken = self._functions.violations(self._functions.values(points, answers.variables))
        allowed = roundings * self._functions.rounding(points, answers.variables)[:, 1:]
        return np.asarray((broken <= allowed + floors).all(axis=1))

    def _zeroed(self, points: Floats, got: Solutions) -> Flags:
        """Constraints that coincide but for a parameter that is lost in rounding allow a cheaper point."""
        near = self._solve(np.where(np.abs(points) <= self._reach, 0.0, points))
        same = np.abs(near.variables - got.variables).max(axis=1) <= self._step(near.variables)
        return same & (near.status == Status.OPTIMAL)

    def _nudged(self, points: Floats, got: Solutions, keeps: Flags) -> Flags:
        """Whether the reference gives each answer at parameters within float32 rounding of the point."""
        agreed = np.zeros(len(points), dtype=bool)
        for nudge in self._nudges if points.shape[1] else ():
            rows = np.flatnonzero(~agreed)
            if not len(rows):
                break
            near = self._solve(points[rows] + nudge)
            same = near.status == got.status[rows]
            # A constraint may lose its hold on the variables at the boundary, and the optimizer then jumps.
            agreed[rows] = same & ((near.status != Status.OPTIMAL) | keeps[rows])
            if not (solved := same & ~agreed[rows]).any():
                continue
            # Where the feasible set shrinks to a point, the optimizer moves as the root of the nudge:
            # from the boundary to one nudge is no farther than from one nudge to five.
            rows, best = rows[solved], near.variables[solved]
            far = self._solve(points[rows] + 5 * nudge)
            drift = np.where(far.status == Status.OPTIMAL, np.abs(far.variables - best).max(axis=1), 0.0)
            agreed[rows] = np.abs(got.variables[rows] - best).max(axis=1) <= self._step(best) + drift
        return agreed
