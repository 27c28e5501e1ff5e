"""How far an answer's variables, constraints and cost may be off, in the problem's own units."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from kktgen.check.judging.evaluation import UNIT_ROUNDOFF, Functions
from kktgen.results import Floats

CONSTRAINT_SHARE = 0.2
"""A constraint may be violated by this share of what a move of the tolerance explains."""

OWN_SHARE = 1e-2
"""Nor does such a move exceed this share of a variable's own size, however large the others' units are."""

BOUNDARY_ROUNDINGS = 16
"""A status may differ this many float32 roundings from a boundary: a short sum of rounded terms."""

PROMISED_ROUNDINGS = 2
"""A solver must serve parameters that break a constraint on them alone by so many roundings of each."""

LONG_ROUNDINGS = 4
"""A bound that follows each operation grows geometrically along a horizon, as the true error does not.
It is cut off at so many roundings of the largest terms in the parameters and the variables."""
_FEW_POINTS = 32

COST_FLOOR = 1e-2
"""Near zero, a cost is held to the tolerance times this, or times this share of a small typical cost."""

NEGLIGIBLE = 1e-9
"""An optimizer this much smaller than the largest is a zero with float64 noise, and sets no size."""

RESOLUTION = 1e-10
"""A cost or a constraint is resolved to this share of its swing: the median change in it when each variable
in turn leaves its optimum by its own size. Float32 rounding is coarser, unless all terms are near zero."""


def _typical(sizes: Floats, noise: float, otherwise: float) -> float:
    """The median size. Where most are zero, the median of the others, but no more than 1."""
    real = sizes > max(NEGLIGIBLE * sizes.max(initial=0.0), noise)
    if not real.any():
        return otherwise
    if 2 * real.sum() >= len(sizes):
        return float(np.median(sizes))
    return min(1.0, float(np.median(sizes[real])))


class Yardstick:
    """Sizes from the optimizers at a fixed sample of points, so that no run changes its own tolerance."""

    def __init__(
        self, functions: Functions, tolerance: float, points: Floats, optimizers: Floats, *, long: bool
    ) -> None:
        """`long` says that the expressions may be predictions over many steps."""
        self.functions, self.tolerance = functions, tolerance
        sizes, eps = np.abs(optimizers), float(np.finfo(float).eps)
        self.typical_size = _typical(sizes.max(axis=1), eps, 1.0)
        scale = sizes.max(axis=0, initial=0.0)
        self.scale = np.where(scale > NEGLIGIBLE * self.typical_size, scale, self.typical_size)
        """The largest size of each variable."""
        moves = np.tile(np.minimum(self.scale, self.typical_size), (len(sizes), 1))
        swings = functions.sensitivity(points, optimizers, moves)
        swing = np.median(swings, axis=0) if len(swings) else np.zeros(swings.shape[1])
        self.floors = RESOLUTION * swing
        """A difference in the cost, and in each constraint, that is too small to count."""
        costs = np.abs(functions.cost(points, optimizers))
        self._cost_floor = COST_FLOOR * min(1.0, _typical(costs, eps * swing[0], swing[0] or 1.0))
        self._coarsest = np.full(len(swing), np.inf)
        if long and len(points):
            points, optimizers = points[:_FEW_POINTS], optimizers[:_FEW_POINTS]
            terms = np.abs(functions.values(points, optimizers)) + functions.parameter_terms(
                points, optimizers
            )
            self._coarsest = LONG_ROUNDINGS * UNIT_ROUNDOFF * (terms + swings[:_FEW_POINTS]).max(axis=0)

    def rounding(self, points: Floats, at: Floats) -> Floats:
        """What float32 may lose of each value."""
        return np.fmin(self.functions.rounding(points, at), self._coarsest)

    def step(self, best: Floats) -> Floats:
        """The tolerance around each optimizer."""
        return self.tolerance * np.maximum(self.typical_size, np.abs(best).max(axis=1))

    def moves(self, at: Floats, step: Floats) -> Floats:
        """The move of each variable that may explain an error in the cost or in a constraint."""
        return np.minimum(step[:, None], OWN_SHARE * np.maximum(self.scale, np.abs(at)))

    def slack(self, points: Floats, at: Floats, step: Floats, cost: Floats) -> tuple[Floats, Floats, Floats]:
        """What each constraint may be off by, the cost beside another point's, and the reported cost."""
        explained = self.functions.sensitivity(points, at, self.moves(at, step))
        rounding, tolerance, offset = self.rounding(points, at), self.tolerance, self.functions.offset(points)
        allowed = BOUNDARY_ROUNDINGS * rounding[:, 1:] + self.floors[1:]
        lost = 2 * (rounding[:, 0] + BOUNDARY_ROUNDINGS * UNIT_ROUNDOFF * np.abs(offset))
        slack = explained[:, 0] + np.clip(lost, tolerance * self._cost_floor, tolerance * COST_FLOOR)
        return (
            np.maximum(CONSTRAINT_SHARE * explained[:, 1:], allowed),
            slack + tolerance * np.abs(cost),
            slack + tolerance * np.abs(cost + offset),
        )

    def is_promised(self, points: Floats) -> NDArray[np.bool_]:
        """Whether the constraints on the parameters alone hold well enough that a solver must go on."""
        return self.functions.passes_gates(points, PROMISED_ROUNDINGS * UNIT_ROUNDOFF)
