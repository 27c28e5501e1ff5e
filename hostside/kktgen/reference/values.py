"""A problem's cost and constraints at many points, in float64."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kktgen.problem import Problem
from kktgen.problem.constraints import simple_bounds
from kktgen.problem.expr import ZERO, Expr, nodes
from kktgen.reference.evaluator import Evaluator
from kktgen.reference.tolerances import RANGE_SHARE
from kktgen.results import Floats

_ROWS = 8192
"""Evaluated together: enough to hide Python, few enough for the cache."""
_STEP_SECONDS, _ENTRY_SECONDS = 1e-6, 1.5e-9
"""What an operation on arrays takes, and each entry of it."""
_PROBE = 2.0**-26
"""The share of a parameter over which a slope is taken."""


def _split(cost: Expr, variables: Sequence[str]) -> tuple[Expr, Expr]:
    """The terms that hold a variable, and the others."""
    parts: dict[Expr, tuple[Expr, Expr]] = {}
    chosen = frozenset(variables)
    for node in nodes([cost]):
        parts[node] = (ZERO, node) if node.symbols.isdisjoint(chosen) else (node, ZERO)
        if parts[node][0] is ZERO:
            continue
        if node.op in ("add", "sub", "neg"):
            varying, fixed = zip(*(parts[arg] for arg in node.args), strict=True)
            parts[node] = getattr(operator, node.op)(*varying), getattr(operator, node.op)(*fixed)
        elif node.op == "mul":
            for factor, other in (node.args, node.args[::-1]):
                if parts[factor][0] is ZERO and parts[other][1] is not ZERO:
                    parts[node] = factor * parts[other][0], factor * parts[other][1]
    return parts[cost]


class Values:
    """In every result, index 0 of the second axis is the cost, and the constraints follow.

    That cost is without its `offset`, the terms that hold no variable, so that they blur no comparison.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, constraints = problem, problem.constraints
        self.equality = np.array([c.equality for c in constraints], dtype=bool)
        self.gate = np.array([c.expr.symbols.isdisjoint(problem.variables) for c in constraints], dtype=bool)
        """Which constraints are on the parameters alone."""
        varying, fixed = _split(problem.cost, problem.variables)
        self._offset = Evaluator(problem.parameter_names, [], [fixed])
        self.roots = [varying, *(c.expr for c in constraints)]
        self._evaluator = Evaluator(problem.parameter_names + problem.variables, [], self.roots)
        self.operations = self._evaluator.size
        self._reach = RANGE_SHARE * np.array([float(max(-p.low, p.high)) for p in problem.parameters])
        self.spent = 0.0
        """Seconds so far. They are counted and not timed, so every machine agrees."""

    def values(self, points: Floats, variables: Floats) -> Floats:
        table, inputs = np.empty((len(points), len(self.roots))), np.column_stack([points, variables])
        for start in range(0, len(points), _ROWS):
            columns = np.ascontiguousarray(inputs[start : start + _ROWS].T)
            with np.errstate(all="ignore"):
                table[start : start + _ROWS] = self._evaluator(list(columns))[0].T
            self.charge(columns.shape[1])
        return table

    def offset(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._offset([*points.T, np.zeros(len(points))])[0][0]

    def cost(self, points: Floats, variables: Floats) -> Floats:
        """The whole of it."""
        return self.values(points, variables)[:, 0] + self.offset(points)

    def charge(self, rows: int, evaluations: int = 1) -> None:
        self.spent += evaluations * self.operations * (_STEP_SECONDS + rows * _ENTRY_SECONDS)

    def violations(self, values: Floats) -> Floats:
        """How far each constraint is from holding; not positive where it holds."""
        return np.where(self.equality, np.abs(values[:, 1:]), values[:, 1:])

    def sensitivity(self, points: Floats, variables: Floats, moves: Floats) -> Floats:
        """The changes in each value, summed, as each variable in turn makes its move."""
        return self._changes(points, variables, moves, points.shape[1])

    def parameter_terms(self, points: Floats, variables: Floats) -> Floats:
        """Each value's slopes times the parameters. One that is near zero still has its range's size."""
        return self._changes(points, variables, _PROBE * np.maximum(np.abs(points), self._reach), 0) / _PROBE

    def passes_gates(self, points: Floats, share: float) -> NDArray[np.bool_]:
        """Whether the constraints on the parameters alone hold, to this share of their terms."""
        if not self.gate.any():
            return np.ones(len(points), dtype=bool)
        zero = np.zeros((len(points), len(self.problem.variables)))
        broken = self.violations(self.values(points, zero))[:, self.gate]
        rows = np.flatnonzero((broken > 0).any(axis=1))
        broken[rows] -= share * self.parameter_terms(points[rows], zero[rows])[:, 1:][:, self.gate]
        return np.asarray((broken <= 0).all(axis=1))

    def _changes(self, points: Floats, variables: Floats, moves: Floats, first: int) -> Floats:
        """`moves` are for the columns of parameters and variables from `first` on."""
        inputs, count = np.column_stack([points, variables]), moves.shape[1]
        total, size = np.zeros((len(points), len(self.roots))), max(_ROWS // (count + 1), 1)
        for start in range(0, len(points), size):
            part = slice(start, start + size)
            moved = np.repeat(inputs[part, None], count + 1, axis=1)
            moved[:, range(1, count + 1), range(first, first + count)] += moves[part]
            flat = moved.reshape(-1, inputs.shape[1])
            values = self.values(*np.hsplit(flat, [points.shape[1]])).reshape(len(moved), count + 1, -1)
            with np.errstate(all="ignore"):
                # A move may leave the domain of a logarithm or a root, and then explains nothing.
                total[part] = np.nansum(np.abs(values[:, 1:] - values[:, :1]), axis=1)
        return total


def constant_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """The lower and upper bound of each variable. Those that contradict each other are left out."""
    ends = np.tile([-np.inf, np.inf], (len(problem.variables), 1))
    bounds = simple_bounds(problem.constraints)
    for row, name in zip(ends, problem.variables, strict=True):
        low, high = bounds.get(name, (None, None))
        if low is None or high is None or low <= high:
            row[:] = -np.inf if low is None else low, np.inf if high is None else high
    return ends[:, 0], ends[:, 1]
