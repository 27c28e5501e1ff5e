"""The candidates of chosen active sets at chosen points: in float64 where that is provably all of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from kktgen.offline import Analysis
from kktgen.offline.kkt import generators
from kktgen.problem.model import Problem
from kktgen.reference.algebraic.candidates import Candidates
from kktgen.reference.algebraic.companion import Complexes, Specialiser
from kktgen.reference.algebraic.exact import ExactPoint, Instance
from kktgen.reference.algebraic.newton import Flags, Polisher, distinct
from kktgen.reference.tolerances import ACCURACY, NEARLY_REAL, REAL, ROUNDING
from kktgen.results import Floats


class Finder:
    def __init__(self, problem: Problem, analysis: Analysis, sample: Floats) -> None:
        self._problem, self._analysis, self._sample = problem, analysis, sample
        self.sets = [outlook for outlook in analysis.forecast.sets if outlook.capacity]
        """A set without capacity has no KKT point once the problem is shifted, so it is never needed."""
        self._n = n = len(problem.variables)
        self._active = np.array(
            [[*s.indices, *[-1] * (n - len(s.indices))] for s in self.sets], dtype=np.int64
        )
        self._signed = np.array([not c.equality for c in problem.constraints] + [False])
        self._polish = Polisher(problem, sorted({i for s in self.sets for i in s.indices}))
        self._specialisers: dict[int, Specialiser] = {}
        self.exact_work = 0
        """So far. It is counted and not timed, and a unit takes about half a millisecond."""

    def in_float64(self, points: Floats, wanted: Flags, scale: Floats) -> tuple[Candidates, Flags]:
        """`wanted` has a row for each point and a column for each set. So have the doubts returned."""
        n, doubtful = self._n, wanted.copy()
        jobs = [
            (index, np.flatnonzero(wanted[:, index]), self.sets[index].solutions)
            for index in np.flatnonzero(wanted.any(axis=0)).tolist()
            if self.sets[index].indices in self._analysis.solved
        ]
        if not jobs:
            return _from_exact([], scale), doubtful
        width = max(len(self.sets[index].indices) for index, _, _ in jobs)
        point = np.concatenate([np.repeat(rows, count) for _, rows, count in jobs])
        which = np.concatenate([np.full(len(rows) * count, index) for index, rows, count in jobs])
        start = np.concatenate([self._estimates(index, points[rows], width) for index, rows, _ in jobs])
        active = self._active[which, :width]
        solution, error, sure = self._polish(points[point], active, start, scale)

        variables, size = solution[:, :n], np.abs(solution[:, :n]) + scale
        real = (np.abs(variables.imag) <= REAL * error[:, :n]).all(axis=1)
        sure &= ~real | (error[:, :n] <= ACCURACY * size).all(axis=1)
        end = 0
        for index, rows, count in jobs:
            part, end = slice(end, end + len(rows) * count), end + len(rows) * count
            if count == self.sets[index].capacity:
                shape = len(rows), count, -1
                complete = sure[part].reshape(shape).all(axis=(1, 2))
                if count > 1:
                    complete &= distinct(variables[part].reshape(shape), error[part, :n].reshape(shape))
                doubtful[rows, index] = ~complete

        pushes = (solution[:, n:].real >= -error[:, n:]) | ~self._signed[active]
        stationary = real & sure & pushes.all(axis=1) & ~doubtful[point, which]
        # Newton's method wanders at a double root, where the estimate was as good as float64 allows.
        variables = np.where(sure[:, None], variables, start[:, :n])
        size = np.abs(variables) + scale
        keep = (np.abs(variables.imag) <= NEARLY_REAL * size).all(axis=1) & np.isfinite(size).all(axis=1)
        multipliers = np.zeros((len(point), n))
        multipliers[:, :width] = solution[:, n:].real
        error = np.where(stationary[:, None], error[:, :n], ROUNDING * size)
        columns: list[Any] = [
            point,
            which,
            variables.real,
            error,
            multipliers,
            stationary,
            np.full(len(point), None),
        ]
        return Candidates(*(column[keep] for column in columns)), doubtful

    def _estimates(self, index: int, points: Floats, width: int) -> Complexes:
        active = self.sets[index].indices
        if index not in self._specialisers:
            unknowns = generators("u", self._n) + generators("m", len(active))
            self._specialisers[index] = Specialiser(self._analysis.solved[active], unknowns, self._sample)
        estimates = self._specialisers[index](points)
        return np.column_stack([estimates, np.zeros((len(estimates), width - len(active)))])

    def exactly(self, points: Floats, wanted: Flags, scale: Floats) -> tuple[Candidates, Flags]:
        """Also returns, for each point, whether the exact route failed."""
        failed = np.zeros(len(points), dtype=bool)
        rows: list[tuple[int, int, ExactPoint]] = []
        for row in np.flatnonzero(wanted.any(axis=1)).tolist():
            instance = Instance(self._problem, points[row], scale, self._analysis.forecast.regular_equalities)
            for index in np.flatnonzero(wanted[row]).tolist():
                self.exact_work += 2 + self.sets[index].capacity ** 2
                solutions = instance.solve(self.sets[index])
                failed[row] |= solutions is None
                rows += [(row, index, s) for s in solutions or () if np.isfinite(s.variables).all()]
        return _from_exact(rows, scale), failed


def _from_exact(rows: list[tuple[int, int, ExactPoint]], scale: Floats) -> Candidates:
    variables = np.array([s.variables for _, _, s in rows]).reshape(-1, len(scale))
    costs = np.full(len(rows), None)
    costs[:] = [s.cost for _, _, s in rows]
    return Candidates(
        point=np.array([row for row, _, _ in rows], dtype=np.int64),
        subvariety=np.array([index for _, index, _ in rows], dtype=np.int64),
        variables=variables,
        error=ROUNDING * (np.abs(variables) + scale),
        multipliers=np.zeros_like(variables),
        stationary=np.array([s.stationary for _, _, s in rows], dtype=bool),
        exact_cost=costs,
    )
