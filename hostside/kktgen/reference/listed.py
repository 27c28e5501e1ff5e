"""The cheapest sequence of listed values, by branch and bound on the condensed program in float64.

The variables are fixed one at a time, in many sequences at once. A sequence is dropped when it breaks a
constraint, or when its cost so far and an interval bound on the rest are above a complete one's.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kktgen.problem import Problem
from kktgen.problem.expr import NUMPY, ONE, ZERO, Expr, derivatives, nodes, substitute
from kktgen.reference.screened import Found, ScreenedReference
from kktgen.reference.tolerances import ACCURACY, LENIENCE
from kktgen.results import Floats, Ints, Status

_BEAMS = 16, 2048
"""Sequences of each point that the first passes keep at each variable. One that drops none is the last."""
_ROWS, _POINTS = 16_384, 64
"""Sequences, and points, that are worked on together."""
_MOST_SECONDS = 30.0
"""A point whose search would take longer is `uncertain`. That is enough for every one of 2^25 sequences."""
_SORT_STEPS = 200
_STEP_SECONDS, _ENTRY_SECONDS = 1.5e-6, 2e-9
"""What an operation on arrays takes, and each entry of it. A sort takes as long as `_SORT_STEPS` of them."""
_RISING = ("exp", "log", "sqrt", "tanh", "atan")

Known = dict[Expr, Any]


@dataclass(frozen=True)
class _Level:
    """What can be computed once one more variable is fixed."""

    steps: list[Expr]
    terms: list[tuple[float, Expr]]
    constraints: list[int]
    live: list[Expr]
    """What later levels need of this one and of those before it."""


@dataclass(frozen=True)
class _Sequences:
    point: Ints
    cost: Floats
    """So far, with the price of the slacks."""
    chosen: NDArray[np.int16]
    """The index of the value of each variable so far."""
    slacks: Floats
    known: Known

    def __getitem__(self, rows: Any) -> _Sequences:
        known = {node: column[rows] for node, column in self.known.items()}
        return _Sequences(self.point[rows], self.cost[rows], self.chosen[rows], self.slacks[rows], known)


def rank_in_group(groups: Ints) -> Ints:
    """How many earlier rows belong to the same group."""
    order = np.argsort(groups, kind="stable")
    rank = np.empty_like(groups)
    rank[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return rank


def _terms(cost: Expr) -> dict[Expr, Fraction]:
    """The cost as a weighted sum. A sum inside a square or a product stays whole."""
    weights: dict[Expr, Fraction] = defaultdict(Fraction, {cost: Fraction(1)})
    for node in reversed(nodes([cost])):
        if node not in weights or not node.args:
            continue
        a, b = node.args[0], node.args[-1]
        parts = {"add": [(a, 1), (b, 1)], "sub": [(a, 1), (b, -1)], "neg": [(a, -1)]}.get(node.op)
        if node.op == "mul" and "number" in (a.op, b.op):
            parts = [(b, a.value) if a.op == "number" else (a, b.value)]  # type: ignore[list-item]
        if parts:
            weight = weights.pop(node)
            for part, factor in parts:
                weights[part] += weight * factor
    return weights


def _regions(beam: _Sequences, count: int) -> Ints:
    """Numbers about `count` cells of each point, on a grid over what the later levels need."""
    cells, group = beam.point.copy(), np.unique(beam.point, return_index=True, return_inverse=True)
    side = 1 + count ** (1 / max(len(beam.known), 1))
    for column in beam.known.values():
        low, high = (end.reduceat(column, group[1])[group[2]] for end in (np.fmin, np.fmax))
        cells = cells * 1_000_003 + np.nan_to_num(side * (column - low) / (high - low)).astype(np.int64)
    return cells


def _value(node: Expr, args: list[Any]) -> Any:
    if node.op == "pow":
        return args[0] ** int(node.value)
    return (NUMPY[node.name] if node.op == "call" else getattr(operator, node.op))(*args)


def _range(node: Expr, args: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Of an operation on a variable, to float64's rounding. NaN stands for no bound."""
    (a, b), (c, d) = args[0], args[-1]
    if node.op in ("add", "sub", "neg"):
        return {"add": (a + c, b + d), "sub": (a - d, b - c), "neg": (-b, -a)}[node.op]
    if node.op == "mul" and node.args[0] is not node.args[1]:
        products = np.broadcast_arrays(a * c, a * d, b * c, b * d)
        return np.min(products, axis=0), np.max(products, axis=0)
    if node.op in ("mul", "pow"):
        if (exponent := int(node.value) or 2) % 2:
            return a**exponent, b**exponent
        return np.fmax(np.fmax(a, -b), 0.0) ** exponent, np.maximum(-a, b) ** exponent
    if node.name in _RISING:
        return NUMPY[node.name](a), NUMPY[node.name](b)
    if node.name in ("min", "max"):
        return NUMPY[node.name](a, c), NUMPY[node.name](b, d)
    if node.name == "abs":
        return np.fmax(np.fmax(a, -b), 0.0), np.maximum(-a, b)
    if node.name == "recip":
        return np.where(a * b > 0, 1 / b, np.nan), np.where(a * b > 0, 1 / a, np.nan)
    return (-1.0, 1.0) if node.name in ("sin", "cos") else (np.nan, np.nan)


class ListedReference(ScreenedReference):
    """Unless it is `patient`, a point with many open sequences is `uncertain`, with the best of a beam."""

    def __init__(self, problem: Problem, patient: bool = True) -> None:
        super().__init__(problem)
        self.patient = patient
        names = [name for name in problem.variables if name not in problem.slacks]
        self.choices = [np.array(problem.listed[name], dtype=np.float64) for name in names]
        """For each variable but the slacks, which come last."""
        cost, *constraints = substitute(self.values.roots, dict.fromkeys(problem.slacks, ZERO))
        self._constraints, terms = constraints, _terms(cost)
        # A slack is the largest excess of its rows over their scales, and its price rises with it.
        self._slack_of = np.full(len(constraints), -1)
        self._scales, self._prices = np.ones(len(constraints)), np.zeros((2, len(problem.slacks)))
        for i, slack in enumerate(problem.slacks):
            price, *slopes = derivatives(self.values.roots, slack)
            linear, rising = (substitute([price], {slack: at})[0].value for at in (ZERO, ONE))
            self._prices[:, i] = linear, (rising - linear) / 2
            for row in (row for row, slope in enumerate(slopes) if slope is not ZERO):
                self._slack_of[row], self._scales[row] = i, -slopes[row].value
        self.soft = self._slack_of >= 0
        self._nodes = nodes([*terms, *constraints])
        index = {name: i for i, name in enumerate(names)}
        level: dict[Expr, int] = {}
        for node in self._nodes:
            level[node] = max((level[arg] for arg in node.args), default=index.get(node.name, -1))
        self._level, last = level, dict(level)
        self._levels = [_Level([], [], [], []) for _ in index]
        for node in self._nodes:
            if level[node] >= 0:
                self._levels[level[node]].steps.append(node)
                last.update({arg: max(last[arg], level[node]) for arg in node.args})
        for node in self._nodes:
            for later in self._levels[level[node] : last[node]] if level[node] >= 0 else ():
                later.live.append(node)
        for node, weight in terms.items():
            if level[node] >= 0:
                self._levels[level[node]].terms.append((float(weight), node))
        for row, node in enumerate(constraints):
            if level[node] >= 0:
                self._levels[level[node]].constraints.append(row)

    def slacks(self, points: Floats, chosen: Floats) -> Floats:
        """The least slacks with which these listed values meet the soft constraints."""
        slacks = np.zeros((len(points), len(self.problem.slacks)))
        if slacks.size:
            excess = self.values.values(points, np.column_stack([chosen, slacks]))[:, 1:] / self._scales
            for i, column in enumerate(slacks.T):
                column[:] = excess[:, self._slack_of == i].max(axis=1, initial=0.0)
        return slacks

    def search(self, points: Floats, room: Floats, thorough: bool = True) -> Found:
        status, variables = np.empty(len(points), dtype=np.int64), np.empty((len(points), len(self.choices)))
        beams = _BEAMS if thorough else _BEAMS[:1]
        for start in range(0, len(points), _POINTS):
            part = slice(start, start + _POINTS)
            status[part], variables[part] = _Search(self, points[part], room[part]).run(
                beams, thorough and self.patient
            )
        variables = np.column_stack([variables, self.slacks(points, variables)])
        # Every target serves a problem that only rounding has made infeasible.
        if len(rows := np.flatnonzero((status == Status.INFEASIBLE) & ~room.any(axis=1))):
            terms = self.values.parameter_terms(points[rows], np.tile(self.fallback, (len(rows), 1)))[:, 1:]
            again = self.search(points[rows], LENIENCE * terms + np.finfo(float).tiny)
            status[rows], variables[rows] = again.status, again.variables
        return Found(status, variables)


class _Search:
    """The search at a batch of points."""

    def __init__(self, reference: ListedReference, points: Floats, room: Floats) -> None:
        self._reference, self._levels, count = reference, reference._levels, len(points)
        given = dict(zip(reference.problem.parameter_names, points.T, strict=True))
        hulls = {
            name: (c[0], c[-1])
            for name, c in zip(reference.problem.variables, reference.choices, strict=False)
        }
        self._fixed: Known = {}
        ranges: Known = {}
        for node in reference._nodes:
            if reference._level[node] >= 0:
                ranges[node] = _range(node, [ranges[a] for a in node.args]) if node.args else hulls[node.name]
                continue
            if node.args:
                self._fixed[node] = _value(node, [self._fixed[arg] for arg in node.args])
            else:
                self._fixed[node] = given[node.name] if node.name else np.float64(node.value)
            ranges[node] = self._fixed[node], self._fixed[node]
        reference._spent += 4 * len(ranges) * (_STEP_SECONDS + count * _ENTRY_SECONDS)
        least = [
            sum((w * ranges[term][w < 0] for w, term in level.terms), np.zeros(count))
            for level in self._levels
        ]
        later = np.cumsum(
            np.nan_to_num([np.zeros(count), *least[:0:-1]], nan=-np.inf, neginf=-np.inf), axis=0
        )
        self._rest = later[::-1]
        """For each level and point, the least that the later levels can add to the cost."""
        at = np.tile(reference.fallback, (count, 1))
        self._slacks = np.zeros((count, len(reference.problem.slacks)))
        for row in np.flatnonzero(reference.soft):
            excess = self._fixed.get(reference._constraints[row], 0.0) / reference._scales[row]
            self._slacks[:, reference._slack_of[row]] = np.maximum(
                self._slacks[:, reference._slack_of[row]], excess
            )
        moves = [*map(np.ptp, reference.choices), *np.zeros(len(reference.problem.slacks))]
        terms = reference.values.sensitivity(points, at, np.tile(moves, (count, 1)))
        self._room = room + 1e-3 * ACCURACY * np.nan_to_num(terms[:, 1:], posinf=0)
        self._lowest, self._spent = np.full(count, np.inf), np.zeros(count)
        self._best = np.full((count, len(self._levels)), np.nan)

    def _price(self, slacks: Floats) -> Floats:
        return slacks @ self._reference._prices[0] + slacks**2 @ self._reference._prices[1]

    def run(self, beams: Sequence[int], to_the_end: bool) -> tuple[Ints, Floats]:
        count = len(self._lowest)
        chosen = np.empty((count, 0), dtype=np.int16)
        open_ = _Sequences(np.arange(count), self._price(self._slacks), chosen, self._slacks, {})
        for width in beams:
            open_ = open_[self._beam(open_, width)[open_.point]] if len(open_.point) else open_
        # With no sequence in hand there is nothing to hold an answer against, so those points go on.
        last = to_the_end | np.isinf(self._lowest[open_.point])
        waiting = [open_[last]] if last.any() else []
        while waiting:
            longer = self._extended(waiting.pop())
            if longer.chosen.shape[1] == len(self._levels):
                self._keep_best(longer)
            else:
                waiting += [longer[i : i + _ROWS] for i in range(0, len(longer.point), _ROWS)][::-1]
        status = np.where(np.isfinite(self._lowest), Status.OPTIMAL, Status.INFEASIBLE)
        status[open_.point[~last]] = status[self._spent > _MOST_SECONDS] = Status.UNCERTAIN
        return status, self._best

    def _beam(self, beam: _Sequences, width: int) -> NDArray[np.bool_]:
        """Follow the cheapest sequences of each point. Returns whether any of its others were dropped."""
        dropped = np.zeros(len(self._lowest), dtype=bool)
        for _ in self._levels:
            beam = self._extended(beam)
            if (crowded := np.bincount(beam.point, minlength=len(dropped)) > width).any():
                # The cheapest so far may be on their way to a dear end, so each region keeps its best first.
                by_cost = np.argsort(beam.cost, kind="stable")
                places = rank_in_group(_regions(beam, width)[by_cost])
                order = by_cost[np.argsort(places, kind="stable")]
                order = np.sort(order[rank_in_group(beam.point[order]) < width])
                beam, dropped = beam[order], dropped | crowded
                self._reference._spent += _SORT_STEPS * len(order) * _ENTRY_SECONDS
        self._keep_best(beam)
        return dropped

    def _extended(self, shorter: _Sequences) -> _Sequences:
        """Each sequence with each value of the next variable, less those that cannot win."""
        reference, depth = self._reference, shorter.chosen.shape[1]
        level, choices = self._levels[depth], reference.choices[depth]
        # A column holds the sequences, and a row the values: what the variable leaves alone is computed once.
        known = {node: column[:, None] for node, column in shorter.known.items()}

        def value(node: Expr) -> Any:
            if node not in known:
                fixed = self._fixed[node]
                known[node] = fixed[shorter.point, None] if fixed.ndim else fixed
            return known[node]

        for node in level.steps:
            known[node] = _value(node, [value(arg) for arg in node.args]) if node.args else choices[None]
        shape = len(shorter.point), len(choices)
        cost = sum(
            (weight * known[term] for weight, term in level.terms), shorter.cost[:, None] + np.zeros(shape)
        )
        alive, slacks = np.ones(shape, dtype=bool), np.repeat(shorter.slacks[:, None], len(choices), axis=1)
        for row in level.constraints:
            excess = known[reference._constraints[row]]
            if reference.soft[row]:
                slack = slacks[:, :, reference._slack_of[row]]
                np.maximum(slack, excess / reference._scales[row], out=slack)
            else:
                excess = np.abs(excess) if reference.values.equality[row] else excess
                alive &= excess <= self._room[shorter.point, row, None]
        if slacks.size:
            cost += self._price(slacks) - self._price(shorter.slacks)[:, None]
        to_beat = self._lowest + ACCURACY * np.abs(self._lowest) - self._rest[depth]
        alive &= cost < np.where(self._spent > _MOST_SECONDS, -np.inf, to_beat)[shorter.point, None]
        size = len(level.steps) + 2 * len(level.live) + 2 * len(level.terms) + depth / 4 + 16
        self._spent += (
            np.bincount(shorter.point, minlength=len(self._spent)) * size * len(choices) * _ENTRY_SECONDS
        )
        reference._spent += size * (_STEP_SECONDS + cost.size * _ENTRY_SECONDS)
        rows, picks = np.nonzero(alive)
        kept = {node: np.broadcast_to(known[node], shape)[rows, picks] for node in level.live}
        chosen = np.column_stack([shorter.chosen[rows], picks.astype(np.int16)])
        return _Sequences(shorter.point[rows], cost[rows, picks], chosen, slacks[rows, picks], kept)

    def _keep_best(self, complete: _Sequences) -> None:
        order = np.lexsort((complete.cost, complete.point))
        best = complete[order[np.diff(complete.point[order], prepend=-1) > 0]]
        best = best[best.cost < self._lowest[best.point]]
        self._lowest[best.point] = best.cost
        for column, choices, picks in zip(self._best.T, self._reference.choices, best.chosen.T, strict=True):
            column[best.point] = choices[picks]
