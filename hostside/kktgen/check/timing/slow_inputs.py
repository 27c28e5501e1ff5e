"""A search for the inputs that take a solver longest.

It runs on this computer, where the marks of firmware/solver/kkt_work.h are made to count the work of each
solve. That count ranks millions of points in the time in which the emulator runs a few.
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from kktgen.check import sampling
from kktgen.check.batches import single
from kktgen.codegen.library import Library
from kktgen.deploy.work import with_work_limit, work_limit
from kktgen.errors import CheckError
from kktgen.problem import Problem
from kktgen.problem.limits import MAX_WORK
from kktgen.reference import special_points
from kktgen.results import Floats, Solutions
from kktgen.targets.host import HostTarget

_COUNTING = """\
#include "{prefix}.h"
#include <stdint.h>
static long kkt_left[{lines}], kkt_budget, kkt_spent, kkt_passes, kkt_overdrawn;
static void kkt_grant(long account, long amount) {{ *(account ? kkt_left + account : &kkt_budget) = amount; }}
static void kkt_draw(long account, long amount) {{
    kkt_passes += account != 0;
    if ((kkt_left[account] -= amount) < 0) kkt_overdrawn = account + 1;
}}
/* Account 0 holds what was paid for and is not yet done. */
static int kkt_prepay(int32_t *work, int32_t price) {{
    if ((*work -= price) < 0) return 0;
    kkt_left[0] += price;
    if ((kkt_spent += price) > kkt_budget) kkt_overdrawn = 1;
    return 1;
}}
#define KKT_MARK(kind, account, amount) kkt_##kind(account, amount)
#define KKT_PREPAY(work, price) kkt_prepay(&(work), price)
#define {prefix}_solve kkt_uncounted
#define {prefix}_solve_warm kkt_uncounted_warm
#line 1
{source}
#undef {prefix}_solve
#undef {prefix}_solve_warm
static void kkt_report(float *vars, float *cost) {{
    vars[0] = (float)(kkt_overdrawn ? -kkt_overdrawn : kkt_spent);
    *cost = (float)kkt_passes;
    kkt_left[0] = kkt_spent = kkt_passes = kkt_overdrawn = 0;
}}
"""
_ENTRY = """\
{prefix}_status {prefix}_solve{suffix}(const float *params, float *vars, float *cost{parameter}) {{
    const {prefix}_status status = kkt_uncounted{suffix}(params, vars, cost{argument});
    kkt_report(vars, cost);
    return status;
}}
"""

_PASS = 8
"""About the instructions of one pass through a loop, which the budget may not price."""
_MOST_EFFORT = 1e8
"""Of one batch of points, in about instructions, so that a large problem is tried at fewer."""
_ROUND_EFFORT = 30 * _MOST_EFFORT
"""After this a round ends early, as the inputs that it finds may be far slower than ordinary ones."""
_HALVINGS = 26
"""They take two points of the range to neighbouring floats."""
_EXTREMES = (0.0, 1e-45, 1e-38, 1e-20, 1e10, 1e20, 1e30, 3.4e38, np.inf, np.nan)


class Counts(NamedTuple):
    spent: Floats
    """Of the solver's budget."""
    passes: Floats
    status: np.ndarray

    @property
    def effort(self) -> Floats:
        return self.spent + _PASS * self.passes


class WorkCounter:
    """The solver on this computer, with each of its marks checked and counted."""

    def __init__(self, library: Library, unlimited: bool = False) -> None:
        self._path = path = f"src/{library.prefix}.c"
        self.library, self.budget = library, work_limit(library)
        self.greatest = 0.0
        """The effort of the slowest solve so far."""
        prefix, source = (
            library.prefix,
            (with_work_limit(library, MAX_WORK) if unlimited else library).files[path],
        )
        counting = _COUNTING.format(prefix=prefix, source=source, lines=source.count("\n") + 2)
        counting += _ENTRY.format(prefix=prefix, suffix="", parameter="", argument="")
        if library.warm:
            parameter = f", {prefix}_memory *memory"
            counting += _ENTRY.format(prefix=prefix, suffix="_warm", parameter=parameter, argument=", memory")
        self._host = HostTarget(dataclasses.replace(library, files={**library.files, path: counting}))

    def count(self, points: Floats) -> Counts:
        """Raises CheckError if a solve breaks a limit on which the bound rests."""
        return self._checked(points, self._host.solve_batch(points))

    def count_warm(self, points: Floats) -> Counts:
        """The same for one solve after another, from a clear memory."""
        answers = [self._host.solve_warm(point, fresh=not row) for row, point in enumerate(points.tolist())]
        status, cost = np.array([each.status for each in answers]), np.array([each.cost for each in answers])
        return self._checked(points, Solutions(status, cost, np.array([each.variables for each in answers])))

    def _checked(self, points: Floats, answers: Solutions) -> Counts:
        spent = answers.variables[:, 0]
        for row in np.flatnonzero(spent < 0)[:1]:
            line = int(-spent[row]) - 1
            what = f"the loop at {self._path}:{line}" if line > 1 else "the solver's work"
            raise CheckError(f"{what} exceeds its stated limit at {points[row].tolist()}, so no bound holds")
        counts = Counts(spent, answers.cost, answers.status)
        self.greatest = max(self.greatest, counts.effort.max(initial=0))
        return counts

    def effort(self, points: Floats) -> Floats:
        return self.count(points).effort

    def affordable(self, problem: Problem, count: int, batches: int = 1) -> int:
        """At most `count` points, and at least 32, by the effort of a few."""
        points = np.random.default_rng(0).uniform(*sampling.bounds(problem), (16, len(problem.parameters)))
        return int(np.clip(batches * _MOST_EFFORT / (1 + self.effort(points).mean()), 32, count))


class _OutOfEffort(Exception):
    pass


class _SlowSearch:
    def __init__(self, problem: Problem, counter: WorkCounter, size: int, served: bool, below: float) -> None:
        self.problem, self.counter, self.size, self.served = problem, counter, size, served
        self.rng = np.random.default_rng(0)
        self.low, self.high = sampling.bounds(problem, served=True)
        self.points, self.efforts = np.empty((0, len(self.low))), np.empty(0)
        self.left, self.below = 0.0, below

    def try_points(self, points: Floats) -> tuple[Floats, Floats]:
        """Keeps the slowest so far, one for each effort, so that no one point's neighbours crowd the rest."""
        if self.served:
            inside = 1e-6 * np.maximum(abs(self.low), abs(self.high))
            points = np.clip(np.nan_to_num(points), self.low + inside, self.high - inside)
        points, efforts = single(points), np.empty(0)
        while len(efforts) < len(points) and self.left > 0:
            count = 1 + int(self.left / (self.counter.budget or 1))
            more = self.counter.effort(points[len(efforts) :][:count])
            efforts, self.left = np.concatenate([efforts, more]), self.left - more.sum()
        known, kept = np.unique(np.concatenate([self.efforts, efforts]), return_index=True)
        best = np.flatnonzero(known <= self.below)[: -self.size // 8 - 1 : -1]
        self.points, self.efforts = np.concatenate([self.points, points])[kept[best]], known[best]
        if len(efforts) < len(points):
            raise _OutOfEffort
        return points, efforts

    def uniform(self) -> Floats:
        return self.rng.uniform(self.low, self.high, (self.size, len(self.low)))

    def extremes(self, points: Floats) -> Floats:
        """Some entries become tiny, huge or not finite."""
        rng, shape = self.rng, points.shape
        odd = rng.choice(_EXTREMES, shape) * rng.choice([-1, 1], shape)
        scaled = points * 10.0 ** (rng.choice([1, 4, 30], shape) * rng.uniform(-1, 1, shape))
        share = min(1.0, 6 / shape[1])  # or with many parameters every point would hold a NaN
        return np.choose(
            rng.choice(3, shape, p=[1 - 0.6 * share, 0.5 * share, 0.1 * share]), [points, scaled, odd]
        )

    def mutants(self) -> Floats:
        rng = self.rng
        parents, others = self.points[(rng.random((2, self.size)) ** 3 * len(self.points)).astype(int)]
        scale = np.where(rng.random((self.size, 1)) < 0.5, self.high - self.low, abs(parents))
        moves = scale * rng.normal(size=parents.shape) * 10.0 ** rng.uniform(-7.5, 0, (self.size, 1))
        kind = rng.choice(3, parents.shape, p=[0.65, 0.3, 0.05])
        return np.choose(kind, [parents + moves, parents, others])

    def bisect(self, ends: Floats) -> None:
        """The work jumps where the optimum changes its kind, and is often greatest right at the jump."""
        (a, at_a), (b, at_b) = map(self.try_points, np.split(ends[: len(ends) // 2 * 2], 2))
        for _ in range(_HALVINGS):
            middle, at = self.try_points((a + b) / 2)
            left = abs(at - at_a) > abs(at - at_b)
            a, b = np.where(left[:, None], a, middle), np.where(left[:, None], middle, b)
            at_a, at_b = np.where(left, at_a, at), np.where(left, at, at_b)

    def run(self, rounds: int) -> Floats:
        self.left = rounds * _ROUND_EFFORT
        with contextlib.suppress(_OutOfEffort):
            self._rounds(rounds)
        return self.points

    def _rounds(self, rounds: int) -> None:
        problem, rng = self.problem, self.rng
        seeds = [sampling.corners(problem, self.size, rng), sampling.zeros(problem, self.size, rng)]
        if self.counter.library.method == "algebraic":
            seeds.append(special_points(problem, self.size // 16, 0))
        seeds.append(sampling.refused(problem, self.size, rng))
        known = np.concatenate(seeds)
        self.try_points(np.concatenate([self.uniform()[:8], known]))
        for _ in range(rounds):
            pool = np.concatenate([self.uniform(), self.extremes(self.uniform()), known])
            self.try_points(pool[: 2 * self.size])
            self.bisect(rng.permutation(pool)[: self.size // 2])
            for _ in range(8 if len(self.points) else 0):
                self.try_points(self.mutants())


def slow_points(
    problem: Problem, counter: WorkCounter, *, served: bool, rounds: int = 2, below: float = np.inf
) -> Floats:
    """The slowest first. With `served`, only points of the served range. A round tries up to 33,000.

    Points whose effort is not `below` this are left out.
    """
    if not problem.parameters:
        counter.count(np.empty((1, 0)))
        return np.empty((1, 0))
    with np.errstate(all="ignore"):
        return _SlowSearch(problem, counter, counter.affordable(problem, 2_000), served, below).run(rounds)
