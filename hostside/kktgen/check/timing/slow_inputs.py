"""A search for the inputs that take a solver longest.

It runs on this computer, where the marks of firmware/solver/kkt_work.h are made to count the work of each
solve. That count ranks millions of points in the time in which the emulator runs a few.
"""

from __future__ import annotations

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from kktgen.check import sampling
from kktgen.check.batches import single
from kktgen.codegen.library import Library
from kktgen.errors import CheckError
from kktgen.problem import Problem
from kktgen.problem.limits import MAX_WORK
from kktgen.reference import special_points
from kktgen.results import Floats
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
#line 1
{source}
#undef {prefix}_solve
{prefix}_status {prefix}_solve(const float *params, float *vars, float *cost) {{
    {prefix}_status status;
    kkt_left[0] = kkt_spent = kkt_passes = kkt_overdrawn = 0;
    status = kkt_uncounted(params, vars, cost);
    vars[0] = (float)(kkt_overdrawn ? -kkt_overdrawn : kkt_spent);
    *cost = (float)kkt_passes;
    return status;
}}
"""

_BUDGET = re.compile(r"#define KKT_WORK (\d+)")
_PASS = 8
"""About the instructions of one pass through a loop, which the budget may not price."""
_HALVINGS = 26
"""They take two points of the range to neighbouring floats."""
_EXTREMES = (0.0, 1e-45, 1e-38, 1e-20, 1e10, 1e20, 1e30, 3.4e38, np.inf, np.nan)


class Counts(NamedTuple):
    spent: Floats
    """Of the solver's budget."""
    passes: Floats
    status: np.ndarray


class WorkCounter:
    """The solver on this computer, with each of its marks checked and counted."""

    def __init__(self, library: Library, unlimited: bool = False) -> None:
        self._path = path = f"src/{library.prefix}.c"
        source = library.files[path]
        self.budget = int(found[1]) if (found := _BUDGET.search(source)) else None
        if unlimited:
            source = _BUDGET.sub(f"#define KKT_WORK {MAX_WORK}", source)
        counting = _COUNTING.format(prefix=library.prefix, source=source, lines=source.count("\n") + 2)
        self._host = HostTarget(dataclasses.replace(library, files={**library.files, path: counting}))

    def count(self, points: Floats) -> Counts:
        """Raises CheckError if a solve breaks a limit on which the bound rests."""
        answers = self._host.solve_batch(points)
        spent = answers.variables[:, 0]
        for row in np.flatnonzero(spent < 0)[:1]:
            line = int(-spent[row]) - 1
            what = f"the loop at {self._path}:{line}" if line > 1 else "the solver's work"
            raise CheckError(f"{what} exceeds its stated limit at {points[row].tolist()}, so no bound holds")
        return Counts(spent, answers.cost, answers.status)

    def effort(self, points: Floats) -> Floats:
        counts = self.count(points)
        return counts.spent + _PASS * counts.passes


class _Search:
    def __init__(self, problem: Problem, counter: WorkCounter, size: int, served: bool) -> None:
        self.problem, self.counter, self.size, self.served = problem, counter, size, served
        self.rng = np.random.default_rng(0)
        self.low, self.high = sampling.bounds(problem, served=True)
        self.points, self.efforts = np.empty((0, len(self.low))), np.empty(0)

    def try_points(self, points: Floats) -> tuple[Floats, Floats]:
        """Keeps the slowest so far, one for each effort, so that no one point's neighbours crowd the rest."""
        if self.served:
            inside = 1e-6 * np.maximum(abs(self.low), abs(self.high))
            points = np.clip(np.nan_to_num(points), self.low + inside, self.high - inside)
        points = single(points)
        efforts = self.counter.effort(points)
        known, kept = np.unique(np.concatenate([self.efforts, efforts]), return_index=True)
        best = slice(None, -self.size // 8 - 1, -1)
        self.points, self.efforts = np.concatenate([self.points, points])[kept[best]], known[best]
        return points, efforts

    def uniform(self) -> Floats:
        return self.rng.uniform(self.low, self.high, (self.size, len(self.low)))

    def extremes(self, points: Floats) -> Floats:
        """Some entries become tiny, huge or not finite."""
        rng, shape = self.rng, points.shape
        odd = rng.choice(_EXTREMES, shape) * rng.choice([-1, 1], shape)
        scaled = points * 10.0 ** (rng.choice([1, 4, 30], shape) * rng.uniform(-1, 1, shape))
        return np.choose(rng.choice(3, shape, p=[0.4, 0.5, 0.1]), [points, scaled, odd])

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
        problem, rng = self.problem, self.rng
        seeds = [sampling.corners(problem, self.size, rng), sampling.zeros(problem, self.size, rng)]
        seeds += [special_points(problem, self.size // 16, 0), sampling.refused(problem, self.size, rng)]
        known = np.concatenate(seeds)
        self.try_points(known)
        for _ in range(rounds):
            pool = np.concatenate([self.uniform(), self.extremes(self.uniform()), known])
            self.try_points(pool[: 2 * self.size])
            self.bisect(rng.permutation(pool)[: self.size // 2])
            for _ in range(8):
                self.try_points(self.mutants())
        return self.points


def slow_points(problem: Problem, counter: WorkCounter, *, served: bool, rounds: int = 2) -> Floats:
    """The slowest first. With `served`, only points of the served range. A round tries 33,000."""
    if not problem.parameters:
        counter.count(np.empty((1, 0)))
        return np.empty((1, 0))
    with np.errstate(all="ignore"):
        return _Search(problem, counter, 2_000, served).run(rounds)
