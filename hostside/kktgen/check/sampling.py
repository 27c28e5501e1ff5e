"""Points of the parameter range that are worth a check, before anything is known of the answers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from kktgen.problem import Problem
from kktgen.results import Floats


def bounds(problem: Problem, *, served: bool = False) -> tuple[Floats, Floats]:
    """The lower and upper ends of the declared range, or of the served one."""
    ends = [p.served if served else (p.low, p.high) for p in problem.parameters]
    low, high = np.array(ends, dtype=np.float64).reshape(-1, 2).T
    return low, high


def _lattice(levels: Sequence[Sequence[float]], limit: int, rng: np.random.Generator) -> Floats:
    """Every combination of the levels, or `limit` of them at random."""
    if math.prod(len(level) for level in levels) <= limit:
        return np.array(list(itertools.product(*levels)))
    return np.column_stack([rng.choice(level, limit) for level in levels])


def corners(problem: Problem, limit: int, rng: np.random.Generator) -> Floats:
    """The corners of the declared range, then those of the served one, then edge and face centres."""
    low, high = bounds(problem)
    outer_low, outer_high = bounds(problem, served=True)
    inside = 1e-3 * (outer_high - high)
    parts = [
        _lattice(np.column_stack(levels).tolist(), limit, rng)
        for levels in ((low, high), (outer_low + inside, outer_high - inside), (low, (low + high) / 2, high))
    ]
    return distinct(np.concatenate(parts))[:limit]


def zeros(problem: Problem, limit: int, rng: np.random.Generator) -> Floats:
    """Where controllers spend their time: at zero and beside it, and where two parameters match."""
    low, high = bounds(problem)
    origin = np.clip(0.0, low, high)
    exact = _lattice([sorted({*ends}) for ends in zip(low, origin, high, strict=True)], limit // 4 + 1, rng)

    points = rng.uniform(low, high, (limit, len(low)))
    rows, kind = np.arange(limit), rng.integers(4, size=(limit, 1))
    chosen = rng.random(points.shape) < 0.5
    chosen[rows, rng.integers(len(low), size=limit)] = True
    shrunk = origin + (points - origin) * 10.0 ** -rng.uniform(1, 12, (limit, 1))
    mirrored = points[rows, rng.integers(len(low), size=limit), None] * rng.choice([-1, 1], points.shape)
    points = np.where((kind == 0) & chosen, origin, points)
    points = np.where(((kind == 1) & chosen) | (kind == 2), shrunk, points)
    points = np.where((kind == 3) & chosen, np.clip(mirrored, low, high), points)
    # A regulator that has settled passes through the subnormal numbers.
    settled = origin + np.outer([1e-20, 1e-30, 1e-40], rng.uniform(low, high) - origin)
    return distinct(np.concatenate([origin[None], settled, exact, points]))[:limit]


def refused(problem: Problem, limit: int, rng: np.random.Generator) -> Floats:
    """Points that must get `out_of_range` or `bad_input`."""
    low, high = bounds(problem, served=True)
    beyond = 0.01 * (high - low + np.abs(low) + np.abs(high))
    points = []
    for values in (np.nan, high + beyond, low - beyond, np.inf, -np.inf, 1e30, -1e30):
        for index, value in enumerate(np.broadcast_to(values, low.shape)):
            points.append(rng.uniform(low, high))
            points[-1][index] = value
    return np.array(points)[:limit]


def distinct(points: Floats) -> Floats:
    """The first of each set of equal rows, in order."""
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
