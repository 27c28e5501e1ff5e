"""The one judge of a target's answers against the reference's, for sweeps, closed loops and replays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from kktgen.check import sampling
from kktgen.check.batches import LARGEST_BATCH, joined
from kktgen.check.judging.boundaries import BOUNDARY_ROUNDINGS, Boundaries
from kktgen.check.judging.evaluation import UNIT_ROUNDOFF, Functions
from kktgen.check.judging.ties import Flags, real_ties
from kktgen.problem import Problem
from kktgen.reference import Reference
from kktgen.results import Floats, Ints, Solutions, Status

TOLERANCE = 1e-4
"""The optimizer may be off by this share of its size, or of the typical size if that is larger."""

CONSTRAINT_SHARE = 0.2
"""A constraint may be violated by this share of what a move of the tolerance explains."""

COST_FLOOR = 1e-2
"""Near zero, a cost is held to the tolerance times this, or times this share of a small typical cost."""

NEGLIGIBLE = 1e-9
"""An optimizer this much smaller than the largest is a zero with float64 noise, and sets no size."""

RESOLUTION = 1e-10
"""A cost or a constraint is resolved to this share of its swing: the median change in it when each variable
in turn leaves its optimum by its own size. Float32 rounding is coarser, unless all terms are near zero."""

EXACT_WORK = 30_000
"""What the reference's exact route may be asked for in a check that is meant to be quick."""

SIZE_SAMPLE = 255
"""Points of the range over which typical sizes are taken, so that no run changes its own tolerance."""


class Verdict(IntEnum):
    RIGHT = 0
    TIE = 1
    """Right, with another global minimizer than the reference's."""
    BOUNDARY = 2
    """The reference gives this answer at parameters within float32 rounding of these."""
    UNCERTAIN = 3
    """The target said `uncertain`."""
    UNJUDGED = 4
    """The reference said `uncertain`, and nothing shows the target's answer to be wrong."""
    WRONG = 5


class Fault(IntEnum):
    NONE = 0
    NOT_FINITE = 1
    STATUS = 2
    FALLBACK = 3
    CONSTRAINT = 4
    OPTIMIZER = 5
    COST = 6
    REPORTED_COST = 7


class Solver(Protocol):
    def solve_batch(self, points: Floats) -> Solutions: ...


@dataclass(frozen=True)
class Judgement:
    """A verdict for each point."""

    points: Floats
    answers: Solutions
    expected: Solutions
    verdict: Ints
    fault: Ints
    error: Floats
    """The optimizer's distance from the reference's, as a share of its size. NaN where none applies."""

    def count(self, verdict: Verdict) -> int:
        return int(np.count_nonzero(self.verdict == verdict))

    def rows(self, verdict: Verdict) -> list[int]:
        return np.flatnonzero(self.verdict == verdict).tolist()

    @property
    def worst_error(self) -> float:
        return float(np.nanmax(self.error, initial=0.0))


def _listed(values: Iterable[float]) -> str:
    return "(" + ", ".join(f"{value:.8g}" for value in values) + ")"


def _typical(sizes: Floats) -> float:
    """The median size. Where most are zero, the median of the others, but no more than 1."""
    real = sizes > max(NEGLIGIBLE * sizes.max(initial=0.0), np.finfo(float).eps)
    if not real.any():
        return 1.0
    if 2 * real.sum() >= len(sizes):
        return float(np.median(sizes))
    return min(1.0, float(np.median(sizes[real])))


class Judge:
    """Holds answers to one problem against the reference."""

    def __init__(self, problem: Problem, reference: Solver | None = None) -> None:
        self.problem = problem
        self.reference = reference or Reference(problem)
        self._functions = Functions(problem)
        self._fallback = np.array(problem.fallback, dtype=np.float64)

        low, high = sampling.bounds(problem)
        points = sampling.low_discrepancy(low, high, self.affordable(4 * SIZE_SAMPLE) // 4 if len(low) else 1)
        sample = self.reference.solve_batch(points)
        optimal = sample.status == Status.OPTIMAL
        sizes = np.abs(sample.variables[optimal])
        self.typical_size = _typical(sizes.max(axis=1))
        self._cost_floor = COST_FLOOR * min(1.0, _typical(np.abs(sample.cost[optimal])))
        scale = sizes.max(axis=0, initial=0.0)
        self._scale = np.where(scale > NEGLIGIBLE * self.typical_size, scale, self.typical_size)
        moves = np.tile(np.minimum(self._scale, self.typical_size), (len(sizes), 1))
        swings = self._functions.sensitivity(points[optimal], sample.variables[optimal], moves)
        self._floors = RESOLUTION * np.median(swings, axis=0) if len(swings) else np.zeros(swings.shape[1])
        self._boundaries = Boundaries(self._functions, self.expected, self._step, self._floors[1:])

    def affordable(self, count: int) -> int:
        """Fewer points where the reference needs its exact route for most of them, but at least 100."""
        work = self.reference.exact_work if isinstance(self.reference, Reference) else 0.0
        return count if count * work <= EXACT_WORK else max(100, int(EXACT_WORK / work))

    def expected(self, points: Floats) -> Solutions:
        """The reference's answers, in batches of bounded size."""
        if not len(points):
            return Solutions(np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, len(self._fallback))))
        starts = range(0, len(points), LARGEST_BATCH)
        return joined([self.reference.solve_batch(points[start : start + LARGEST_BATCH]) for start in starts])

    def judge(self, points: Floats, answers: Solutions, expected: Solutions | None = None) -> Judgement:
        """`points` are the parameters exactly as the target received them."""
        if expected is None:
            expected = self.expected(points)
        with np.errstate(all="ignore"):
            return self._judge(points, answers, expected)

    def explain(self, judgement: Judgement, row: int) -> str:
        """What is wrong with one answer."""
        got, want, fault = judgement.answers[row], judgement.expected[row], judgement.fault[row]
        if fault == Fault.NOT_FINITE:
            return f"the variables {_listed(got.variables)} are not finite"
        if fault == Fault.STATUS:
            return f"status {got.status}, expected {want.status}"
        if fault == Fault.FALLBACK:
            return (
                f"{got.status} with {_listed(got.variables)}, expected the fallback {_listed(self._fallback)}"
            )
        with np.errstate(all="ignore"):
            point, offered = judgement.points[[row]], judgement.answers.variables[[row]]
            values = self._functions.values(point, offered)
            allowed, _ = self._slack(point, offered, self._step(judgement.expected.variables[[row]]), values)
        cost, violations = values[0, 0], self._functions.violations(values)[0]
        if fault == Fault.CONSTRAINT:
            index = int(np.argmax(~(violations <= allowed[0])))
            name = self.problem.constraints[index].name
            return f"{_listed(got.variables)} violates {name} by {violations[index]:.3g}"
        if fault == Fault.REPORTED_COST:
            return f"reported cost {got.cost:.8g}, true cost {cost:.8g}"
        return (
            f"optimizer {_listed(got.variables)} with cost {cost:.9g}, "
            f"expected {_listed(want.variables)} with cost {want.cost:.9g}"
        )

    def _step(self, best: Floats) -> Floats:
        return TOLERANCE * np.maximum(self.typical_size, np.abs(best).max(axis=1))

    def _slack(self, points: Floats, at: Floats, step: Floats, values: Floats) -> tuple[Floats, Floats]:
        """What each constraint, and the cost, may be off by."""
        explained = self._functions.sensitivity(points, at, step)
        rounding = self._functions.rounding(points, at)
        floor = np.clip(2 * rounding[:, 0], TOLERANCE * self._cost_floor, TOLERANCE * COST_FLOOR)
        return (
            np.maximum(
                CONSTRAINT_SHARE * explained[:, 1:], BOUNDARY_ROUNDINGS * rounding[:, 1:] + self._floors[1:]
            ),
            explained[:, 0] + TOLERANCE * np.abs(values[:, 0]) + floor,
        )

    def _judge(self, points: Floats, got: Solutions, want: Solutions) -> Judgement:
        verdict = np.full(len(points), Verdict.RIGHT, dtype=np.int64)
        fault = np.full(len(points), Fault.NONE, dtype=np.int64)

        def blame(rows: Flags, cause: Fault) -> None:
            fault[rows & (fault == Fault.NONE)] = cause

        claimed, unjudged = got.status == Status.OPTIMAL, want.status == Status.UNCERTAIN
        compared = claimed & (want.status == Status.OPTIMAL)
        verdict[unjudged] = Verdict.UNJUDGED
        verdict[got.status == Status.UNCERTAIN] = Verdict.UNCERTAIN
        blame(np.asarray(~np.isfinite(got.variables).all(axis=1)), Fault.NOT_FINITE)

        def excuse(rows: Flags) -> None:
            doubted = np.flatnonzero(rows & (verdict == Verdict.RIGHT))
            if len(doubted):
                explained = self._boundaries.explain(points[doubted], got[doubted], want[doubted])
                verdict[doubted[explained]] = Verdict.BOUNDARY

        excuse(got.status != want.status)
        blame((got.status != want.status) & (verdict == Verdict.RIGHT), Fault.STATUS)
        on_fallback = np.isclose(got.variables, self._fallback, rtol=2 * UNIT_ROUNDOFF, atol=0).all(axis=1)
        blame(np.isin(got.status, (Status.INFEASIBLE, Status.BAD_INPUT)) & ~on_fallback, Fault.FALLBACK)

        # Whatever the reference says, an `optimal` answer must be feasible and state its true cost.
        step = self._step(np.where(compared[:, None], want.variables, got.variables))
        values = self._functions.values(points, got.variables)
        allowed, cost_slack = self._slack(points, got.variables, step, values)
        blame(claimed & ~(self._functions.violations(values) <= allowed).all(axis=1), Fault.CONSTRAINT)

        distance = np.abs(got.variables - want.variables).max(axis=1)
        moved = np.flatnonzero(compared & (distance > step) & (fault == Fault.NONE))
        if len(moved):
            arguments = points[moved], got.variables[moved], want.variables[moved], step[moved]
            verdict[moved[real_ties(self._functions, *arguments, self._scale, self._floors)]] = Verdict.TIE
            excuse(compared & (distance > step) & (fault == Fault.NONE))
        blame(compared & (distance > step) & (verdict == Verdict.RIGHT), Fault.OPTIMIZER)

        # Even an uncertain reference refutes an answer, if its best point is feasible and cheaper.
        rival = self._functions.values(points, want.variables)
        refutes = (compared & (verdict != Verdict.BOUNDARY)) | (
            claimed & unjudged & (self._functions.violations(rival) <= 0).all(axis=1)
        )
        blame(refutes & (values[:, 0] - rival[:, 0] > cost_slack), Fault.COST)
        blame(claimed & ~(np.abs(got.cost - values[:, 0]) <= cost_slack), Fault.REPORTED_COST)

        error = np.where(compared & (verdict == Verdict.RIGHT), TOLERANCE * distance / step, np.nan)
        verdict[fault != Fault.NONE] = Verdict.WRONG
        return Judgement(points, got, want, verdict, fault, error)
