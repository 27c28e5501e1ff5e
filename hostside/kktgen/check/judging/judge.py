"""The one judge of a target's answers against the reference's, for sweeps, closed loops and replays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from kktgen.check import sampling
from kktgen.check.batches import LARGEST_BATCH, joined
from kktgen.check.judging.boundaries import Boundaries
from kktgen.check.judging.evaluation import UNIT_ROUNDOFF, Functions
from kktgen.check.judging.ties import Flags, real_ties
from kktgen.check.judging.yardstick import RESOLUTION, Yardstick
from kktgen.halton import low_discrepancy
from kktgen.problem import Problem
from kktgen.problem.constraints import simple_bounds
from kktgen.reference import Reference
from kktgen.results import Floats, Ints, Solutions, Status

TOLERANCE = 1e-4
"""The optimizer may be off by this share of its size, or of the typical size if that is larger."""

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
    BOUNDS = 8


class Solver(Protocol):
    def solve_batch(self, points: Floats, gated: bool = True) -> Solutions: ...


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


def _constant_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """What every answer must lie within, whatever its status, widened by a rounding to float32."""
    ends = np.tile([-np.inf, np.inf], (len(problem.variables), 1))
    bounds = simple_bounds(problem.constraints)
    for row, name in zip(ends, problem.variables, strict=True):
        low, high = bounds.get(name, (None, None))
        if low is None or high is None or low <= high:
            row[:] = -np.inf if low is None else low, np.inf if high is None else high
    margin = 4 * UNIT_ROUNDOFF * np.abs(ends)
    return ends[:, 0] - margin[:, 0], ends[:, 1] + margin[:, 1]


class Judge:
    """Holds answers to one problem against the reference."""

    def __init__(self, problem: Problem, reference: Solver | None = None) -> None:
        self.problem = problem
        self.reference = reference or Reference(problem)
        self._functions = Functions(problem)
        self._fallback = np.array(problem.fallback, dtype=np.float64)
        self._lowest, self._highest = _constant_bounds(problem)

        low, high = sampling.bounds(problem)
        points = low_discrepancy(low, high, self.affordable(4 * SIZE_SAMPLE) // 4 if len(low) else 1)
        sample = self.reference.solve_batch(points)
        optimal = sample.status == Status.OPTIMAL
        self._yardstick = Yardstick(self._functions, TOLERANCE, points[optimal], sample.variables[optimal])
        self.typical_size = self._yardstick.typical_size
        self._boundaries = Boundaries(self._yardstick, self.expected)

    def affordable(self, count: int) -> int:
        """Fewer points where the reference needs its exact route for most of them, but at least 100."""
        work = self.reference.exact_work if isinstance(self.reference, Reference) else 0.0
        return count if count * work <= EXACT_WORK else max(100, int(EXACT_WORK / work))

    def expected(self, points: Floats, gated: bool = True) -> Solutions:
        """The reference's answers, in batches of bounded size."""
        if not len(points):
            return Solutions(np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, len(self._fallback))))
        starts = range(0, len(points), LARGEST_BATCH)
        return joined([self.reference.solve_batch(points[i : i + LARGEST_BATCH], gated) for i in starts])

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
        if fault == Fault.BOUNDS:
            return f"{got.status} with {_listed(got.variables)}, which is beyond the constant bounds"
        if fault == Fault.FALLBACK:
            return (
                f"{got.status} with {_listed(got.variables)}, expected the fallback {_listed(self._fallback)}"
            )
        with np.errstate(all="ignore"):
            point, offered = judgement.points[[row]], judgement.answers.variables[[row]]
            values = self._functions.values(point, offered)
            allowed, _ = self._yardstick.slack(
                point, offered, self._yardstick.step(judgement.expected.variables[[row]]), values
            )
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
        # An uncertain reference still knows the range, and a feasible point of its own.
        rival = self._functions.values(points, want.variables)
        witness = unjudged & (self._functions.violations(rival) <= 0).all(axis=1)
        blame(witness & (got.status == Status.INFEASIBLE), Fault.STATUS)
        blame(
            unjudged & np.isin(got.status, (Status.OUT_OF_RANGE, Status.BAD_INPUT, Status.LOCAL)),
            Fault.STATUS,
        )
        spare = RESOLUTION * self._yardstick.scale
        within = (self._lowest - spare <= got.variables) & (got.variables <= self._highest + spare)
        blame((got.status == Status.UNCERTAIN) & ~within.all(axis=1), Fault.BOUNDS)
        on_fallback = np.isclose(got.variables, self._fallback, rtol=2 * UNIT_ROUNDOFF, atol=0).all(axis=1)
        blame(np.isin(got.status, (Status.INFEASIBLE, Status.BAD_INPUT)) & ~on_fallback, Fault.FALLBACK)

        # Whatever the reference says, an `optimal` answer must be feasible and state its true cost.
        step = self._yardstick.step(np.where(compared[:, None], want.variables, got.variables))
        values = self._functions.values(points, got.variables)
        allowed, cost_slack = self._yardstick.slack(points, got.variables, step, values)
        blame(claimed & ~(self._functions.violations(values) <= allowed).all(axis=1), Fault.CONSTRAINT)

        distance = np.abs(got.variables - want.variables).max(axis=1)
        moved = np.flatnonzero(compared & (distance > step) & (fault == Fault.NONE))
        if len(moved):
            arguments = points[moved], got.variables[moved], want.variables[moved], step[moved]
            verdict[moved[real_ties(self._yardstick, *arguments)]] = Verdict.TIE
            excuse(compared & (distance > step) & (fault == Fault.NONE))
        blame(compared & (distance > step) & (verdict == Verdict.RIGHT), Fault.OPTIMIZER)

        # An excuse has held the cost against that of its own neighbouring problem.
        refutes = (compared & (verdict != Verdict.BOUNDARY)) | (claimed & witness)
        blame(refutes & (values[:, 0] - rival[:, 0] > cost_slack), Fault.COST)
        blame(claimed & ~(np.abs(got.cost - values[:, 0]) <= cost_slack), Fault.REPORTED_COST)

        error = np.where(compared & (verdict == Verdict.RIGHT), TOLERANCE * distance / step, np.nan)
        verdict[fault != Fault.NONE] = Verdict.WRONG
        return Judgement(points, got, want, verdict, fault, error)
