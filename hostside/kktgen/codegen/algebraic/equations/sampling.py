"""Critical points at sample parameters, in float64.

They give the sizes by which variables are scaled, and tell which route is accurate. No claim of the
solver rests on them: a poor sample can only make it slower, or more often `uncertain`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.relations import Tower
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, limit
from kktgen.halton import low_discrepancy
from kktgen.offline.rings import Poly, fraction, names_in, powers
from kktgen.problem.expr import evaluate
from kktgen.results import Floats, Ints

SAMPLES = 640
_RESIDUAL = 1e-6
"""Relative to the terms of an equation. It tells solutions from wrong pairings of roots."""
_NEGLIGIBLE = 1e-9
"""An optimizer this much smaller than the largest is a zero with noise."""
_NOISE = 1e-13
"""A sum this much smaller than its terms is a zero."""
_FEWEST = 4
"""Values from which a usual magnitude is taken."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples pick out points in step with no axis of the sequence."""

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
    natural: tuple[float, ...]
    """The usual magnitude of each variable where it is not zero, if need be at points that lose; or 0."""
    points: Values
    """The parameters and the optimizer, at the samples that have one."""


def _sampled(polynomial: Poly, values: Values, rows: int) -> tuple[Floats, Floats]:
    """The value at each row, and the sum of the magnitudes of its terms."""
    if polynomial.is_zero():
        return np.zeros(rows), np.zeros(rows)
    exponents = np.array(polynomial.monoms(), dtype=np.int64)
    terms = np.repeat([[float(fraction(c))] for c in polynomial.coeffs()], rows, axis=1)
    for name, degrees in zip(polynomial.context().names(), exponents.T, strict=True):
        if degrees.any():
            terms *= np.vander(np.broadcast_to(values[name], rows), degrees.max() + 1, increasing=True).T[
                degrees
            ]
    return terms.sum(axis=0), np.abs(terms).sum(axis=0)


def parameter_samples(program: Formulation, most: int = SAMPLES) -> tuple[Values, int]:
    """Spread over the served ranges, where the gates let them pass."""
    count = len(program.parameters)
    index = np.arange(1, 16 * most + 1 if count else 2)
    shares = low_discrepancy(np.zeros(count), np.ones(count), len(index)).T
    values = {}
    for share, name, given in zip(shares, program.parameters, program.problem.parameters, strict=True):
        low, high = map(float, given.served)
        # One point in eight is drawn toward a corner, where errors tend to be largest.
        cornered = 0.5 + 0.5 * np.sign(share - 0.5) * np.abs(2 * share - 1) ** 0.25
        values[name] = low + (high - low) * np.where(index * _GOLDEN % 1 < 1 / 8, cornered, share)
    passes = np.ones(len(index), dtype=bool)
    for value in evaluate([gate.expr for gate in program.gates if not gate.equality], values):
        passes &= value <= 0
    rows = np.argsort(~passes, kind="stable")[: min(most, max(int(passes.sum()), 16))]
    values = {name: column[rows] for name, column in values.items()}
    values |= dict(zip(program.derived, evaluate(list(program.derived.values()), values), strict=True))
    return values, len(rows)


def _real_roots(factor: Poly, name: str, values: Values, rows: int) -> tuple[Ints, Floats]:
    table = np.array([_sampled(c, values, rows)[0] for c in powers(factor, name)]).T
    degree = table.shape[1] - 1
    companion = np.zeros((rows, degree, degree))
    companion[:, 1:, :-1] = np.eye(degree - 1)
    companion[:, :, -1] = -table[:, :-1] / table[:, -1:]
    usable = np.asarray(np.isfinite(companion).all(axis=(1, 2)))
    roots = np.linalg.eigvals(np.where(usable[:, None, None], companion, 0.0))
    row, column = np.nonzero(usable[:, None] & (np.abs(roots.imag) <= _RESIDUAL * np.abs(roots)))
    return row, roots.real[row, column]


def critical_points(
    program: Formulation, system: CriticalSystem, tower: Tower, parameters: Values, count: int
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
                residual, size = _sampled(equation, values, len(rows))
                keep &= np.abs(residual) <= _RESIDUAL * size
            values, sample = {name: column[keep] for name, column in values.items()}, sample[rows][keep]
        for name, term in system.explicit:
            value, size = _sampled(term.poly, values, len(sample))
            values[name] = np.where(np.abs(value) <= _NOISE * size, 0.0, value)
        feasible = np.ones(len(sample), dtype=bool)
        others = [row for index, row in enumerate(program.rows) if index not in system.held]
        for row, value in zip(others, evaluate([row.expr for row in others], values), strict=True):
            excess = np.abs(value) if row.equality else value
            if (over := feasible & ~(excess <= 0)).any():
                near = {name: column[over] for name, column in values.items()}
                size = _sampled(program.ring.expanded(row.expr), near, int(over.sum()))[1]
                feasible[over] = excess[over] <= _RESIDUAL * size
        cost = evaluate([program.cost], values)[0] + np.zeros(len(sample))
    return Critical(sample, values, cost, feasible & np.isfinite(cost))


def optima(program: Formulation, critical: Sequence[Critical], parameters: Values, count: int) -> Optima:
    cost, best = np.full(count, np.inf), np.zeros((count, len(program.variables)))
    for own in critical:
        rows = np.flatnonzero(own.feasible)
        for row in rows[own.cost[rows] < cost[own.sample[rows]]]:
            if own.cost[row] < cost[sample := own.sample[row]]:
                cost[sample] = own.cost[row]
                best[sample] = [own.values[name][row] for name in program.variables]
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
    reach, natural = [], []
    for name, won in zip(program.variables, magnitudes.T, strict=True):
        lost = np.abs(np.concatenate([np.empty(0), *(own.values[name] for own in critical)]))
        lost = lost[np.isfinite(lost) & (lost > 0)]
        noise = _NEGLIGIBLE * min(typical, float(np.quantile(lost, 0.75)) if len(lost) else typical)
        won, lost = won[won > noise], lost[lost > noise]
        reach.append(float(won.max(initial=0.0)))
        natural.append(float(np.median(won if len(won) >= _FEWEST else lost)) if len(lost) else 0.0)
    points = parameters | dict(zip(program.variables, best.T, strict=True))
    points = {name: np.broadcast_to(column, count)[np.isfinite(cost)] for name, column in points.items()}
    return Optima(cost, typical, tuple(reach), tuple(natural), points)
