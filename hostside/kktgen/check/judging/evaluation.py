"""A problem's cost and constraints at many points in float64, and what float32 can resolve of them."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from kktgen.problem import Problem
from kktgen.problem.expr import Expr, derivatives, evaluate
from kktgen.reference.tolerances import RANGE_SHARE
from kktgen.results import Floats

UNIT_ROUNDOFF = 2.0**-24
"""The largest relative error of rounding to float32."""


class _Rounded:
    """A value, and a first-order bound on the error of computing it in float32."""

    def __init__(self, value: Any, inherited: Any = 0.0) -> None:
        self.value = value
        self.error = inherited + UNIT_ROUNDOFF * np.abs(value)

    def __add__(self, other: _Rounded) -> _Rounded:
        return _Rounded(self.value + other.value, self.error + other.error)

    def __sub__(self, other: _Rounded) -> _Rounded:
        return _Rounded(self.value - other.value, self.error + other.error)

    def __mul__(self, other: _Rounded) -> _Rounded:
        inherited = self.error * (np.abs(other.value) + other.error) + other.error * np.abs(self.value)
        return _Rounded(self.value * other.value, inherited)

    def __neg__(self) -> _Rounded:
        negated = _Rounded(-self.value)
        negated.error = self.error
        return negated

    def __pow__(self, exponent: int) -> _Rounded:
        slope = exponent * (np.abs(self.value) + self.error) ** (exponent - 1)
        return _Rounded(self.value**exponent, slope * self.error)


def _double(value: Fraction) -> np.float64:
    return np.float64(float(value))


class Functions:
    """The cost and the constraints. In every result, index 0 of the second axis is the cost."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.equality = np.array([constraint.equality for constraint in problem.constraints], dtype=bool)
        self.gate = np.array(
            [c.expr.symbols.isdisjoint(problem.variables) for c in problem.constraints], bool
        )
        """Which constraints are on the parameters alone."""
        self._roots = [problem.cost, *(constraint.expr for constraint in problem.constraints)]

    def values(self, points: Floats, variables: Floats) -> Floats:
        return self._evaluate(self._roots, points, variables)

    def rounding(self, points: Floats, variables: Floats) -> Floats:
        """How far off each value may be when its expression is evaluated in float32."""
        named = {name: _Rounded(column) for name, column in self._named(points, variables).items()}
        results = evaluate(self._roots, named, lambda value: _Rounded(_double(value)))
        errors = _columns([result.error for result in results], len(points))
        # In a constraint on the parameters alone, one that is near zero still has its range's rounding.
        for given in self.problem.parameters:
            named[given.name].error += RANGE_SHARE * UNIT_ROUNDOFF * float(max(-given.low, given.high))
        for index, root in enumerate(self._roots):
            if index and root.symbols.isdisjoint(self.problem.variables):
                errors[:, index] = evaluate([root], named, lambda value: _Rounded(_double(value)))[0].error
        return errors

    def gradients(self, points: Floats, variables: Floats) -> Floats:
        """Of shape (points, functions, variables)."""
        flat = self._evaluate(self._first, points, variables)
        return flat.reshape(len(points), variables.shape[1], len(self._roots)).transpose(0, 2, 1)

    def hessians(self, points: Floats, variables: Floats) -> Floats:
        """Of shape (points, functions, variables, variables)."""
        count = variables.shape[1]
        flat = self._evaluate(self._second, points, variables)
        return flat.reshape(len(points), count, count, len(self._roots)).transpose(0, 3, 1, 2)

    def violations(self, values: Floats) -> Floats:
        """How far each constraint is from holding; not positive where it holds."""
        return np.where(self.equality, np.abs(values[:, 1:]), values[:, 1:])

    def sensitivity(self, points: Floats, variables: Floats, step: Floats) -> Floats:
        """The change in each value that a move of `step` in every variable explains.

        There is a step for each point, or for each variable of each point.
        """
        here = self.values(points, variables)
        moves = (
            variables + (step[:, None] if step.ndim == 1 else step) * unit
            for unit in np.eye(variables.shape[1])
        )
        return sum((np.abs(self.values(points, moved) - here) for moved in moves), np.zeros_like(here))

    @cached_property
    def _first(self) -> list[Expr]:
        return [slope for name in self.problem.variables for slope in derivatives(self._roots, name)]

    @cached_property
    def _second(self) -> list[Expr]:
        return [slope for name in self.problem.variables for slope in derivatives(self._first, name)]

    def _named(self, points: Floats, variables: Floats) -> dict[str, Floats]:
        names = (*self.problem.parameter_names, *self.problem.variables)
        return dict(zip(names, (*points.T, *variables.T), strict=True))

    def _evaluate(self, roots: Sequence[Expr], points: Floats, variables: Floats) -> Floats:
        return _columns(evaluate(roots, self._named(points, variables), _double), len(points))


def _columns(results: Sequence[Any], count: int) -> Floats:
    table = np.empty((count, len(results)))
    for index, result in enumerate(results):
        table[:, index] = result
    return table
