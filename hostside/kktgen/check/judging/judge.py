"""The one judge of a target's answers against the reference's, for sweeps, closed loops and replays."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from kktgen.check import sampling
from kktgen.check.batches import LARGEST_BATCH, joined
from kktgen.check.judging.algebraic import AlgebraicRules
from kktgen.check.judging.evaluation import UNIT_ROUNDOFF, Functions
from kktgen.check.judging.searched import MinimumRules, SequenceRules
from kktgen.check.judging.verdicts import Fault, Hearing, Judgement, Verdict
from kktgen.check.judging.yardstick import RESOLUTION, Yardstick
from kktgen.codegen.method import Choice, choose
from kktgen.halton import low_discrepancy
from kktgen.problem import Problem
from kktgen.reference import reference_for
from kktgen.reference.listed import ListedReference
from kktgen.reference.screened import ContinuousReference, ScreenedReference
from kktgen.reference.values import constant_bounds
from kktgen.results import Floats, Solutions, Status

__all__ = ["Fault", "Judge", "Judgement", "Verdict"]

SIZE_SAMPLE, FEWEST_SIZES, SIZE_SECONDS = 255, 16, 1.0
"""Typical sizes are taken over so many points of the range: fewer, where they take longer than this."""

LOCAL_SECONDS = 5.0
"""Spent on a run's `local` answers in search of cheaper minima, which decides no verdict."""


class ReferenceSolver(Protocol):
    @property
    def spent(self) -> float:
        """Seconds so far, counted and not timed."""

    def solve_batch(self, points: Floats, gated: bool = True) -> Solutions: ...


def _listed(values: Iterable[float], most: int = 6) -> str:
    shown = [f"{value:.8g}" for value in values]
    return "(" + ", ".join(shown[:most] + ["..."] * (len(shown) > most)) + ")"


class Judge:
    """Holds answers to one problem against the reference that suits its method."""

    def __init__(
        self,
        problem: Problem,
        reference: ReferenceSolver | None = None,
        choice: Choice | None = None,
        *,
        patient: bool = False,
    ) -> None:
        self.problem, self.choice = problem, choice or choose(problem)
        self.reference: ReferenceSolver = reference or reference_for(problem, self.choice.engine, patient)
        self._functions = Functions(problem)
        self._fallback = np.array(problem.fallback, dtype=np.float64)

        points, sample = self._sample()
        self.infeasible_share = float(np.mean(~np.isfinite(sample.cost)))
        """Of the declared range, where the reference has no feasible point."""
        searches = isinstance(self.reference, ScreenedReference)
        solved = np.isfinite(sample.cost) if searches else sample.answered
        self._yardstick = yardstick = Yardstick(
            self._functions, self.choice.tolerance, points[solved], sample.variables[solved], long=searches
        )
        self.typical_size = yardstick.typical_size
        self._rules: AlgebraicRules | MinimumRules | SequenceRules
        if isinstance(self.reference, ListedReference):
            self._rules = SequenceRules(yardstick, self.reference)
        elif isinstance(self.reference, ContinuousReference):
            self._rules = MinimumRules(yardstick, self.reference)
        else:
            self._rules = AlgebraicRules(yardstick, self.expected)
        lower, upper = constant_bounds(problem)
        self._lower = lower - 4 * UNIT_ROUNDOFF * np.abs(lower) - RESOLUTION * yardstick.scale
        self._upper = upper + 4 * UNIT_ROUNDOFF * np.abs(upper) + RESOLUTION * yardstick.scale

    def _sample(self) -> tuple[Floats, Solutions]:
        low, high = sampling.bounds(self.problem)
        points = low_discrepancy(low, high, SIZE_SAMPLE if len(low) else 1)
        reference, started, parts, done = self.reference, self.reference.spent, [], 0
        while done < len(points):
            chunk = points[done : max(2 * done, FEWEST_SIZES)]
            if isinstance(reference, ScreenedReference):
                parts.append(reference.solve_batch(chunk, thorough=False))
            else:
                parts.append(reference.solve_batch(chunk))
            done += len(chunk)
            enough = 2 * sum(np.isfinite(part.cost).sum() for part in parts) >= FEWEST_SIZES
            if 2 * (reference.spent - started) > SIZE_SECONDS * (1 if enough else 3):
                break
        return points[:done], joined(parts)

    @property
    def spent(self) -> float:
        """Seconds of the reference and the judge so far. They are counted, so every machine agrees."""
        return self.reference.spent + self._functions.spent

    def expected(self, points: Floats, gated: bool = True) -> Solutions:
        """The reference's answers, in batches of bounded size."""
        if not len(points):
            return Solutions(np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, len(self._fallback))))
        starts = range(0, len(points), LARGEST_BATCH)
        return joined([self.reference.solve_batch(points[i : i + LARGEST_BATCH], gated) for i in starts])

    def judge(self, points: Floats, answers: Solutions, expected: Solutions | None = None) -> Judgement:
        """`points` are the parameters exactly as the target received them."""
        if expected is None:
            expected = self._needed(points, answers)
        with np.errstate(all="ignore"):
            return self._judge(points, answers, expected)

    def _needed(self, points: Floats, answers: Solutions) -> Solutions:
        """A `local` answer is judged from where it stands, so it is searched for only while that is cheap."""
        local = answers.status == Status.LOCAL
        if not (local.any() and isinstance(self.reference, ScreenedReference)):
            return self.expected(points)
        rows, waiting = [np.flatnonzero(~local)], np.random.default_rng(0).permutation(np.flatnonzero(local))
        parts = [self.reference.solve_batch(points[rows[0]])]
        until = self.spent + LOCAL_SECONDS
        while len(waiting) and self.spent < until:
            rows.append(waiting[:4])
            parts.append(self.expected(points[rows[-1]]))
            waiting = waiting[4:]
        return joined([*parts, self.reference.screen(points[waiting])])[
            np.argsort(np.concatenate([*rows, waiting]))
        ]

    def _judge(self, points: Floats, got: Solutions, want: Solutions) -> Judgement:
        hearing = Hearing(self._yardstick, points, got, want)
        hearing.blame(np.asarray(~np.isfinite(got.variables).all(axis=1)), Fault.NOT_FINITE)
        self._rules.statuses(hearing)
        on_fallback = np.isclose(got.variables, self._fallback, rtol=2 * UNIT_ROUNDOFF, atol=0).all(axis=1)
        hearing.blame(
            np.isin(got.status, (Status.INFEASIBLE, Status.BAD_INPUT)) & ~on_fallback, Fault.FALLBACK
        )
        within = ((self._lower <= got.variables) & (got.variables <= self._upper)).all(axis=1)
        hearing.blame((got.status == Status.UNCERTAIN) & ~within, Fault.BOUNDS)
        # Whatever the reference says, a minimum must be feasible and state its true cost.
        hearing.blame(got.answered & ~(hearing.violations <= hearing.allowed).all(axis=1), Fault.CONSTRAINT)
        self._rules.optimizers(hearing)
        stated = np.abs(got.cost - hearing.true_cost) <= hearing.reported_slack
        hearing.blame(got.answered & ~stated, Fault.REPORTED_COST)
        return hearing.closed()

    def explain(self, judgement: Judgement, row: int) -> str:
        """What is wrong with one answer."""
        got, want, fault = judgement.answers[row], judgement.expected[row], judgement.fault[row]
        offered = _listed(got.variables)
        if fault == Fault.NOT_FINITE:
            return f"the variables {offered} are not finite"
        if (
            fault == Fault.STATUS
            and want.status in (Status.LOCAL, Status.UNCERTAIN)
            and got.status == Status.INFEASIBLE
        ):
            return f"status infeasible, but {_listed(want.variables)} is feasible"
        if fault == Fault.STATUS:
            return f"status {got.status}, expected {want.status}"
        if fault == Fault.BOUNDS:
            return f"{got.status} with {offered}, which the constant bounds or the listed values rule out"
        if fault == Fault.FALLBACK:
            return f"{got.status} with {offered}, expected the fallback {_listed(self._fallback)}"
        with np.errstate(all="ignore"):
            parts = judgement.points, judgement.answers, judgement.expected
            hearing = Hearing(self._yardstick, parts[0][[row]], parts[1][[row]], parts[2][[row]])
        cost, violations = hearing.true_cost[0], hearing.violations[0]
        if fault == Fault.CONSTRAINT:
            index = int(np.argmax(~(violations <= hearing.allowed[0])))
            return f"{offered} violates {self.problem.constraints[index].name} by {violations[index]:.3g}"
        if fault == Fault.REPORTED_COST:
            return f"reported cost {got.cost:.8g}, true cost {cost:.8g}"
        gaps = np.abs(np.subtract(got.variables, want.variables))
        best = f"{_listed(want.variables)} with cost {want.cost:.9g}"
        best += f"; {self.problem.variables[gaps.argmax()]} differs by {gaps.max():.3g}" * (len(gaps) > 6)
        if fault == Fault.NO_MINIMUM:
            known = f"; the reference has {best}" if np.isfinite(want.cost) else ""
            return f"{got.status} at {offered} with cost {cost:.9g}, but the cost falls nearby{known}"
        return f"optimizer {offered} with cost {cost:.9g}, expected {best}"
