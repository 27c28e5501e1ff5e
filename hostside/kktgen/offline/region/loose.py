"""Limits that never bind: the other constraints and the parameters' ranges keep them with room to spare."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from kktgen.offline import rings
from kktgen.offline.limits import Budget
from kktgen.offline.region import intervals
from kktgen.offline.region.enclosure import graph_of, served_box
from kktgen.offline.region.graph import propagate
from kktgen.offline.region.intervals import Floats
from kktgen.problem.expr import Expr, number
from kktgen.problem.model import Problem

MET = number(-1)
"""What is left of such a limit. It keeps the places of the other constraints."""

_FEW_SETS = 200
_FEW_LIMITS = 16
"""A problem this small keeps all its limits, which then hold for a point beyond the served range too."""
_PASSES = 3


@lru_cache(maxsize=16)
def without_loose_limits(problem: Problem) -> Problem:
    """A problem with the same feasible set over the served range. A second call changes nothing more."""
    variables, everything = set(problem.variables), frozenset(range(len(problem.constraints)))
    limits = frozenset(
        i for i, c in enumerate(problem.constraints) if not c.equality and c.expr.symbols & variables
    )
    sets = sum(math.comb(len(limits), size) for size in range(len(variables) + 1))
    if sets <= _FEW_SETS and len(limits) <= _FEW_LIMITS:
        return problem
    # Limits may seem loose only because of each other, so the proof is made without any of them.
    loose = _kept_with_room(problem, everything, limits)
    if not (loose := loose and _kept_with_room(problem, everything - loose, loose)):
        return problem
    constraints = (replace(c, expr=MET) if i in loose else c for i, c in enumerate(problem.constraints))
    return without_loose_limits(replace(problem, constraints=tuple(constraints)))


def _kept_with_room(problem: Problem, given: frozenset[int], limits: frozenset[int]) -> frozenset[int]:
    """Those of the limits that are proved to hold strictly wherever the given constraints hold."""
    graph = graph_of(problem)
    slots, state = graph.roots[1:], graph.state(served_box(problem)[:, :, None])
    for index in given:
        low = 0.0 if problem.constraints[index].equality else -math.inf
        intervals.narrow(state[:, slots[index]], np.array([low, 0.0]))
    steps = graph.under(slots)
    if not all(propagate(steps, state)[0] for _ in range(_PASSES)):
        return frozenset()
    proved = {index for index in limits if state[1, slots[index], 0] < 0}
    # Intervals grow at each step of a prediction. Multiplied out, a linear one has its true range.
    linear = [index for index in sorted(limits - proved) if problem.constraints[index].expr.degree == 1]
    exprs = [problem.constraints[index].expr for index in linear]
    tops = _linear_maxima(problem, exprs, state[:, graph.symbols, 0])
    return frozenset(proved.union(index for index, top in zip(linear, tops, strict=True) if top < 0))


def _linear_maxima(problem: Problem, exprs: list[Expr], box: Floats) -> list[Fraction | float]:
    names = problem.variables + problem.parameter_names
    ring = rings.rational_ring(f"x{axis}" for axis in range(len(names)))
    ends = [[Fraction(end) if math.isfinite(end) else end for end in span] for span in box.T.tolist()]
    return [
        sum(
            rings.fraction(weight) * (ends[powers.index(1)][int(weight > 0)] if any(powers) else 1)
            for powers, weight in polynomial.terms()
        )
        for polynomial in rings.expand(exprs, ring, dict(zip(names, ring.gens(), strict=True)), Budget())
    ]
