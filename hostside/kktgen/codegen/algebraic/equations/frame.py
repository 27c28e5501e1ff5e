"""The scales, the region and the relaxation within which the solver searches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kktgen.codegen.algebraic.equations.conflicts import Conflict, Slab, conflicts_of, slabs_of
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Optima, Values
from kktgen.codegen.rounding.scales import coarse, power_of_two
from kktgen.offline.limits import ReachError
from kktgen.offline.region import cost_ceiling, enclose
from kktgen.problem.expr import evaluate
from kktgen.results import Floats

Box = tuple[tuple[float, float], ...]

_WIDEST = 2.0**12
"""A region wider than this many typical sizes costs range and accuracy, so more constraints stay in."""
_LOOSEST = 2.0**12
"""A proved ceiling this many spreads above the sampled costs is not worth the region that it needs."""
_ALIKE = 2.0**6
"""Sizes within this factor of each other can share a scale."""
_EXPONENT_ROOM = 48
"""The powers of a scaled variable may take so many bits of single precision's range."""


@dataclass(frozen=True)
class Frame:
    scales: dict[str, Fraction]
    """The power of two by which each parameter and variable is divided."""
    typical: float
    """The typical size of an optimizer, in scaled units."""
    weights: dict[str, Fraction]
    """What one scaled unit of each variable counts in an optimizer's size."""
    swing: float
    """The usual change in the cost when each variable in turn leaves its optimum by its own scale."""
    always: frozenset[int]
    """The constraints of the first relaxation. With the level they keep the variables in the box."""
    level: float
    """Points that cost more are ignored."""
    proved: bool
    """Whether a feasible problem is proved to have a point below the level."""
    box: Box
    conflicts: tuple[Conflict, ...]
    """Without that proof, these can still show that no point is feasible."""
    slabs: tuple[Slab, ...]
    """And the proof may hold in these parts of the range."""

    @property
    def heavy(self) -> frozenset[str]:
        """The variables in such small units that their scale is above the typical size."""
        return frozenset(name for name, weight in self.weights.items() if weight > 1)

    def size(self, points: Values) -> Floats:
        """Of which the tolerance of a candidate's radius is a share, in scaled units."""
        sizes = [
            np.abs(points[name]) * float(min(w, Fraction(1)) / self.scales[name])
            for name, w in self.weights.items()
        ]
        return np.asarray(np.max(sizes, axis=0, initial=self.typical))


def _variable_scales(program: Formulation, best: Optima, degree: int) -> dict[str, Fraction]:
    """As a rule the typical size, or less. A variable that is either zero or far from that has its own."""
    sizes, least = [], min(filter(None, best.natural), default=0.0)
    for reach, natural in zip(best.reach, best.natural, strict=True):
        size, ratio = min(best.typical, reach or best.typical), natural / best.typical
        heavy = ratio > _ALIKE and (natural > _ALIKE * least or degree * math.log2(ratio) > _EXPONENT_ROOM)
        sizes.append(natural if heavy or (not reach and 0 < ratio < 1 / _ALIKE) else size)
    return {
        name: power_of_two(size * (1 + 1e-9)) for name, size in zip(program.variables, sizes, strict=True)
    }


def _swing(program: Formulation, scales: dict[str, Fraction], points: Values) -> float:
    moved = ({}, *({name: points[name] + float(scales[name])} for name in program.variables))
    here, *there = (evaluate([program.cost], points | own)[0] for own in moved)
    swings = sum(np.abs(cost - here) for cost in there) + np.zeros(len(points[program.variables[0]]))
    return float(np.median(swings)) if len(swings) else 0.0


def frame_of(program: Formulation, firm: frozenset[int], best: Optima, degree: int) -> Frame:
    """`degree` is the highest of any eliminant."""
    problem = program.posed
    scales = {
        name: power_of_two(float(max(map(abs, given.served))))
        for name, given in zip(program.parameters, problem.parameters, strict=True)
    }
    scales |= _variable_scales(program, best, max(degree, program.cost.degree))
    unit = power_of_two(best.typical * (1 + 1e-9))
    typical = coarse(best.typical / float(unit) * (1 + 1e-9), up=False)
    weights = {name: scales[name] / unit for name in program.variables}
    swing = _swing(program, scales, best.points)
    level, proved = _level(program, best, swing)

    def width(rows: frozenset[int]) -> float:
        if (box := enclose(problem, program.indexes(rows), level)) is None:
            return math.inf
        return max(
            max(map(abs, ends)) / scales[name] for name, ends in zip(program.variables, box, strict=True)
        )

    always = frozenset(range(len(program.rows)))
    if (narrowest := width(always)) == math.inf:
        cause = "no finite box is proved to hold the optimum"
        raise ReachError(f"{problem.name}: {cause}. Bound every variable", cause)
    widest = max(_WIDEST, 4 * narrowest)
    if width(firm) <= widest:
        always = firm
    for index in sorted(always - firm, reverse=True):
        if width(always - {index}) <= widest:
            always -= {index}
    box = enclose(problem, program.indexes(always), level)
    assert box is not None
    box, conflicts = _padded(program, scales, box), () if proved else conflicts_of(program)
    slabs = () if proved else slabs_of(program, scales, level, best, conflicts)
    return Frame(scales, typical, weights, swing, always, level, proved, box, conflicts, slabs)


def _level(program: Formulation, best: Optima, swing: float) -> tuple[float, bool]:
    costs = best.cost[np.isfinite(best.cost)]
    top = float(costs.max(initial=-math.inf)) if len(costs) else 0.0
    # The best cost may be the same everywhere, as in an exact fit. The level must still clear its rounding.
    spread = max(float(np.ptp(costs)) if len(costs) else 0.0, abs(top) / 16, swing / 16) or 1.0
    ceiling = cost_ceiling(program.posed)
    if ceiling is not None and (ceiling <= top + _LOOSEST * spread or len(costs) < len(best.cost)):
        # The margin keeps an optimum at the ceiling itself clear of the level, with its error.
        return coarse(ceiling + max(abs(ceiling), spread) / 16, up=True), True
    return coarse(top + 64 * spread, up=True), False


def _padded(program: Formulation, scales: dict[str, Fraction], box: Box) -> Box:
    """With a margin, so that a point on the true boundary is well inside."""
    pads = [
        max((high - low) / 32, float(scales[name]) / 8)
        for name, (low, high) in zip(program.variables, box, strict=True)
    ]
    return tuple(
        (coarse(low - pad, up=False), coarse(high + pad, up=True))
        for (low, high), pad in zip(box, pads, strict=True)
    )


def box_of(program: Formulation, frame: Frame, active: frozenset[int]) -> Box:
    """Holds those points of an active set that can win a relaxation."""
    box = enclose(program.posed, program.indexes(frame.always | active), frame.level)
    if box is None:
        return frame.box
    pairs = zip(_padded(program, frame.scales, box), frame.box, strict=True)
    narrowed = tuple((max(own[0], whole[0]), min(own[1], whole[1])) for own, whole in pairs)
    return narrowed if all(low < high for low, high in narrowed) else frame.box
