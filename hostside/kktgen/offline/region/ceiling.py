"""An upper bound on the optimal cost, from a witness: a point that is feasible whenever any point is.

A variable that enters all its constraints linearly is eliminated from them; its witness is the value
nearest to an anchor that they allow. That covers free variables, slacks, bounds and linear equalities.
The other variables take a fixed feasible point, one for each piece of the range, or any feasible point.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from flint import fmpq_mpoly, fmpq_mpoly_ctx

from kktgen.offline import rings
from kktgen.offline.region import intervals
from kktgen.offline.region.enclosure import enclose, served_box, tight_box
from kktgen.offline.region.graph import IntervalGraph
from kktgen.offline.region.intervals import Floats
from kktgen.offline.region.signs import sign_over
from kktgen.problem.expr import ZERO, Expr, derivatives, evaluate, number, symbol
from kktgen.problem.model import Constraint, Problem

_MAX_ROWS = 150
_MAX_PRODUCTS = 20_000
"""Of terms in one multiplication, while the constraints are expanded."""
_ROUNDS = 24
_CELLS_PER_ROUND = 96
_MAX_ANCHORS = 3
_MOVES = 25
_TRIALS = 48


@lru_cache(maxsize=16)
def cost_ceiling(problem: Problem) -> float | None:
    """At least the optimal cost, wherever the problem is feasible. None if no bound is proved."""
    witness = _Witness(problem)
    anchor = np.array([float(value) for value in problem.fallback])
    everything = frozenset(range(len(problem.constraints)))
    best = math.inf
    for _ in range(_MAX_ANCHORS):
        ceiling = witness.ceiling(anchor)
        if ceiling == -math.inf:
            return 0.0  # never feasible, so any number will do
        improved = ceiling + 0.3 * abs(ceiling) < best
        best = min(best, ceiling)
        if not improved or (box := enclose(problem, everything, best)) is None:
            break
        centre, width = np.mean(box, axis=1), np.ptp(box, axis=1)
        if (np.abs(centre - anchor) <= 0.1 * width).all():
            break
        anchor = centre
    return best if best < math.inf else None


@dataclass(frozen=True)
class _Eliminated:
    axis: int
    limits: IntervalGraph
    """The slopes and then the offsets of the rows `slope*u + offset <= 0`."""
    upper: list[bool]

    def place(self, cells: Floats, anchor: float) -> None:
        slopes, offsets = np.split(self.limits.values(cells), 2, axis=1)
        with np.errstate(all="ignore"):
            edges = intervals.divide(-offsets[::-1], slopes)
        upper = np.array(self.upper, dtype=bool)
        raised = edges[:, ~upper].max(axis=1, initial=anchor)
        cells[:, self.axis] = np.minimum(raised, edges[:, upper].min(axis=1, initial=np.inf))


class _Witness:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._names = problem.variables + problem.parameter_names
        self._eliminated: list[_Eliminated] = []
        sides = [c.expr for c in problem.constraints] + [-c.expr for c in problem.constraints if c.equality]
        self._whole = IntervalGraph(self._names, [problem.cost, *sides])
        if (polynomials := _expanded(sides, self._names)) is not None:
            left = self._eliminate(polynomials)
            sides = [self._expr(row) for row in left] if self._eliminated else sides
        held = [side for side in sides if not side.symbols.isdisjoint(problem.variables)]
        self._held, self._left = held, IntervalGraph(self._names, held)
        self._searched = [
            a for a, name in enumerate(problem.variables) if any(name in s.symbols for s in held)
        ]
        rows = tuple(Constraint(str(index), side) for index, side in enumerate(sides))
        projected = dataclasses.replace(problem, cost=ZERO, constraints=rows)
        self._box = tight_box(projected, frozenset(range(len(rows))), math.inf)

    def _expr(self, polynomial: fmpq_mpoly) -> Expr:
        total = ZERO
        for exponents, coefficient in polynomial.terms():
            term = number(rings.fraction(coefficient))
            for name, exponent in zip(self._names, exponents, strict=True):
                term *= symbol(name) ** int(exponent)
            total += term
        return total

    def _eliminate(self, rows: list[fmpq_mpoly]) -> list[fmpq_mpoly]:
        count = len(self._problem.variables)
        ranges = {f"x{axis}": (low, high) for axis, (low, high) in enumerate(served_box(self._problem).T)}
        waiting = list(range(count))[::-1]
        while True:
            for axis in waiting:
                held = [row for row in rows if row.degrees()[axis] > 0]
                slopes = [row.derivative(axis) for row in held]
                if any(max(slope.degrees()[:count]) > 0 for slope in slopes):
                    continue
                signs = [sign_over(slope, ranges) for slope in slopes]
                if all(signs) and len(rows) + signs.count(1) * signs.count(-1) <= _MAX_ROWS:
                    break
            else:
                return rows
            waiting.remove(axis)
            offsets = [row.subs({axis: 0}) for row in held]
            limits = IntervalGraph(self._names, [self._expr(part) for part in slopes + offsets])
            self._eliminated.append(_Eliminated(axis, limits, [sign > 0 for sign in signs]))
            above, below = ([k for k, sign in enumerate(signs) if sign == side] for side in (1, -1))
            rows = [row for row in rows if row.degrees()[axis] <= 0]
            for row in (slopes[i] * offsets[j] - slopes[j] * offsets[i] for i in above for j in below):
                if not row.is_constant():
                    row /= abs(row.leading_coefficient())
                if row not in rows and not (row.is_constant() and row.leading_coefficient() <= 0):
                    rows.append(row)

    def ceiling(self, anchor: Floats) -> float:
        if self._box is None:
            return -math.inf
        box = self._box.copy()
        unsearched = [axis for axis in range(len(anchor)) if axis not in self._searched]
        box[:, unsearched] = anchor[unsearched]
        costs = partial(self._costs, anchor)
        near = self._drawn_in(box, anchor)
        starts = [near] if np.isfinite(near).all() else []
        if self._searched:
            points = self._candidates(box, anchor)
            points = points[:, :, (self._left.values(points)[1] <= 0).all(axis=0)]
            if points.size:
                starts.append(points[:, :, costs(points).argmin()])
        if not starts:
            return self._piecewise(box, anchor)
        return min(_maximum(costs, start) for start in starts)

    def _drawn_in(self, box: Floats, anchor: Floats) -> Floats:
        """A part of the box that holds a feasible point if the box does.

        Along a variable in which all rows are linear, the feasible value nearest to the anchor is the
        anchor, or lies on the edge of a row that the anchor breaks.
        """
        box = box.copy()
        for axis in (axis for axis in self._searched if not np.isfinite(box[:, axis]).all()):
            name = self._names[axis]
            rows = [row for row in self._held if name in row.symbols]
            slopes = derivatives(rows, name)
            if any(name in slope.symbols for slope in slopes):
                continue
            cell = box[:, :, None].copy()
            cell[:, axis] = anchor[axis]
            excess, slope = np.split(IntervalGraph(self._names, [*rows, *slopes]).values(cell)[:, :, 0], 2, 1)
            broken = ~(excess[1] <= 0)
            one_sign = np.sign(slope[:, broken]).prod(axis=0) > 0
            if one_sign.all() and np.isfinite(excess[1, broken]).all():
                ways = np.append(excess[1, broken] / np.abs(slope[:, broken]).min(axis=0), 0.0)
                reach = ways.max() + intervals.MARGIN * (ways.max() + abs(anchor[axis]))
                box[:, axis] = np.clip(anchor[axis] + np.array([-reach, reach]), *box[:, axis])
        return box

    def _piecewise(self, box: Floats, anchor: Floats) -> float:
        """Cut the range until each piece has a fixed feasible point of its own, as a terminal set needs."""
        random, first = np.random.default_rng(0), len(anchor)
        cells = box[:, :, None].copy()
        cells[:, self._searched, 0] = anchor[self._searched]
        ceiling = -math.inf
        for cut in range(_ROUNDS):
            for _ in range(_MOVES):
                cells, excess = self._moved(cells, random)
                if (excess <= 0).all():
                    break
            ceiling = self._costs(anchor, cells[:, :, excess <= 0]).max(initial=ceiling)
            cells = cells[:, :, excess > 0]
            if not cells.size:
                return float(ceiling)
            if first == box.shape[1] or cells.shape[2] > _CELLS_PER_ROUND:
                break
            cells = intervals.bisected(cells, np.full(cells.shape[2], first + cut % (box.shape[1] - first)))
        return math.inf

    def _moved(self, cells: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """The best of some random moves in each cell, the shortest that is feasible, and its violation."""
        count = cells.shape[2]
        points = cells[0, self._searched][:, :, None]
        shape = (len(points), count, _TRIALS)
        units = np.where(points != 0, np.abs(points), 10.0 ** random.uniform(-6, 6, shape))
        moves = (
            units * random.normal(size=shape) * (random.random(shape) < 0.7) * np.geomspace(1e-3, 10, _TRIALS)
        )
        moves[:, :, 0] = 0
        trials = np.repeat(cells, _TRIALS, axis=2)
        trials[:, self._searched] = (points + moves).reshape(len(points), -1)
        excess = self._left.values(trials)[1].max(axis=0, initial=0.0)
        best = np.arange(count) * _TRIALS + excess.reshape(count, _TRIALS).argmin(axis=1)
        return trials[:, :, best], excess[best]

    def _candidates(self, box: Floats, anchor: Floats) -> Floats:
        """Cells that each fix the searched variables: within the box, or at all distances if it is open."""
        random = np.random.default_rng(0)
        count = 2048
        cells = np.repeat(box[:, :, None], count, axis=2)
        distance = 10.0 ** np.linspace(-9, 9, count)
        for axis in self._searched:
            low, high = box[:, axis]
            if math.isfinite(high - low):
                values = random.uniform(low, high, count)
            else:
                values = anchor[axis] + distance * random.normal(size=count)
            values[random.random(count) < 0.3] = anchor[axis]
            cells[:, axis] = np.clip(values, low, high)
        return cells

    def _costs(self, anchor: Floats, cells: Floats) -> Floats:
        """An upper bound on the witness's cost in each cell; minus infinity where it is infeasible."""
        cells = cells.copy()
        for variable in reversed(self._eliminated):
            variable.place(cells, anchor[variable.axis])
        values = self._whole.values(cells)
        return np.where((values[0, 1:] > 0).any(axis=0), -np.inf, values[1, 0])


def _maximum(upper: Callable[[Floats], Floats], box: Floats) -> float:
    """Branch and bound: keep halving the cells with the highest bounds, along the axis that helps most."""
    cells = box[:, :, None]
    bounds = upper(cells)
    axes = np.flatnonzero(box[0] < box[1])
    for _ in range(_ROUNDS if axes.size else 0):
        order = np.argsort(-bounds, kind="stable")
        top, rest = order[:_CELLS_PER_ROUND], order[_CELLS_PER_ROUND:]
        top = top[bounds[top] > -np.inf]
        if not top.size:
            break
        halves = intervals.bisected(np.tile(cells[:, :, top], len(axes)), np.repeat(axes, len(top)))
        found = np.minimum(upper(halves).reshape(2, len(axes), len(top)), bounds[top])
        with np.errstate(all="ignore"):
            gain = np.nan_to_num(np.minimum(bounds[top] - found, np.abs(bounds[top])).sum(axis=0))
            share = np.ptp(cells[:, axes][:, :, top], axis=0) / np.ptp(box[:, axes], axis=0)[:, None]
            # A wide axis gets its turn even if one cut alone gains nothing.
            chosen = ((gain + 0.05 * gain.max(axis=0) + intervals.TINY) * share).argmax(axis=0)
        index = np.arange(len(top))
        halves = halves.reshape(2, -1, 2, len(axes), len(top))[..., chosen, index].reshape(
            2, box.shape[1], -1
        )
        cells = np.concatenate([cells[:, :, rest], halves], axis=2)
        bounds = np.concatenate([bounds[rest], found[:, chosen, index].ravel()])
    return float(bounds.max())


class _Guarded:
    """A polynomial that refuses to grow large."""

    def __init__(self, value: fmpq_mpoly) -> None:
        self.value = value

    def __add__(self, other: _Guarded) -> _Guarded:
        return _Guarded(self.value + other.value)

    def __sub__(self, other: _Guarded) -> _Guarded:
        return _Guarded(self.value - other.value)

    def __neg__(self) -> _Guarded:
        return _Guarded(-self.value)

    def __mul__(self, other: _Guarded) -> _Guarded:
        if len(self.value) * len(other.value) > _MAX_PRODUCTS:
            raise OverflowError
        return _Guarded(self.value * other.value)

    def __pow__(self, exponent: int) -> _Guarded:
        return self if exponent == 1 else self ** (exponent - 1) * self


def _expanded(sides: Sequence[Expr], names: Sequence[str]) -> list[fmpq_mpoly] | None:
    """The sides in the generators x0, x1 and so on, or None if they are too large."""
    ring = fmpq_mpoly_ctx.get(("x", len(names)), "lex")
    values = {name: _Guarded(generator) for name, generator in zip(names, ring.gens(), strict=True)}
    try:
        found = evaluate(sides, values, lambda c: _Guarded(rings.constant(ring, c)))
    except OverflowError:
        return None
    return [side.value for side in found]
