"""Algorithm 2: the cheapest feasible candidate of the sub-varieties, at many points at once."""

from __future__ import annotations

import dataclasses

import numpy as np
from flint import fmpq

from kktgen.errors import InputError
from kktgen.offline import algebraic_form, analyze, forecast
from kktgen.offline.region import enclose, require_minimum
from kktgen.problem.expr import symbol
from kktgen.problem.model import Problem
from kktgen.reference.algebraic.candidates import Assessed, Assessor, Candidates, joined
from kktgen.reference.algebraic.exact import rational
from kktgen.reference.algebraic.finder import Finder
from kktgen.reference.algebraic.newton import Flags
from kktgen.reference.algebraic.scaling import balanced_sizes, typical_sizes
from kktgen.reference.tolerances import ACCURACY
from kktgen.results import Floats, Ints, Solutions, Status

_ANY_COST = 1e39
"""Above every cost that single precision can report."""
_ROWS = 16_000
"""Solutions that are polished together at the start: enough to hide Python, few enough for the cache."""
_SET_SECONDS, _ROW_SECONDS, _EXACT_SECONDS = 3e-4, 1e-5, 5e-4
"""What a visit to an active set takes, each solution of it, and a unit of exact work."""
_SAMPLE = 12
"""Points from which the typical size of each variable is taken."""


class Reference:
    """The global minimum in float64. Raises InputError for a problem that may have no minimum."""

    def __init__(self, problem: Problem) -> None:
        forecast(problem)
        require_minimum(problem)
        self.problem, problem = problem, algebraic_form(problem)
        posed = _with_idle_variables_pinned(problem)
        analysis = analyze(posed)
        self._program = analysis.program
        self._fallback = np.array(problem.fallback, dtype=np.float64)
        served = np.array([p.served for p in problem.parameters], dtype=np.float64).reshape(-1, 2)
        self._low = np.minimum(served[:, 0], served[:, 0].astype(np.float32))
        self._high = np.maximum(served[:, 1], served[:, 1].astype(np.float32))
        shape = _SAMPLE if len(served) else 1, len(served)
        sample = np.random.default_rng(0).uniform(served[:, 0], served[:, 1], shape)

        self._finder, self._assess = Finder(posed, analysis, sample), Assessor(posed)
        sets, indices = self._finder.sets, range(len(problem.constraints))
        self._names = [tuple(problem.constraints[i].name for i in s.indices) for s in sets]
        self._capacities = np.array([s.capacity for s in sets], dtype=np.int64)
        self._members = np.array([[i in s.indices for i in indices] for s in sets], dtype=bool)
        self._members = self._members.reshape(len(sets), len(indices))
        self._parameter_only = np.isin(indices, analysis.forecast.parameter_only)
        first = _first_constraints(problem, analysis.forecast.regular_equalities)
        self._first = np.isin(indices, list(first)) | self._parameter_only
        rows = sum(s.capacity for s in sets if first.issuperset(s.indices))
        self._chunk = max(_ROWS // max(rows, 4), 1)

        self._spent = 0.0
        self._scale = balanced_sizes(analysis.program, sample[0])
        answers = self.solve_batch(sample)
        self._scale = typical_sizes(answers.variables[answers.status == Status.OPTIMAL], self._scale)

    @property
    def spent(self) -> float:
        """Seconds so far, counted and not timed."""
        return self._spent + _EXACT_SECONDS * self._finder.exact_work

    def solve_batch(self, points: Floats, gated: bool = True) -> Solutions:
        """`points` has a row for each point. Not `gated`, constraints on the parameters alone are dropped."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != len(self._low):
            raise InputError(f"expected rows of {len(self._low)} parameters, got the shape {points.shape}")
        status = np.full(len(points), Status.BAD_INPUT, dtype=np.int64)
        cost, winner = np.full(len(points), np.inf), np.full(len(points), -1)
        variables = np.tile(self._fallback, (len(points), 1))
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        for start in range(0, len(finite), self._chunk):
            rows = finite[start : start + self._chunk]
            served = ((self._low <= points[rows]) & (points[rows] <= self._high)).all(axis=1)
            with np.errstate(all="ignore"):
                best, failed = self._search(points[rows], np.asarray(served), gated)
            status[rows] = Status.INFEASIBLE
            solved = rows[best.point]
            status[solved], cost[solved] = Status.OPTIMAL, best.cost
            variables[solved], winner[solved] = best.variables + 0.0, best.subvariety
            status[rows[failed]] = Status.UNCERTAIN
            status[rows[~served]] = Status.OUT_OF_RANGE
        active = tuple(None if index < 0 else self._names[index] for index in winner.tolist())
        return Solutions(status, cost, variables, active=active)

    def _search(self, points: Floats, served: Flags, gated: bool) -> tuple[Assessed, Flags]:
        """Solve with a few constraints, add those that the winner violates, and repeat.

        Each of these relaxations attains its minimum, so a winner that violates nothing is the optimum.
        """
        working = np.tile(self._first, (len(points), 1))
        visited = np.zeros((len(points), len(self._members)), dtype=bool)
        failed, open_ = np.zeros(len(points), dtype=bool), np.ones(len(points), dtype=bool)
        pool: list[Assessed] = []
        settled: list[Assessed] = []
        while open_.any():
            wanted = np.zeros_like(visited)
            wanted[open_] = ~(~working[open_] @ self._members.T) & ~visited[open_]
            visited |= wanted
            self._spent += (
                _SET_SECONDS * wanted.any(axis=0).sum() + _ROW_SECONDS * (wanted @ self._capacities).sum()
            )
            found, doubtful = self._finder.in_float64(points, wanted, self._scale)
            if (doubtful := doubtful & served[:, None]).any():
                more, lost = self._finder.exactly(points, doubtful, self._scale)
                found, failed = Candidates(*joined([found, more])), failed | lost
            held = self._members[found.subvariety] & found.stationary[:, None]
            assessed = self._assess(found, points[found.point], held)
            assessed.far[:, self._parameter_only] &= gated
            assessed.violated[:, self._parameter_only] = assessed.far[:, self._parameter_only]

            alive = Assessed(*joined([*pool, assessed]))
            alive = alive[~(alive.far & working[alive.point]).any(axis=1) & np.isfinite(alive.cost)]
            best = alive[self._winners(alive, working, points)]
            missing = best.violated & ~working[best.point]
            working[best.point] |= missing
            open_[:] = False
            open_[best.point] = missing.any(axis=1)
            settled.append(best[~open_[best.point]])
            pool = [alive[open_[alive.point]]]
        return Assessed(*joined(settled)), failed

    def _winners(self, alive: Assessed, working: Flags, points: Floats) -> Ints:
        """A row of `alive` for each point that has one: its cheapest feasible KKT point, if there is any."""
        proper = alive.stationary & ~(alive.violated & working[alive.point]).any(axis=1)
        order = np.lexsort((alive.subvariety, alive.cost, ~proper, alive.point))
        is_first = np.diff(alive.point[order], prepend=-1) > 0
        winners, group = order[is_first], np.cumsum(is_first) - 1
        leader = winners[group]
        close = alive.cost[order] - alive.cost[leader] <= alive.cost_error[order] + alive.cost_error[leader]
        close &= proper[order]
        for contested in np.unique(group[close & ~is_first]).tolist():
            part = slice(*np.searchsorted(group, [contested, contested + 1]))
            rivals = order[part][close[part]]
            winners[contested] = self._break_tie(alive, rivals.tolist(), points[alive.point[rivals[0]]])
        return winners

    def _break_tie(self, alive: Assessed, rivals: list[int], point: Floats) -> int:
        """The cheapest in exact arithmetic; then the least in the first variable, the second, and so on."""
        same = 4 * ACCURACY * (np.abs(alive.variables[rivals]).max(axis=0) + self._scale)
        if (np.ptp(alive.variables[rivals], axis=0) > same).any():
            costs = {row: self._exact_cost(alive, row, point) for row in rivals}
            least, width = min(costs, key=costs.__getitem__), alive.tie_width
            rivals = [r for r in rivals if float(costs[r] - costs[least]) <= 2 * min(width[r], width[least])]
            for column, tolerance in zip(alive.variables.T, same, strict=True):
                rivals = [row for row in rivals if column[row] <= column[rivals].min() + tolerance]
        return min(rivals, key=lambda row: alive.subvariety[row])

    def _exact_cost(self, alive: Assessed, row: int, point: Floats) -> fmpq:
        """The Lagrangian is stationary here, so the error of the variables enters it only squared."""
        if alive.exact_cost[row] is not None:
            return alive.exact_cost[row]
        multipliers = alive.multipliers[row].tolist()
        at = [rational(x) for x in (*multipliers, *alive.variables[row, ::-1].tolist(), *point.tolist())]
        active = self._finder.sets[alive.subvariety[row]].indices
        return self._program.cost(*at) + sum(
            at[slot] * self._program.constraints[i](*at) for slot, i in enumerate(active)
        )


def _with_idle_variables_pinned(problem: Problem) -> Problem:
    """A variable that nothing depends on is held at its fallback, by a term that is zero there."""
    cost = problem.cost
    for index in forecast(problem).idle_variables:
        cost += (symbol(problem.variables[index]) - problem.fallback[index]) ** 2
    return problem if cost is problem.cost else dataclasses.replace(problem, cost=cost)


def _first_constraints(problem: Problem, always: tuple[int, ...]) -> frozenset[int]:
    """Few constraints under which the cost is proved to attain its minimum."""
    variables = set(problem.variables)
    bounds = [i for i, c in enumerate(problem.constraints) if c.expr.degree == 1 and len(c.expr.symbols) == 1]
    bounds = [i for i in bounds if problem.constraints[i].expr.symbols <= variables]
    for chosen in frozenset(always), frozenset([*always, *bounds]):
        if enclose(problem, chosen, _ANY_COST) is not None:
            return chosen
    return frozenset(range(len(problem.constraints)))
