"""Parameter values at which the generic solution breaks down, for sweeps to seek out."""

from __future__ import annotations

import numpy as np
from flint import fmpq_poly

from kktgen.offline import analyze, rings
from kktgen.offline.rings import Poly
from kktgen.offline.solved import parameter_ring
from kktgen.problem.derived import with_computed_terms
from kktgen.problem.model import Problem
from kktgen.reference.algebraic.exact import rational
from kktgen.results import Floats

_OFFSETS = (0.0, 2.0**-23, -(2.0**-23), 2.0**-17, -(2.0**-12), 2.0**-7)
"""From a root, as shares of the range: on it, a float32 rounding to each side, and further out."""
_MISSES = 24
"""Lines in a row that may miss a surface before it counts as outside the range."""


def special_points(problem: Problem, count: int, seed: int = 0) -> Floats:
    """Up to `count` points of the range on and beside the surfaces where a denominator vanishes."""
    if with_computed_terms(problem) is not problem:  # its surfaces lie among terms that no sweep can set
        return np.empty((0, len(problem.parameters)))
    rng = np.random.default_rng(seed)
    low, high = np.array([(p.low, p.high) for p in problem.parameters], dtype=np.float64).reshape(-1, 2).T
    surfaces = _denominator_factors(problem) if len(low) else []
    waiting = [(surfaces[i], 0) for i in rng.permutation(len(surfaces))]
    found: list[Floats] = []
    while waiting and len(found) < count:
        surface, misses = waiting.pop(0)
        point = rng.uniform(low, high).astype(np.float32).astype(np.float64)
        point[(low <= 0) & (high >= 0) & (rng.random(len(low)) < 0.1)] = 0.0
        axis = int(rng.choice(np.flatnonzero([int(degree) for degree in surface.degrees()])))
        roots = [root for root in _roots_along(surface, point, axis) if low[axis] <= root <= high[axis]]
        if roots:
            root = rng.choice(roots)
            for offset in _OFFSETS:
                point[axis] = root + offset * (high[axis] - low[axis])
                found.append(np.clip(point, low, high))
        if roots or misses < _MISSES:
            waiting.append((surface, 0 if roots else misses + 1))
    return np.array(found[:count]).reshape(min(count, len(found)), len(low))


def _denominator_factors(problem: Problem) -> list[Poly]:
    analysis = analyze(problem)
    ring, denominators = parameter_ring(analysis.program.ring), {}
    for _, solved in sorted(analysis.solved.items()):
        bottoms = [bottom for rows in solved.matrices.values() for _, bottom in rows]
        bottoms += [rings.moved(bottom, ring) for _, _, bottom in solved.closed_forms]
        denominators.update({str(bottom): bottom for bottom in bottoms})
    return list({str(f): f for bottom in denominators.values() for f, _ in bottom.factor()[1]}.values())


def _roots_along(surface: Poly, point: Floats, axis: int) -> list[float]:
    line = surface.subs({i: rational(value) for i, value in enumerate(point.tolist()) if i != axis})
    coefficients = [0] * (int(surface.degrees()[axis]) + 1)
    for exponents, coefficient in line.terms():
        coefficients[exponents[axis]] = coefficient
    roots = fmpq_poly(coefficients).numer().complex_roots()
    return [float(root.real) for root, _ in roots if root.imag.is_zero()]
