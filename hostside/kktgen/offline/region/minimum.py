"""Refuse a problem whose minimum may not exist: its KKT points would not hold the answer."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from flint import fmpq_poly

from kktgen.errors import InputError
from kktgen.offline.limits import ReachError
from kktgen.offline.region.ceiling import cost_ceiling
from kktgen.offline.region.enclosure import Region, served_box
from kktgen.offline.rings import exact
from kktgen.problem.expr import evaluate, nodes
from kktgen.problem.model import Problem

_ANY_COST = 1e39
"""Above every cost that single precision can report."""
_RAY_WORK = 300_000
"""Operations spent on looking for a ray, which only makes the message more useful."""


def require_minimum(problem: Problem) -> None:
    """Raise InputError unless the minimum is attained wherever the problem is feasible."""
    loose = _unbounded(problem, _ANY_COST)
    if not loose:
        return
    if (ray := _falling_ray(problem)) is not None:
        raise InputError(f"{problem.name}: the cost is unbounded below: {ray}")
    if (ceiling := cost_ceiling(problem)) is not None and not _unbounded(problem, ceiling):
        return
    cause = (
        "no minimum could be proved to exist, as neither the cost nor the constraints "
        f"were found to keep {', '.join(loose)} finite over the whole range"
    )
    raise ReachError(f"{problem.name}: {cause}. {_advice(loose)}", cause)


def _advice(names: Sequence[str]) -> str:
    return f'Bound {", ".join(names)} under subject_to, as in "-100 <= {names[0]} <= 100"'


def _unbounded(problem: Problem, level: float) -> list[str]:
    box = Region(problem, range(len(problem.constraints)), level).bound(served_box(problem))
    if box is None:
        return []
    return [name for axis, name in enumerate(problem.variables) if not np.isfinite(box[:, axis]).all()]


def _steps(count: int) -> Iterator[list[int]]:
    """Vectors of -1, 0 and 1, the sparsest first."""
    for moving in range(1, count + 1):
        for axes in itertools.combinations(range(count), moving):
            for signs in itertools.product((1, -1), repeat=moving):
                yield [dict(zip(axes, signs, strict=True)).get(axis, 0) for axis in range(count)]


def _falling_ray(problem: Problem) -> str | None:
    """Describe a ray that ends up feasible and on which the cost falls for ever, if a simple one does."""
    roots = [problem.cost, *(constraint.expr for constraint in problem.constraints)]
    work = sum(1 + node.degree**2 // 100 for node in nodes(roots))
    choices = [((p.low + p.high) / 2, p.low, p.high, *p.served) for p in problem.parameters]
    points = [tuple(choice[k] for choice in choices) for k in range(5)]
    points += itertools.islice(itertools.product(*(choice[1:3] for choice in choices)), 16)
    starts = [problem.fallback, *((Fraction(value),) * len(problem.variables) for value in (0, 1, -1))]
    rays = (
        (point, start, step)
        for start in dict.fromkeys(starts)
        for step in itertools.islice(_steps(len(problem.variables)), 80)
        for point in dict.fromkeys(points)
    )
    for point, start, step in itertools.islice(rays, math.ceil(_RAY_WORK / work)):
        values = {p.name: fmpq_poly([exact(x)]) for p, x in zip(problem.parameters, point, strict=True)}
        for name, origin, slope in zip(problem.variables, start, step, strict=True):
            values[name] = fmpq_poly([exact(origin), slope])
        cost, *sides = evaluate(roots, values, lambda value: fmpq_poly([exact(value)]))
        if cost.degree() < 1 or cost[cost.degree()] > 0:
            continue
        if all(
            side.is_zero() or (not constraint.equality and side[side.degree()] < 0)
            for constraint, side in zip(problem.constraints, sides, strict=True)
        ):
            return _describe(problem, point, step)
    return None


def _describe(problem: Problem, point: Sequence[Fraction], step: Sequence[int]) -> str:
    moving = {name: slope for name, slope in zip(problem.variables, step, strict=True) if slope}
    text = "it falls without end as " + " and ".join(
        f"{name} goes to {'+' if slope > 0 else '-'}infinity" for name, slope in moving.items()
    )
    pairs = list(zip(problem.parameters, point, strict=True))
    if pairs:
        text += ", at " + ", ".join(f"{p.name} = {float(value):g}" for p, value in pairs)
    if any(not p.low <= value <= p.high for p, value in pairs):
        text += " (the solver serves 5% beyond each end of a range)"
    return f"{text}. {_advice(list(moving))}"
