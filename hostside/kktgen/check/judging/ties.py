"""Telling a second global minimizer from an inaccurate copy of the first.

Equal cost is not enough. A cost is flat to second order at its minimum, so a point that is off by
far more than the tolerance can have the same float32 cost. An answer ties only if it is within the
tolerance of a KKT point of its own, which Newton's method finds from it in float64.
"""

from __future__ import annotations

import numpy as np

from kktgen.check.judging.evaluation import UNIT_ROUNDOFF, Functions
from kktgen.check.judging.verdicts import Flags
from kktgen.check.judging.yardstick import Yardstick
from kktgen.results import Floats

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
) -> tuple[Floats, Floats, Floats, Flags, Flags]:
    """One step toward a KKT point with the given active constraints, along curved directions only.

    Returns the moves onto the constraints and along them, the multipliers as a share of the cost's slope,
    whether the cost is level in the flat directions, and whether the active gradients are dependent.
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
    dependent = rank + 0.5 < active.sum(axis=1)
    return onto * scale, along * scale, multipliers / steepness[:, None], level, dependent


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
        onto, along, multipliers, level, _ = _newton(functions, points[rows], at[rows], active[rows], scale)
        move = onto + along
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


def _active(yardstick: Yardstick, points: Floats, at: Floats, step: Floats) -> Flags:
    """The constraints that a move of the tolerance, in each variable's own units, would reach."""
    functions, scale = yardstick.functions, yardstick.scale
    own = step[:, None] * np.minimum(np.maximum(scale, np.abs(at)) / scale.max(), 1.0)
    reach = functions.sensitivity(points, at, own)[:, 1:]
    return functions.equality | ((functions.values(points, at)[:, 1:] >= -reach) & (reach > 0))


def is_stationary(yardstick: Yardstick, points: Floats, offered: Floats) -> Flags:
    """Whether each point is within the tolerance of the least cost along its active constraints."""
    step = yardstick.step(offered)
    active = _active(yardstick, points, offered, step)
    return _largest(_newton(yardstick.functions, points, offered, active, yardstick.scale)[1]) <= step


def real_ties(yardstick: Yardstick, points: Floats, offered: Floats, best: Floats, step: Floats) -> Flags:
    """Whether each offered point is another global minimizer, given the reference's `best`."""
    functions, scale, floors = yardstick.functions, yardstick.scale, yardstick.floors
    lowest = functions.values(points, best)[:, 0]
    resolution = functions.rounding(points, best)[:, 0]

    def as_good(at: Floats) -> Flags:
        values, rounding = functions.values(points, at), functions.rounding(points, at) + floors
        feasible = (functions.violations(values) <= rounding[:, 1:]).all(axis=1)
        return feasible & (np.abs(values[:, 0] - lowest) <= resolution + rounding[:, 0])

    active = _active(yardstick, points, offered, step)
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
