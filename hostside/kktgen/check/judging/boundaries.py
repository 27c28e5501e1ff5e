"""Telling an answer that is right for a problem one rounding away from one that is wrong."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from kktgen.check import sampling
from kktgen.check.judging.evaluation import UNIT_ROUNDOFF
from kktgen.check.judging.ties import is_stationary
from kktgen.check.judging.verdicts import Flags
from kktgen.check.judging.yardstick import BOUNDARY_ROUNDINGS, Yardstick
from kktgen.results import Floats, Solutions, Status

KEPT_ROUNDINGS = 4
"""A point that breaks no constraint by more shows that only rounding made its problem infeasible."""

EXACT_SHARE = 0.005
"""The reference's own error breaks no constraint by this share of a float32 rounding."""


class Boundaries:
    """`solve(points, gated)` is the reference. Not `gated`, it drops constraints on the parameters alone."""

    def __init__(self, yardstick: Yardstick, solve: Callable[[Floats, bool], Solutions]) -> None:
        self._yardstick, self._functions, self._solve = yardstick, yardstick.functions, solve
        low, high = sampling.bounds(self._functions.problem)
        if len(low) <= 5:
            signs = np.array(list(itertools.product((-1, 1), repeat=len(low))))
        else:
            signs = np.random.default_rng(0).choice((-1, 1), (32, len(low)))
        self._reach = BOUNDARY_ROUNDINGS * UNIT_ROUNDOFF * np.maximum(np.abs(low), np.abs(high))
        nudges = np.concatenate([signs, np.eye(len(low)), -np.eye(len(low))]) * self._reach
        self._nudges = list(nudges) if len(low) else []

    def explain(self, points: Floats, got: Solutions, want: Solutions) -> Flags:
        """For answers that differ from the reference's, in the status or in the optimizer."""
        claimed, solved = got.status == Status.OPTIMAL, want.status == Status.OPTIMAL
        # The reference serves a problem that only rounding has made infeasible. A target need not, and the
        # points that it forgives need not be the same. But a state that rides its limit must be served.
        strained = solved & ~self._keeps(points, want, EXACT_SHARE, self._yardstick.floors[1:])
        denied = solved & (got.status == Status.INFEASIBLE)
        explained = denied & (strained | ~self._yardstick.is_promised(points))
        for chosen, gated in ((denied & ~explained, False), (~claimed & ~denied, True)):
            rows = np.flatnonzero(chosen)
            explained[rows] = self._same_status_nearby(points[rows], got[rows], gated)
        rows = np.flatnonzero(claimed & (strained | ~solved))
        explained[rows] = self._optimal_nearby(points[rows], got[rows])
        rows = np.flatnonzero(~explained & claimed & solved & (got.cost < want.cost))
        explained[rows] = self._zeroed(points[rows], got[rows])
        return explained

    def _keeps(
        self, points: Floats, answers: Solutions, roundings: float, floors: Floats | float = 0.0
    ) -> Flags:
        """Whether the constraints that hold a variable are met to so many roundings."""
        broken = self._functions.violations(self._functions.values(points, answers.variables))
        allowed = roundings * self._functions.rounding(points, answers.variables)[:, 1:]
        return np.asarray(((broken <= allowed + floors) | self._functions.gate).all(axis=1))

    def _zeroed(self, points: Floats, got: Solutions) -> Flags:
        """Constraints that coincide but for a parameter that is lost in rounding allow a cheaper point."""
        near = self._solve(np.where(np.abs(points) <= self._reach, 0.0, points), True)
        same = np.abs(near.variables - got.variables).max(axis=1) <= self._yardstick.step(near.variables)
        return same & (near.status == Status.OPTIMAL)

    def _same_status_nearby(self, points: Floats, got: Solutions, gated: bool) -> Flags:
        agreed = np.zeros(len(points), dtype=bool)
        for nudge in self._nudges:
            if not len(rows := np.flatnonzero(~agreed)):
                break
            agreed[rows] = self._solve(points[rows] + nudge, gated).status == got.status[rows]
        return agreed

    def _optimal_nearby(self, points: Floats, got: Solutions) -> Flags:
        """Whether each answer is a minimizer at parameters within float32 rounding of the point."""
        agreed, yardstick = np.zeros(len(points), dtype=bool), self._yardstick
        if not len(points):
            return agreed
        # A constraint may lose its hold on the variables at the boundary, and the optimizer then jumps.
        settled = self._keeps(points, got, KEPT_ROUNDINGS) & is_stationary(yardstick, points, got.variables)
        for nudge in [np.zeros(points.shape[1]), *self._nudges]:
            rows = np.flatnonzero(~agreed)
            near = self._solve(points[rows] + nudge, True)
            solved = near.status == Status.OPTIMAL
            rows, best = rows[solved], near.variables[solved]
            at, offered = points[rows] + nudge, got.variables[rows]
            # Where the feasible set shrinks to a point, the optimizer moves as the root of the nudge:
            # from the boundary to one nudge is no farther than from one nudge to five.
            far = self._solve(at + 4 * nudge, True)
            drift = np.where((far.status == Status.OPTIMAL)[:, None], far.variables - best, 0.0)
            step = yardstick.step(best)
            close = np.abs(offered - best).max(axis=1) <= step + np.abs(drift).max(axis=1)
            cost, lowest = (self._functions.values(at, x)[:, 0] for x in (offered, best))
            moves = yardstick.moves(offered, step) + np.abs(drift)
            slack = self._functions.sensitivity(at, offered, moves)[:, 0] + yardstick.floors[0]
            slack += 2 * self._functions.rounding(at, best)[:, 0]
            agreed[rows] = (close | settled[rows]) & (cost - lowest <= slack)
            if agreed.all():
                break
        return agreed
