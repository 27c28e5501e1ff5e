"""Candidate points, and what their cost and constraints come to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kktgen.problem.expr import ZERO, derivatives
from kktgen.problem.model import Problem
from kktgen.reference.algebraic.newton import Flags
from kktgen.reference.evaluator import Evaluator
from kktgen.reference.tolerances import LENIENCE, RANGE_SHARE, TIE
from kktgen.results import Floats, Ints


@dataclass(frozen=True)
class Candidates:
    """A row for each."""

    point: Ints
    subvariety: Ints
    variables: Floats
    error: Floats
    multipliers: Floats
    stationary: Flags
    """A real KKT point whose multipliers have the right signs. The others are only a last resort."""
    exact_cost: NDArray[np.object_]
    """None unless the exact route found the point."""


@dataclass(frozen=True)
class Assessed(Candidates):
    cost: Floats
    cost_error: Floats
    tie_width: Floats
    violated: Flags
    """For each constraint: beyond the error of float64."""
    far: Flags
    """For each constraint: beyond what rounding to float32 explains."""

    def __getitem__(self, rows: NDArray[Any]) -> Assessed:
        return Assessed(*(getattr(self, field.name)[rows] for field in fields(self)))


def joined(parts: Sequence[Candidates]) -> list[NDArray[Any]]:
    """The fields of all the rows together."""
    return [np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(parts[0])]


class Assessor:
    def __init__(self, problem: Problem) -> None:
        self._n = len(problem.variables)
        self._equality = np.array([c.equality for c in problem.constraints], dtype=bool)
        names = problem.variables + problem.parameter_names
        functions = [problem.cost, *(constraint.expr for constraint in problem.constraints)]
        slopes = {
            (f, i): slope
            for i, name in enumerate(names)
            for f, slope in enumerate(derivatives(functions, name))
            if slope is not ZERO and (f or i < self._n)
        }
        curvatures = [derivatives(derivatives([problem.cost], name), name)[0] for name in problem.variables]
        self._slopes = list(slopes)
        # A state that rides a limit of zero is all rounding, so there its range sets its size.
        reach = {self._n + i: float(max(-p.low, p.high)) for i, p in enumerate(problem.parameters)}
        self._least = {
            (f, i): RANGE_SHARE * reach[i]
            for f, i in slopes
            if functions[f].symbols.isdisjoint(problem.variables)
        }
        self._evaluate = Evaluator(names, functions, [*slopes.values(), *curvatures])

    def __call__(self, found: Candidates, points: Floats, held: Flags) -> Assessed:
        """`held` marks the constraints that a candidate was solved from, and so meets."""
        inputs = np.ascontiguousarray(np.column_stack([found.variables, points]).T)
        values, errors = self._evaluate(list(inputs))
        terms, sizes, moves = np.zeros_like(errors), np.abs(inputs), found.error.T
        for (function, i), slope in zip(self._slopes, np.abs(values[len(errors) : -self._n]), strict=True):
            terms[function] += slope * np.maximum(sizes[i], self._least.get((function, i), 0.0))
            if i < self._n:
                errors[function] += slope * moves[i]
        curved = self._n * (np.abs(values[-self._n :]) * moves**2).sum(axis=0)
        excess = values[1 : len(errors)].T
        excess = np.where(self._equality, np.abs(excess), excess) - errors[1:].T
        return Assessed(
            **vars(found),
            cost=values[0].copy(),
            cost_error=errors[0] + curved,
            tie_width=TIE * errors[0] + curved,
            violated=~(excess <= 0) & ~held,
            far=~(excess <= LENIENCE * terms[1:].T) & ~held,
        )
