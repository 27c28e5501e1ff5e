"""Newton's method on the KKT equations as written, with an error bound for each solution."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kktgen.problem.expr import ZERO, derivatives
from kktgen.problem.model import Problem
from kktgen.reference.algebraic.companion import Complexes
from kktgen.reference.evaluator import Evaluator
from kktgen.reference.tolerances import ACCURACY, NEWTON_STEPS, ROUGH_ACCURACY, ROUNDING, SEPARATION
from kktgen.results import Floats, Ints

Flags = NDArray[np.bool_]


class Polisher:
    def __init__(self, problem: Problem, constraints: list[int]) -> None:
        """`constraints` are those that can be active."""
        names = problem.variables
        functions = [problem.cost, *(problem.constraints[i].expr for i in constraints), ZERO]
        self._slot = np.full(len(problem.constraints) + 1, len(functions) - 1)
        self._slot[constraints] = 1 + np.arange(len(constraints))
        slopes = [derivatives(functions, name) for name in names]
        curvatures = {
            (f, i, j): entry
            for i in range(len(names))
            for j in range(i + 1)
            for f, entry in enumerate(derivatives(slopes[i], names[j]))
            if entry is not ZERO
        }
        self._curved = list(curvatures)
        self._functions = len(functions)
        # Many of these are the same constant, so each distinct one is evaluated once.
        first = [entry for row in (functions, *slopes) for entry in row]
        distinct = {entry: i for i, entry in enumerate(dict.fromkeys(first))}
        self._first = np.array([distinct[entry] for entry in first]).reshape(len(names) + 1, -1).T
        self._evaluate = Evaluator(names + problem.parameter_names, list(distinct), list(curvatures.values()))

    def __call__(
        self, points: Floats, active: Ints, start: Complexes, scale: Floats
    ) -> tuple[Complexes, Floats, Flags]:
        """Polish rows of variables followed by multipliers. `active` is padded with -1.

        Returns them with their error bounds, and whether each converged as only a simple root does.
        """
        n, solution = len(scale), start.copy()
        error: Floats = np.full(start.shape, np.inf)
        size = np.ones(start.shape)
        rows = np.flatnonzero(np.isfinite(start).all(axis=1))
        for _ in range(NEWTON_STEPS):
            if not len(rows):
                break
            at = solution[rows] if solution[rows].imag.any() else solution[rows].real
            step, noise, size[rows] = self._step(points[rows], self._slot[active[rows]], at, scale)
            solution[rows] -= step
            noise += ROUNDING * size[rows]
            error[rows] = np.abs(step) + noise
            rows = rows[(np.abs(step) > np.maximum(noise, ACCURACY / 100 * size[rows])).any(axis=1)]
        simple = (error <= ROUGH_ACCURACY * size).all(axis=1) & np.isfinite(solution[:, :n]).all(axis=1)
        return solution, error, np.asarray(simple)

    def _step(
        self, points: Floats, slots: Ints, at: NDArray[Any], scale: Floats
    ) -> tuple[NDArray[Any], Floats, Floats]:
        n, (count, total) = len(scale), at.shape
        values, errors = self._evaluate([*np.ascontiguousarray(at[:, :n].T), *np.ascontiguousarray(points.T)])
        row = np.arange(count)
        slots = np.column_stack([np.zeros(count, dtype=np.int64), slots])
        weights = np.column_stack([np.ones(count), at[:, n:]])
        first, first_error = (table[self._first[slots], row[:, None, None]] for table in (values, errors))
        normals = first[:, 1:, 1:]

        jacobian = np.zeros((count, total, total), dtype=at.dtype)
        weight_of = np.zeros((self._functions, count), dtype=at.dtype)
        weight_of[slots, row[:, None]] = weights
        for (function, i, j), entry in zip(self._curved, values[len(errors) :], strict=True):
            jacobian[:, i, j] += weight_of[function] * entry
            jacobian[:, j, i] = jacobian[:, i, j]
        jacobian[:, n:, :n], jacobian[:, :n, n:] = normals, normals.transpose(0, 2, 1)
        padding = slots[:, 1:] == self._functions - 1
        jacobian[:, range(n, total), range(n, total)] = padding

        stationarity = np.einsum("rk,rki->ri", weights, first[:, :, 1:])
        rounding = first_error[:, :, 1:] + ROUNDING * np.abs(first[:, :, 1:])
        rounding = np.einsum("rk,rki->ri", np.abs(weights), rounding)
        inverse = _inverse(jacobian)
        step = np.einsum("rij,rj->ri", inverse, np.column_stack([stationarity, first[:, 1:, 0]]))
        noise = np.einsum("rij,rj->ri", np.abs(inverse), np.column_stack([rounding, first_error[:, 1:, 0]]))

        # A multiplier is large or small beside the forces that it has to balance.
        size = np.abs(at[:, :n]) + scale
        force = np.einsum("rij,rj->ri", np.abs(jacobian[:, :n, :n]), size) + rounding / ROUNDING
        reach = np.einsum("rki,ri->rk", np.abs(normals), size)
        balance = np.where(padding, 1.0, (force * size).sum(axis=1, keepdims=True) / reach)
        return step, noise, np.column_stack([size, balance])


def _inverse(matrices: NDArray[Any]) -> NDArray[Any]:
    """NaN for those that are singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
        inverse = np.full_like(matrices, np.nan)
        inverse[regular] = np.linalg.inv(matrices[regular])
        return inverse


def distinct(solutions: Complexes, errors: Floats) -> Flags:
    """Whether the solutions of each point, along the second axis, are all clearly apart."""
    a, b = np.triu_indices(solutions.shape[1], 1)
    apart = np.abs(solutions[:, a] - solutions[:, b]) > SEPARATION * (errors[:, a] + errors[:, b])
    return np.asarray(np.all(np.any(apart, axis=2), axis=1))
