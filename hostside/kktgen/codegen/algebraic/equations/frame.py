"""The scales, the region and the relaxation within which the solver searches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kktgen.codegen.algebraic.equations.program import Program
from kktgen.codegen.algebraic.equations.sampling import Optima
from kktgen.codegen.rounding.scales import coarse, power_of_two
from kktgen.offline.limits import ReachError
from kktgen.offline.region import cost_ceiling, enclose

Box = tuple[tuple[float, float], ...]

_WIDEST = 2.0**12
"""A region wider than this many typical sizes costs range and accuracy, so more constraints stay in."""
_LOOSEST = 2.0**12
"""A proved ceiling this many spreads above the sampled costs is not worth the region that it needs."""


@dataclass(frozen=True)
class Frame:
    scales: dict[str, Fraction]
    """The power of two by which each parameter and variable is divided."""
    typical: float
    """The typical size of an optimizer, in scaled units."""
    always: frozenset[int]
    """The constraints of the first relaxation. With the level they keep the variables in the box."""
    level: float
    """Points that cost more are ignored."""
    proved: bool
    """Whether a feasible problem is proved to have a point below the level."""
    box: Box


def frame_of(program: Program, firm: frozenset[int], best: Optima) -> Frame:
    problem = program.problem
    scales = {
        name: power_of_two(float(max(map(abs, given.served))))
        for name, given in zip(program.parameters, problem.parameters, strict=True)
    }
    for name, reach in zip(program.variables, best.reach, strict=True):
        scales[name] = power_of_two(min(best.typical, reach or best.typical) * (1 + 1e-9))
    typical = coarse(best.typical / float(power_of_two(best.typical * (1 + 1e-9))) * (1 + 1e-9), up=False)
    level, proved = _level(program, best)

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
    return Frame(scales, typical, always, level, proved, _padded(program, scales, box))


def _level(program: Program, best: Optima) -> tuple[float, bool]:
    costs = best.cost[np.isfinite(best.cost)]
    top = float(costs.max(initial=-math.inf)) if len(costs) else 0.0
    spread = max(float(np.ptp(costs)) if len(costs) else 0.0, abs(top) / 16) or 1.0
    ceiling = cost_ceiling(program.problem)
    if ceiling is not None and (ceiling <= top + _LOOSEST * spread or len(costs) < len(best.cost)):
        # The margin keeps an optimum at the ceiling itself clear of the level, with its error.
        return coarse(ceiling + max(abs(ceiling), spread) / 16, up=True), True
    return coarse(top + 64 * spread, up=True), False


def _padded(program: Program, scales: dict[str, Fraction], box: Box) -> Box:
    """With a margin, so that a point on the true boundary is well inside."""
    pads = [
        max((high - low) / 32, float(scales[name]) / 8)
        for name, (low, high) in zip(program.variables, box, strict=True)
    ]
    return tuple(
        (coarse(low - pad, up=False), coarse(high + pad, up=True))
        for (low, high), pad in zip(box, pads, strict=True)
    )


def box_of(program: Program, frame: Frame, active: frozenset[int]) -> Box:
    """Holds those points of an active set that can win a relaxation."""
    box = enclose(program.problem, program.indexes(frame.always | active), frame.level)
    if box is None:
        return frame.box
    pairs = zip(_padded(program, frame.scales, box), frame.box, strict=True)
    narrowed = tuple((max(own[0], whole[0]), min(own[1], whole[1])) for own, whole in pairs)
    return narrowed if all(low < high for low, high in narrowed) else frame.box
