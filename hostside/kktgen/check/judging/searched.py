"""Answers against a reference that searches: its feasible point refutes, and a better answer is no fault."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from kktgen.check import sampling
from kktgen.check.judging.evaluation import UNIT_ROUNDOFF
from kktgen.check.judging.ties import FLAT
from kktgen.check.judging.verdicts import Fault, Hearing, Verdict
from kktgen.check.judging.yardstick import BOUNDARY_ROUNDINGS, Yardstick
from kktgen.reference.listed import ListedReference
from kktgen.reference.screened import ContinuousReference, ScreenedReference
from kktgen.results import Floats, Status

TIED_ROUNDINGS = 4
"""Two minima tie within so many bounds on the float32 rounding of a cost: each has one, and a margin."""

WIDE_BOX = 10
"""A local minimum is sought within this many tolerances of an answer."""

_Reference = TypeVar("_Reference", bound=ScreenedReference)


class SearchRules(ABC, Generic[_Reference]):
    def __init__(self, yardstick: Yardstick, reference: _Reference) -> None:
        self._yardstick, self._functions, self._reference = yardstick, yardstick.functions, reference
        problem = reference.problem
        self._ends = np.array(sampling.bounds(problem, served=True))
        self._moving = np.array(
            [not c.expr.symbols <= set(problem.variables) for c in problem.constraints], dtype=bool
        )
        """The constraints that a rounding of the parameters moves."""

    def statuses(self, hearing: Hearing) -> None:
        points, got, want = hearing.points, hearing.got.status, hearing.want.status
        offered = np.isfinite(hearing.want.cost)
        if self._reference.is_global:
            hearing.blame(got == Status.LOCAL, Fault.STATUS)
        refusals = (Status.OUT_OF_RANGE, Status.BAD_INPUT)
        disputed = hearing.open & (got != want) & (np.isin(got, refusals) | np.isin(want, refusals))
        reach = BOUNDARY_ROUNDINGS * UNIT_ROUNDOFF * np.abs(self._ends).max(axis=0)
        beyond = np.maximum(self._ends[0] - points, points - self._ends[1])
        edge = (beyond <= reach).all(axis=1) & (beyond >= -reach).any(axis=1) & (got != Status.BAD_INPUT)
        hearing.blame(disputed & ~edge, Fault.STATUS)

        denied = np.flatnonzero(hearing.open & (got == Status.INFEASIBLE) & offered)
        hearing.verdict[disputed | (hearing.got.answered & (want == Status.INFEASIBLE))] = Verdict.BOUNDARY
        hearing.verdict[denied] = Verdict.BOUNDARY
        # The status may be that of either side only where a rounding would leave no feasible point.
        denied = denied[self._yardstick.is_promised(points[denied])]
        room = np.where(
            self._functions.equality, 0.0, -self._margins(points[denied], hearing.want.variables[denied])
        )
        kept = self._reference.search(points[denied], room).variables
        hearing.blame(denied[np.isfinite(kept).all(axis=1)], Fault.STATUS)

        lost = (want == Status.UNCERTAIN) & ~offered
        if self._reference.is_global:
            hearing.verdict[lost & (got == Status.INFEASIBLE)] = Verdict.UNJUDGED
        else:
            for row in np.flatnonzero(lost & (got == Status.UNCERTAIN)).tolist():
                if not self._leads_to_a_feasible_point(hearing, row):
                    hearing.verdict[row] = Verdict.UNSOLVED

    def _leads_to_a_feasible_point(self, hearing: Hearing, row: int) -> bool:
        return not (hearing.violations[row] > hearing.allowed[row]).any()

    @abstractmethod
    def optimizers(self, hearing: Hearing) -> None:
        """Judge the answers that are feasible, and not excused or blamed for their status."""

    def _margins(self, points: Floats, variables: Floats) -> Floats:
        """How far rounding may move each constraint."""
        return BOUNDARY_ROUNDINGS * self._yardstick.rounding(points, variables)[:, 1:] * self._moving

    def _ties(self, hearing: Hearing) -> Floats:
        rounding = self._yardstick.rounding(hearing.points, hearing.got.variables)[:, 0]
        return TIED_ROUNDINGS * rounding + self._yardstick.floors[0]


class MinimumRules(SearchRules[ContinuousReference]):
    """`local` must be beside a local minimum, and `optimal` beside one that nothing beats."""

    def optimizers(self, hearing: Hearing) -> None:
        got = hearing.got
        claimed = got.answered & (hearing.fault == Fault.NONE)
        dearer = hearing.values[:, 0] - hearing.to_beat > hearing.cost_slack
        rows = np.flatnonzero(claimed & (dearer | ~(hearing.distance <= hearing.step)))
        if not len(rows):
            return
        ties, margins = self._ties(hearing), self._margins(hearing.points, got.variables)
        for row in rows.tolist():
            self._judge(hearing, row, ties[row], margins[row])

    def _leads_to_a_feasible_point(self, hearing: Hearing, row: int) -> bool:
        """Just beyond the edge of the feasible parameters, a point can meet the limits to the tolerance."""
        if not super()._leads_to_a_feasible_point(hearing, row):
            return False
        point, offered, broken = hearing.points[row], hearing.got.variables[row], hearing.violations[row]
        if (broken <= 0).all():
            return True
        radius = np.full_like(offered, WIDE_BOX * hearing.step[row])
        return self._reference.lowest_within(point, offered, radius, np.zeros_like(broken)) is not None

    def _judge(self, hearing: Hearing, row: int, tie: float, margins: Floats) -> None:
        point, offered, step = hearing.points[row], hearing.got.variables[row], hearing.step[row]
        rival, rows = hearing.to_beat[row], hearing.values[row, 1:]
        settled, minimum = self._minimum_beside(point, offered, step, np.zeros_like(margins))
        # Where limits nearly close, a rounding of them moves the minimum far, or leaves none. The answer
        # may then be that of the problem whose limits pass through it.
        room = np.where(
            (np.abs(rows) <= margins) | ((minimum is None) & (hearing.violations[row] > 0)), rows, 0.0
        )
        if not settled and room.any():
            settled, moved = self._minimum_beside(point, offered, step, room)
            if settled:
                hearing.verdict[row], tie = Verdict.BOUNDARY, tie + hearing.cost_slack[row]
            minimum = moved if settled or minimum is None else minimum
        if minimum is None:
            hearing.verdict[row], excess = Verdict.UNJUDGED, hearing.values[row, 0] - rival
            tie += hearing.cost_slack[row]
        else:
            lowest = self._cost(point, minimum)
            excess = lowest - rival
            if hearing.values[row, 0] - lowest > hearing.cost_slack[row]:
                settled = False
            hearing.distance[row] = np.abs(minimum - offered).max()
            if not settled:
                hearing.blame(row, Fault.NO_MINIMUM)
            elif hearing.verdict[row] == Verdict.RIGHT and (
                abs(excess) <= tie or hearing.distance[row] > step
            ):
                hearing.verdict[row] = Verdict.TIE
        if excess > tie and hearing.got.status[row] == Status.OPTIMAL:
            hearing.blame(row, Fault.COST)
        elif excess > tie and hearing.verdict[row] in (Verdict.RIGHT, Verdict.TIE):
            hearing.distance[row] = np.nan if hearing.verdict[row] == Verdict.TIE else hearing.distance[row]
            hearing.verdict[row] = Verdict.DEARER

    def _cost(self, point: Floats, variables: Floats) -> float:
        return float(self._functions.values(point[None], variables[None])[0, 0])

    def _minimum_beside(
        self, point: Floats, offered: Floats, step: float, room: Floats
    ) -> tuple[bool, Floats | None]:
        """Whether the cost can fall no further than it can within the tolerance, and the lowest point found.

        So a flat minimum passes, and a saddle or a slope does not.
        """
        radius = self._yardstick.moves(offered[None], np.array([step]))[0]
        wide = self._reference.lowest_within(point, offered, np.full_like(radius, WIDE_BOX * step), room)
        if wide is None or np.abs(wide - offered).max() <= step:
            return wide is not None, wide
        if (close := self._reference.lowest_within(point, offered, np.full_like(radius, step), room)) is None:
            return False, wide
        # A variable that stays on its limit explains nothing, however steep its price.
        way = np.minimum(np.abs(wide - close), WIDE_BOX * radius)
        level = FLAT * self._functions.sensitivity(point[None], offered[None], way[None])[0, 0]
        lowest = self._cost(point, wide)
        noise = self._reference.cost_noise + 1e-7 * UNIT_ROUNDOFF * abs(lowest)
        return self._cost(point, close) - lowest <= level + noise, wide


class SequenceRules(SearchRules[ListedReference]):
    """`optimal` must be a sequence of the listed values that no other beats by more than a rounding."""

    def optimizers(self, hearing: Hearing) -> None:
        points, got, want = hearing.points, hearing.got, hearing.want
        for column, choices in zip(got.variables.T, self._reference.choices, strict=False):
            listed = np.isclose(column[:, None], choices, rtol=2 * UNIT_ROUNDOFF, atol=0).any(axis=1)
            hearing.blame(got.answered & ~listed, Fault.BOUNDS)
        claimed = got.answered & (hearing.fault == Fault.NONE)
        if not claimed.any():
            return
        count, slacks = len(self._reference.choices), len(self._reference.problem.slacks)
        exact = np.column_stack(
            [got.variables[:, :count], self._reference.slacks(points, got.variables[:, :count])]
        )
        hearing.blame(claimed & (np.abs(got.variables - exact).max(axis=1) > hearing.step), Fault.NO_MINIMUM)
        # Sequences are compared by their cost in float32, each term of which may add a rounding.
        ties = self._ties(hearing) + (count + slacks) * UNIT_ROUNDOFF * np.abs(hearing.values[:, 0])
        cost = self._functions.values(points, exact)[:, 0]
        excess = cost - hearing.to_beat
        other = claimed & ~np.isclose(exact, want.variables, rtol=2 * UNIT_ROUNDOFF, atol=0)[:, :count].all(
            axis=1
        )
        hearing.verdict[other & hearing.open] = np.where(excess < -ties, Verdict.BOUNDARY, Verdict.TIE)[
            other & hearing.open
        ]
        unbeaten = claimed & (want.status == Status.UNCERTAIN) & (excess <= ties)
        hearing.verdict[unbeaten], hearing.distance[unbeaten] = Verdict.UNBEATEN, np.nan
        # A dearer one is excused where a rounding of the limits rules out all that are cheaper.
        rows = np.flatnonzero(other & (excess > ties))
        tightest = -self._margins(points[rows], got.variables[rows]) * ~self._functions.equality
        room = np.where(self._reference.soft, 0.0, np.maximum(tightest, hearing.violations[rows]))
        kept = self._reference.search(points[rows], room).variables
        excused = cost[rows] - self._functions.values(points[rows], kept)[:, 0] <= ties[rows]
        hearing.verdict[rows[excused]] = Verdict.BOUNDARY
        hearing.blame(rows[~excused], Fault.OPTIMIZER)
