"""A finite box around the points that meet some constraints and cost no more than a level."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from kktgen.offline.region import directions, growth, intervals, rows
from kktgen.offline.region.graph import CentredForm, IntervalGraph, propagate
from kktgen.offline.region.intervals import Floats
from kktgen.problem.expr import Expr
from kktgen.problem.model import Problem

Box: TypeAlias = tuple[tuple[float, float], ...]

_SLICES = 16
_WORTHWHILE = 0.7
"""Narrowing goes on while it takes some variable's width below this share."""
_MAX_ROUNDS = 60
_MAX_CUTS = 20
_MAX_CELLS = 4000
_FEW_CELLS = 200
"""Beyond three axes no affordable paving is fine, and a coarse one gains nearly as much."""
_MAX_CASES = 64
"""Pieces of the range that may each get a proof of their own."""
_UNUSED_RADIUS = 2.0**-10


def enclose(problem: Problem, constraints: frozenset[int], level: float) -> Box | None:
    """An interval for each variable that holds every point with these constraints and `cost <= level`.

    It is None where no finite box is proved. Where no such point exists, the box is the fallback alone.
    A variable that the whole problem does not use is kept close to its fallback.
    """
    box = tight_box(problem, frozenset(constraints), float(level))
    if box is None:
        return tuple((float(value), float(value)) for value in problem.fallback)
    box = box[:, : len(problem.variables)]
    return tuple((low, high) for low, high in box.T.tolist()) if np.isfinite(box).all() else None


@lru_cache(maxsize=8192)
def tight_box(problem: Problem, constraints: frozenset[int], level: float) -> Floats | None:
    """Bounds on the variables and then the parameters, perhaps infinite. None if the set is empty."""
    start = tight_box(problem, frozenset(), level) if constraints else served_box(problem)
    if start is None:
        return None
    region = Region(problem, constraints, level)
    box = region.bound(start)
    if box is None or not np.isfinite(box).all():
        return box
    box = region.shave(box)
    return region.pave(box) if box is not None and region.argued else box


@lru_cache(maxsize=16)
def graph_of(problem: Problem) -> IntervalGraph:
    roots = [problem.cost, *(constraint.expr for constraint in problem.constraints)]
    return IntervalGraph(problem.variables + problem.parameter_names, roots)


@lru_cache(maxsize=256)
def _centred(names: tuple[str, ...], root: Expr) -> CentredForm:
    return CentredForm(names, root)


def served_box(problem: Problem) -> Floats:
    """What is known before any constraint, with shape (2, variables and parameters)."""
    graph = graph_of(problem)
    used = {*graph.roots, *(arg for step in graph.under(graph.roots) for arg in step.args)}
    spans = []
    for slot, value in enumerate(map(float, problem.fallback), graph.symbols.start):
        radius = math.inf if slot in used else _UNUSED_RADIUS * (abs(value) or 1.0)
        spans.append((value - radius, value + radius))
    spans += [intervals.outward(*parameter.served) for parameter in problem.parameters]
    return np.array(spans).reshape(-1, 2).T


class Region:
    """The points, of variables and parameters together, that meet the constraints and the level."""

    def __init__(self, problem: Problem, constraints: Iterable[int], level: float) -> None:
        self._graph = graph = graph_of(problem)
        self._variables = len(problem.variables)
        self._names = problem.variables + problem.parameter_names
        self._limits = [(graph.roots[0], problem.cost, -math.inf, level)] if level < math.inf else []
        for index in sorted(constraints):
            row = problem.constraints[index]
            self._limits.append((graph.roots[1 + index], row.expr, 0.0 if row.equality else -math.inf, 0.0))
        self._roots = [slot for slot, *_ in self._limits]
        self._steps = graph.under(self._roots)
        self.argued = False
        """Whether propagation alone has got stuck."""

    def _state(self, cells: Floats) -> Floats:
        state = self._graph.state(cells)
        for slot, _, low, high in self._limits:
            intervals.narrow(state[:, slot], np.array([low, high]))
        return state

    def _shrank(self, before: Floats, after: Floats) -> bool:
        old, new = (box[1, : self._variables] - box[0, : self._variables] for box in (before, after))
        return bool((new < _WORTHWHILE * old).any())

    def shave(self, box: Floats) -> Floats | None:
        """Cut a finite box into slices along each axis, and drop those that propagation empties."""
        count = box.shape[1]
        for _ in range(_MAX_ROUNDS):
            edges = np.clip(np.linspace(box[0], box[1], _SLICES + 1), box[0], box[1])
            cells = np.tile(box[:, :, None, None], (count, _SLICES))
            for axis in range(count):
                cells[:, axis, axis] = edges[:-1, axis], edges[1:, axis]
            state = self._state(cells.reshape(2, count, -1))
            propagate(self._steps, state)
            alive = propagate(self._steps, state).reshape(count, _SLICES)
            low, high = state[:, self._graph.symbols].reshape(cells.shape)
            low = low.min(axis=2, where=alive, initial=np.inf).max(axis=1)
            high = high.max(axis=2, where=alive, initial=-np.inf).min(axis=1)
            if (low > high).any():
                return None
            before, box = box, np.array([low, high])
            if not self._shrank(before, box):
                break
        return box

    def pave(self, box: Floats) -> Floats | None:
        """Like `shave`, but cut along all axes at once, which cross terms need."""
        used = {arg for step in self._steps for arg in step.args}
        axes = [axis for axis in range(box.shape[1]) if axis + 1 in used]
        for _ in range(_MAX_ROUNDS if axes else 0):
            cells = box[:, :, None]
            for axis in itertools.islice(itertools.cycle(axes), _MAX_CUTS):
                cells = intervals.bisected(cells, np.full(cells.shape[2], axis))
                state = self._state(cells)
                for slot, root, *_ in self._limits:
                    if root.degree > 1 and cells.shape[2] >= _SLICES:
                        intervals.narrow(state[:, slot], _centred(self._names, root).values(cells))
                alive = propagate(self._steps, state)
                cells = state[:, self._graph.symbols, alive]
                if not cells.size:
                    return None
                if cells.shape[2] > (_MAX_CELLS if len(axes) <= 3 else _FEW_CELLS):
                    break
            before, box = box, np.array([cells[0].min(axis=1), cells[1].max(axis=1)])
            if not self._shrank(before, box):
                break
        return box

    def bound(self, box: Floats) -> Floats | None:
        """Narrow `box`, to a finite one if that can be proved. None if the region is empty."""
        whole = self._bound_case(box)
        if whole is None or np.isfinite(whole).all():
            return whole
        # Coefficients that vary together, or an unknown sign, can spoil a proof that holds piece by piece.
        pending, found = self._cases(whole, whole), []
        for _ in range(_MAX_CASES):
            if not pending:
                break
            case = self._bound_case(pending.pop())
            if case is not None and np.isfinite(case).all():
                found.append(case)
            elif case is not None:
                if not (halves := self._cases(case, whole)):
                    return whole
                pending += halves
            if not pending:
                return np.array([np.min(found, axis=0)[0], np.max(found, axis=0)[1]]) if found else None
        return whole

    def _cases(self, box: Floats, whole: Floats) -> list[Floats]:
        """Two halves that may be easier to bound, or none if that looks hopeless."""
        finite = np.isfinite(box)
        one_sided = (finite[0] != finite[1]) & (box[0] < 0) & (box[1] > 0)
        degrees = self._degrees(box)
        if max((degrees[root] for root in self._roots), default=0) > 2 and one_sided.any():
            axis, cut = int(one_sided.argmax()), 0.0
        else:
            factors = [s.args for s in self._steps if s.op == "mul" and degrees[s.slot]]
            closed = {arg for args in factors for arg in args if not degrees[arg]}
            closed.update(arg for step in self._graph.under(closed) for arg in step.args)
            axes = [a for a in range(box.shape[1]) if a + 1 in closed and box[0, a] < box[1, a]]
            if not axes:
                return []
            point = box.copy()
            point[:, axes] = box[:, axes].mean(axis=0)
            if (easiest := self._bound_case(point)) is not None and not np.isfinite(easiest).all():
                return []
            axis = max(axes, key=lambda a: np.ptp(box[:, a]) / np.ptp(whole[:, a]))
            cut = point[0, axis]
        left, right = box.copy(), box.copy()
        left[1, axis] = right[0, axis] = cut
        return [left, right]

    def _bound_case(self, box: Floats) -> Floats | None:
        state = self._state(box[:, :, None])
        bounds = state[:, :, 0]
        box = bounds[:, self._graph.symbols]
        while True:
            known = np.isfinite(bounds).sum()
            if not propagate(self._steps, state)[0]:
                return None
            if np.isfinite(box).all():
                return box.copy()
            if np.isfinite(bounds).sum() > known:
                continue
            self.argued = True
            for found in self._arguments(bounds.copy()):
                for slot, span in found:
                    intervals.narrow(state[:, slot], np.array(span))
                if np.isfinite(bounds).sum() > known:
                    break
            else:
                return box.copy() if (bounds[0] <= bounds[1]).all() else None

    def _degrees(self, box: Floats) -> Counter[int]:
        """The degree of each slot in the variables that are not bounded yet."""
        degrees = Counter({1 + int(axis): 1 for axis in np.flatnonzero(~np.isfinite(box).all(axis=0))})
        for step in self._steps:
            inner = [degrees[arg] for arg in step.args]
            degrees[step.slot] = sum(inner) if step.op == "mul" else max(inner, default=0) * step.exponent
        return degrees

    def _arguments(self, bounds: Floats) -> Iterator[list[tuple[int, tuple[float, float]]]]:
        """Bounds on slots where propagation is stuck, by ever more expensive arguments."""
        graph, degrees = self._graph, self._degrees(bounds[:, self._graph.symbols])
        bounded = np.isfinite(bounds[0]) & np.isfinite(bounds[1])
        free = [slot for slot in range(1, graph.symbols.stop) if degrees[slot]]
        leaves = frozenset(s for s in range(graph.size) if s < graph.symbols.stop or not degrees[s])
        if any(not bounded[step.slot] for step in self._steps if step.slot in leaves):
            return  # a coefficient has overflowed

        def from_each(found: Iterable[rows.Row]) -> list[tuple[int, tuple[float, float]]]:
            return [item for row in found for item in growth.bounds_from(row, bounds).items()]

        # A sum that is squared or multiplied, such as a predicted state, is best left in one piece.
        sums = {step.slot for step in self._steps if step.op == "sum" and degrees[step.slot]}
        uses = Counter(arg for step in self._steps for arg in step.args)
        squared = {step.args[0] for step in self._steps if step.op == "pow"}
        shared = {arg for s in self._steps if s.op == "mul" for arg in s.args if uses[arg] > 1}
        pieces = frozenset(sums & (squared | shared))
        for whole in dict.fromkeys([pieces, frozenset(slot for slot in pieces if degrees[slot] > 1)]):
            if whole:
                yield from_each(rows.expand(graph, bounds, self._roots, leaves | whole))

        stated: Sequence[int] = [*self._roots, *(slot for slot in sorted(sums) if bounded[slot]), *free]
        expanded = rows.expand(graph, bounds, list(dict.fromkeys(stated)), leaves)
        yield from_each(expanded)
        yield from_each(
            row for kept in free for row in rows.projections(expanded, [s for s in free[::-1] if s != kept])
        )
        present = sorted({slot for row in expanded for monomial in row for slot in monomial})
        yield list(directions.bounds_from(expanded, present, bounds).items())
