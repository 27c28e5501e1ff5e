"""A problem's cost and constraints at many points in float64, and what float32 can resolve of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

from kktgen.problem.expr import NUMPY, Expr, derivatives, evaluate
from kktgen.reference.tolerances import RANGE_SHARE
from kktgen.reference.values import Values
from kktgen.results import Floats

UNIT_ROUNDOFF = 2.0**-24
"""The largest relative error of rounding to float32."""

CALL_ROUNDINGS = 6
"""What a float32 routine for a function adds to the rounding of its result."""

_ENTRIES = 8_000_000
"""Operations times points whose roundings are held at once, which bounds the memory."""
_ROUNDING_WORK = 8
"""Evaluations that a bound on the rounding costs."""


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


def _rounded_call(function: Callable[..., Any], *args: _Rounded) -> _Rounded:
    value, moved = function(*(a.value for a in args)), function(*(a.value + a.error for a in args))
    return _Rounded(
        value, np.nan_to_num(np.abs(moved - value)) + CALL_ROUNDINGS * UNIT_ROUNDOFF * np.abs(value)
    )


_ROUNDED_CALLS = {name: partial(_rounded_call, function) for name, function in NUMPY.items()}


class Functions(Values):
    """The cost and the constraints, with their derivatives and their rounding in float32."""

    def rounding(self, points: Floats, variables: Floats) -> Floats:
        """How far off each value may be when its expression is evaluated in float32."""
        errors, size = np.empty((len(points), len(self.roots))), max(_ENTRIES // self.operations, 64)
        gates = 1 + np.flatnonzero(self.gate)
        for start in range(0, len(points), size):
            part = slice(start, start + size)
            named = {name: _Rounded(x) for name, x in self._named(points[part], variables[part]).items()}
            errors[part] = _errors(self.roots, named, len(errors[part]))
            # In a constraint on the parameters alone, one that is near zero still has its range's rounding.
            for given in self.problem.parameters:
                named[given.name].error += RANGE_SHARE * UNIT_ROUNDOFF * float(max(-given.low, given.high))
            errors[part, gates] = _errors([self.roots[row] for row in gates], named, len(errors[part]))
            self.charge(len(errors[part]), _ROUNDING_WORK)
        return errors

    def gradients(self, points: Floats, variables: Floats) -> Floats:
        """Of shape (points, functions, variables)."""
        flat = self._evaluate(self._first, points, variables)
        return flat.reshape(len(points), variables.shape[1], len(self.roots)).transpose(0, 2, 1)

    def hessians(self, points: Floats, variables: Floats) -> Floats:
        """Of shape (points, functions, variables, variables)."""
        count = variables.shape[1]
        flat = self._evaluate(self._second, points, variables)
        return flat.reshape(len(points), count, count, len(self.roots)).transpose(0, 3, 1, 2)

    @cached_property
    def _first(self) -> list[Expr]:
        return [slope for name in self.problem.variables for slope in derivatives(self.roots, name)]

    @cached_property
    def _second(self) -> list[Expr]:
        return [slope for name in self.problem.variables for slope in derivatives(self._first, name)]

    def _named(self, points: Floats, variables: Floats) -> dict[str, Floats]:
        names = (*self.problem.parameter_names, *self.problem.variables)
        return dict(zip(names, (*points.T, *variables.T), strict=True))

    def _evaluate(self, roots: Sequence[Expr], points: Floats, variables: Floats) -> Floats:
        return _columns(evaluate(roots, self._named(points, variables), _double), len(points))


def _errors(roots: Sequence[Expr], named: dict[str, _Rounded], count: int) -> Floats:
    results = evaluate(roots, named, lambda value: _Rounded(_double(value)), _ROUNDED_CALLS)
    return _columns([result.error for result in results], count)


def _columns(results: Sequence[Any], count: int) -> Floats:
    table = np.empty((count, len(results)))
    for index, result in enumerate(results):
        table[:, index] = result
    return table
