"""Critical points at sample parameters, in float64.

They give the sizes by which variables are scaled, and tell which route is accurate. No claim of the
solver rests on them: a poor sample can only make it slower, or more often `uncertain`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.algebraic.equations.program import Program
from kktgen.codegen.algebraic.equations.relations import Tower
from kktgen.codegen.algebraic.equations.ring import Poly, coefficients, names_in, sampled
from kktgen.codegen.algebraic.equations.systems import System, limit
from kktgen.problem.expr import evaluate
from kktgen.results import Floats, Ints

SAMPLES = 640
_RESIDUAL = 1e-6
"""Relative to the terms of an equation. It tells solutions from wrong pairings of roots."""
_NEGLIGIBLE = 1e-9
"""An optimizer this much smaller than the largest is a zero with noise."""

Values = dict[str, Floats]


@dataclass(frozen=True)
class Critical:
    """The real critical points of one sub-variety, a row each."""

    sample: Ints
    values: Values
    cost: Floats
    feasible: NDArray[np.bool_]


@dataclass(frozen=True)
class Optima:
    """The best critical point at each sample, and what they say of sizes."""

    cost: Floats
    """Infinite where nothing is feasible."""
    typical: float
    """The median size of an optimizer, below which accuracy is absolute."""
    reach: tuple[float, ...]
    """The largest magnitude of each variable, or 0."""


def parameter_samples(program: Program) -> tuple[Values, int]:
    """An additive low-discrepancy sequence over the served ranges, where the gates let it pass."""
    count, root = len(program.parameters), 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (count + 1))
    index = np.arange(1, 16 * SAMPLES + 1 if count else 2)
    values = {}
    for i, (name, given) in enumerate(zip(program.parameters, program.problem.parameters, strict=True)):
        low, high = map(float, given.served)
        share = (0.5 + index / root ** (i + 1)) % 1
        # Every eighth point is drawn toward a corner, where errors tend to be largest.
        share = np.where(index % 8, share, 0.5 + 0.5 * np.sign(share - 0.5) * np.abs(2 * share - 1) ** 0.25)
        values[name] = low + (high - low) * share
    passes = np.ones(len(index), dtype=bool)
    for value in evaluate([gate.expr for gate in program.gates if not gate.equality], values):
        passes &= value <= 0
    rows = np.argsort(~passes, kind="stable")[: min(SAMPLES, max(int(passes.sum()), 16))]
    values = {name: column[rows] for name, column in values.items()}
    values |= dict(zip(program.derived, evaluate(list(program.derived.values()), values), strict=True))
    return values, len(rows)


def _real_roots(factor: Poly, name: str, values: Values, rows: int) -> tuple[Ints, Floats]:
    table = np.array([sampled(c, values, rows)[0] for c in coefficients(factor, name)]).T
    degree = table.shape[1] - 1
    companion = np.zeros((rows, degree, degree))
    companion[:, 1:, :-1] = np.eye(degree - 1)
    companion[:, :, -1] = -table[:, :-1] / table[:, -1:]
    usable = np.asarray(np.isfinite(companion).all(axis=(1, 2)))
    roots = np.linalg.eigvals(np.where(usable[:, None, None], companion, 0.0))
    row, column = np.nonzero(usable[:, None] & (np.abs(roots.imag) <= _RESIDUAL * np.abs(roots)))
    return row, roots.real[row, column]


def critical_points(
    program: Program, system: System, tower: Tower, parameters: Values, count: int
) -> Critical:
    values, sample = dict(parameters), np.arange(count)
    pending = [limit(term.poly) for term in system.equations]
    with np.errstate(all="ignore"):
        for stage in tower:
            relation = next((relation for relation in stage if relation.own), stage[0])
            found = [
                _real_roots(factor, relation.unknown, values, len(sample)) for factor in relation.factors
            ]
            rows, roots = (np.concatenate(part) for part in zip(*found, strict=True))
            values = {name: column[rows] for name, column in values.items()} | {relation.unknown: roots}
            keep = np.ones(len(rows), dtype=bool)
            for equation in [equation for equation in pending if names_in(equation) <= values.keys()]:
                residual, size = sampled(equation, values, len(rows))
                keep &= np.abs(residual) <= _RESIDUAL * size
            values, sample = {name: column[keep] for name, column in values.items()}, sample[rows][keep]
        for name, term in system.explicit:
            values[name] = sampled(term.poly, values, len(sample))[0]
        feasible = np.ones(len(sample), dtype=bool)
        others = [row for index, row in enumerate(program.rows) if index not in system.active]
        for row, value in zip(others, evaluate([row.expr for row in others], values), strict=True):
            excess = np.abs(value) if row.equality else value
            if (over := feasible & ~(excess <= 0)).any():
                near = {name: column[over] for name, column in values.items()}
                size = sampled(program.ring.expanded(row.expr), near, int(over.sum()))[1]
                feasible[over] = excess[over] <= _RESIDUAL * size
        cost = evaluate([program.cost], values)[0] + np.zeros(len(sample))
    return Critical(sample, values, cost, feasible & np.isfinite(cost))


def optima(program: Program, critical: Sequence[Critical], parameters: Values, count: int) -> Optima:
    cost, best = np.full(count, np.inf), np.zeros((count, len(program.variables)))
    for points in critical:
        rows = np.flatnonzero(points.feasible)
        for row in rows[points.cost[rows] < cost[points.sample[rows]]]:
            if points.cost[row] < cost[sample := points.sample[row]]:
                cost[sample] = points.cost[row]
                best[sample] = [points.values[name][row] for name in program.variables]
    magnitudes = np.abs(best[np.isfinite(cost)])
    usual = np.ones(count, dtype=bool)
    for name, given in zip(program.parameters, program.problem.parameters, strict=True):
        usual &= (parameters[name] >= float(given.low)) & (parameters[name] <= float(given.high))
    sizes = magnitudes[usual[np.isfinite(cost)]].max(axis=1, initial=0.0)
    real = sizes[sizes > _NEGLIGIBLE * sizes.max(initial=0.0)]
    if 2 * len(real) > len(sizes):
        typical = float(np.median(sizes))
    else:
        typical = min(1.0, float(np.median(real))) if len(real) else 1.0
    reach = magnitudes.max(axis=0, initial=0.0)
    return Optima(cost, typical, tuple(np.where(reach > _NEGLIGIBLE * typical, reach, 0.0).tolist()))
