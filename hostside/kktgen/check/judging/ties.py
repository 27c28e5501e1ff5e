"""Telling a second global minimizer from an inaccurate copy of the first.

Equal cost is not enough. A cost is flat to second order at its minimum, so a point that is off by
far more than the tolerance can have the same float32 cost. An answer ties only if it is within the
tolerance of a KKT point of its own, which Newton's method finds from it in float64.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from kktgen.check.judging.evaluation import UNIT_ROUNDOFF, Functions
from kktgen.results import Floats

Flags = NDArray[np.bool_]

FLAT = 4 * UNIT_ROUNDOFF
"""A slope or a curvature below this share of the largest one is lost in float32."""

DEPENDENT = 1e-6
"""Unit constraint gradients with a smaller singular value count as dependent."""

DISTINCT_STEPS = 100
"""Where no multipliers exist, a tie must lie this many tolerances from the reference's optimizer."""

NEWTON_STEPS = 12
"""Enough to cover all but 3% of the way to a minimum of fourth order, where convergence is linear."""


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("pij,pj->pi", matrices, vectors)


def _largest(rows: Floats) -> Floats:
    return np.abs(rows).reshape(len(rows), -1).max(axis=1, initial=0.0)


def _newton(
    functions: Functions, points: Floats, at: Floats, active: Flags, scale: Floats
) -> tuple[Floats, Floats, Flags, Flags]:
    """One step toward a KKT point with the given active constraints, along curved directions only.

    Returns the move, the multipliers as a share of the cost's slope, whether the cost is level in
    the flat directions, and whether the active gradients are dependent.
    """
    residuals = np.nan_to_num(functions.values(points, at)[:, 1:])
    gradients = np.nan_to_num(functions.gradients(points, at) * scale)
    hessians = np.nan_to_num(functions.hessians(points, at) * np.outer(scale, scale))
    slope = gradients[:, 0]

    lengths = np.linalg.norm(gradients[:, 1:], axis=2)
    weights = np.divide(active, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    normals = gradients[:, 1:] * weights[:, :, None]
    inverse = np.linalg.pinv(normals, DEPENDENT)
    multipliers = -_times(inverse.transpose(0, 2, 1), slope)
    tangent = np.eye(len(scale)) - inverse @ normals
    rank = len(scale) - np.trace(tangent, axis1=1, axis2=2)

    bends = hessians[:, 1:] * (multipliers * weights)[:, :, None, None]
    lagrangian = hessians[:, 0] + bends.sum(axis=1)
    curvature = np.maximum(_largest(hessians[:, 0]), _largest(bends))
    onto = -_times(inverse, residuals * weights)
    pull = _times(tangent, slope + _times(lagrangian, onto))
    values, vectors = np.linalg.eigh(np.nan_to_num(tangent @ lagrangian @ tangent))
    pull = _times(vectors.transpose(0, 2, 1), pull)
    curved = np.abs(values) > FLAT * curvature[:, None]
    along = -_times(vectors, np.divide(pull, values, out=np.zeros_like(pull), where=curved))

    steepness = _largest(slope) + curvature + np.finfo(float).tiny
    level = _largest(np.where(curved, 0.0, pull)) <= FLAT * steepness
    return (onto + along) * scale, multipliers / steepness[:, None], level, rank + 0.5 < active.sum(axis=1)


def _polish(
    functions: Functions,
    points: Floats,
    start: Floats,
    active: Flags,
    step: Floats,
    scale: Floats,
    held: Flags,
) -> tuple[Floats, Flags]:
    """The KKT point beside each start, and whether there is one within `step`. `held` are never let go."""
    at, active = start.copy(), active.copy()
    found = np.zeros(len(start), dtype=bool)
    rows = np.arange(len(start))
    for _ in range(NEWTON_STEPS + active.sum(axis=1).max(initial=0)):
        if not len(rows):
            break
        move, multipliers, level, _ = _newton(functions, points[rows], at[rows], active[rows], scale)
        # An inequality that pulls instead of pushing is let go, one at a time.
        pushes = np.where(held, 0.0, multipliers)
        pulled = pushes.min(axis=1, initial=0.0) < -FLAT
        if pulled.any():
            active[rows[pulled], pushes[pulled].argmin(axis=1)] = False
        at[rows] += np.where(pulled[:, None], 0.0, move)
        near = _largest(at[rows] - start[rows]) <= step[rows]
        found[rows] = near & level & ~pulled & (_largest(move) <= 0.03 * step[rows])
        rows = rows[near & (pulled | (_largest(move) > 1e-6 * step[rows]))]
    return at, found


def real_ties(
    functions: Functions,
    points: Floats,
    offered: Floats,
    best: Floats,
    step: Floats,
    scale: Floats,
    floors: Floats,
) -> Flags:
    """Whether each offered point is another global minimizer, given the reference's `best`.

    `step` is the tolerance at each point, and `scale` the usual size of each variable. `floors` has
    a difference in the cost, and in each constraint, that is too small to count.
    """
    lowest = functions.values(points, best)[:, 0]
    resolution = functions.rounding(points, best)[:, 0]

    def as_good(at: Floats) -> Flags:
        values, rounding = functions.values(points, at), functions.rounding(points, at) + floors
        feasible = (functions.violations(values) <= rounding[:, 1:]).all(axis=1)
        return feasible & (np.abs(values[:, 0] - lowest) <= resolution + rounding[:, 0])

    own = step[:, None] * np.minimum(np.maximum(scale, np.abs(offered)) / scale.max(), 1.0)
    reach = functions.sensitivity(points, offered, own)[:, 1:]
    active = functions.equality | ((functions.values(points, offered)[:, 1:] >= -reach) & (reach > 0))
    polished, found = _polish(functions, points, offered, active, step, scale, functions.equality)
    # Any other critical point will do, if it is dearer by less than a solver can tell.
    critical, exists = _polish(
        functions, points, offered, active, step, scale, np.ones_like(functions.equality)
    )
    exists &= np.abs(functions.values(points, critical)[:, 0] - lowest) <= floors[0]
    *_, dependent = _newton(functions, points, offered, active, scale)
    cusp = dependent & (_largest(offered - best) > DISTINCT_STEPS * step)
    # Along a continuum of minima the cost does not even rise with the square of the distance.
    apart = np.minimum(_largest(offered - best) / (DISTINCT_STEPS * step), 1.0)
    level = np.abs(functions.values(points, offered)[:, 0] - lowest) <= floors[0] * apart**2
    return (found & as_good(polished)) | (exists & as_good(critical)) | (cusp & as_good(offered)) | level
